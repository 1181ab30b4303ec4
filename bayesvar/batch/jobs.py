"""A TOML file as a list of checked jobs: every data set with every model and setting."""

import itertools
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayesvar.batch.backtesting import BacktestJob, backtest_job
from bayesvar.batch.forecasting import ForecastJob, forecast_job
from bayesvar.batch.words import Downloads, Source, check_words, make_model, read_source
from bayesvar.errors import DataError, ModelError
from bayesvar.execution.checkpoint import file_name
from bayesvar.fitting.model import Model, indicators_of, needs_of
from bayesvar.samplers.settings import checked_settings

Job = ForecastJob | BacktestJob

_SECTIONS = ["output", "data", "models", "fit", "forecast", "backtest"]
_FIT = ["draws", "tune", "chains", "thin", "seed", "chain_method"]
_MOST_JOBS = 10_000


def read_description(path: Path) -> dict[str, Any]:
    """Return a file's sections."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        words = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise DataError(f"{path} is not valid TOML in UTF-8: {error}.") from None
    words = check_words(words, _SECTIONS, str(path))
    for name in _SECTIONS[1:]:
        if not isinstance(words.get(name, {}), Mapping):
            raise ModelError(f"{path}: {name} must be a table, written as [{name}].")
    if not words.get("models"):
        raise ModelError(
            f'{path} names no model. Add a table such as [models.qual] with model = "qualvar".'
        )
    return words


def _variants(words: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each combination of a table's ``grid``, with the suffix that names it."""
    fixed = check_words(words, words if isinstance(words, Mapping) else (), "It")
    grid = fixed.pop("grid", {})
    if not isinstance(grid, Mapping) or not all(isinstance(v, list) and v for v in grid.values()):
        raise ModelError("grid must give a list of values for each option, as in {lags = [2, 4]}.")
    for count, values in enumerate(itertools.product(*grid.values())):
        if count == _MOST_JOBS:
            raise ModelError(f"grid has more than {_MOST_JOBS:,} combinations. Split the batch.")
        chosen = dict(zip(grid, values, strict=True))
        yield "".join(f",{key}={value}" for key, value in chosen.items()), fixed | chosen


class _Faults(list[str]):
    """Every mistake in a file, so that one reading finds them all."""

    @contextmanager
    def under(self, place: str) -> Iterator[None]:
        try:
            yield
        except (DataError, ModelError, OSError) as error:
            if not any(fault.endswith(str(error)) for fault in self):
                self.append(f"{place}: {error}")


def _models(words: Mapping, source: Source, data: str, faults: _Faults) -> dict[str, Model]:
    sections = (words.get(section) for section in ("forecast", "backtest"))
    models, ml = {}, any(isinstance(own, Mapping) and own.get("ml") for own in sections)
    for name, given in words["models"].items():
        with faults.under(f"[models.{name}] on {data}"):
            for suffix, own in _variants(given):
                models[name + suffix] = make_model(own.pop("model", name), own, source, ml)
    return models


def make_jobs(
    words: Mapping[str, Any], folder: Path, seed: int, device: str, downloads: Downloads
) -> dict[str, Job]:
    """Return the jobs under the folders for their results, or refuse the whole file."""
    faults, settings, jobs = _Faults(), {}, dict[str, Job]()
    with faults.under("[fit]"):
        for suffix, chosen in _variants(words.get("fit", {})):
            options: dict[str, Any] = {"seed": seed, "draws": "auto"} | check_words(
                chosen, _FIT, "It"
            )
            settings[suffix] = checked_settings(**options, device=device)
    forecasts = "forecast" in words or "backtest" not in words
    for data, given in (words.get("data") or {"us": {}}).items():
        with faults.under(f"[data.{data}]"):
            source = read_source(given, downloads, folder)
            models = _models(words, source, data, faults)
            indicators = indicators_of(models.values())
            for (name, model), (suffix, own) in itertools.product(models.items(), settings.items()):
                with faults.under(f"The forecast of {name} on {data}"):
                    for more, asked in _variants(words.get("forecast", {})) if forecasts else ():
                        asked = {"horizon": 8, "ml": False} | check_words(
                            asked, ["horizon", "ml", "label_lag"], "It"
                        )
                        job = forecast_job(
                            model, _without(source, indicators, model), settings=own, **asked
                        )
                        jobs[f"{file_name(data)}/{file_name(name + suffix + more)}"] = job
            for suffix, own in settings.items() if models and "backtest" in words else ():
                with faults.under(f"[backtest] on {data}"):
                    for more, asked in _variants(words["backtest"]):
                        place = f"{file_name(data)}/{file_name(f'backtest{suffix}{more}')}"
                        if place in jobs:
                            raise ModelError("A model is called backtest. Give it another name.")
                        jobs[place] = backtest_job(models, source, asked, own, folder)
    if faults:
        raise ModelError(f"Nothing was run. {' '.join(faults)}")
    return jobs


def _without(source: Source, indicators: set[str], model: Model) -> Source:
    """Keep another model's indicator from being one of this model's variables by default."""
    needs = needs_of(model)
    own = [needs.indicator, *needs.exogenous, *(model.variables or ())]
    others = {name for name in indicators if name not in own}
    return source._replace(table=source.table.drop(columns=list(others), errors="ignore"))
