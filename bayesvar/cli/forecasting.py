"""The work behind ``bayesvar forecast``."""

import dataclasses
import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from bayesvar import datasets, priors
from bayesvar.data import columns
from bayesvar.data.exogenous import exogenous_values
from bayesvar.data.periods import following
from bayesvar.data.reading import read_csv
from bayesvar.errors import ConvergenceWarning, ModelError, one_of, whole_number
from bayesvar.models.base import Model
from bayesvar.models.bvar import BVAR
from bayesvar.models.changepoint.model import ChangePointVAR
from bayesvar.models.estimation import Estimable
from bayesvar.models.indicator import IndicatorFit
from bayesvar.models.probit.direct import DirectProbit
from bayesvar.models.probit.probvar import ProbVAR
from bayesvar.models.probit.qrvar import QRVAR
from bayesvar.models.qualvar import QualVAR
from bayesvar.models.threshold.model import ThresholdVAR
from bayesvar.results.files import atomic, spreadsheet_text
from bayesvar.results.fit import Fit
from bayesvar.results.forecast import Forecast

_MODELS: dict[str, tuple[type[Model], dict[str, Any]]] = {
    "qualvar": (QualVAR, {"indicator": "recession", "lags": 4}),
    "changepoint": (ChangePointVAR, {"lags": 1}),
    "probvar": (ProbVAR, {"indicator": "recession"}),
    "qrvar": (QRVAR, {"indicator": "recession"}),
    "probit": (DirectProbit, {"indicator": "recession"}),
    "threshold": (ThresholdVAR, {}),
    "bvar": (BVAR, {"lags": 4}),
}
_FILES = ("fit.nc", "forecast.csv", "forecast.png")
_PANDEMIC = ["2020Q2", "2020Q3"]


def run(
    file: Path | None,
    kind: str,
    options: dict[str, Any],
    sampling: dict[str, Any],
    horizon: int,
    output: Path,
    *,
    force: bool,
    quiet: bool,
) -> None:
    """Fit, forecast, write and print; whatever can be refused is refused before sampling."""
    paths = [output / name for name in _FILES]
    for path in paths:
        if path.exists() and not force:
            raise FileExistsError(f"{path} exists. Use --force to replace it, or another --output.")
    data = datasets.us_quarterly() if file is None else read_csv(file)
    if file is None and options["exclude"] is None and options["errors"] != "student":
        options = options | {"exclude": _PANDEMIC}
    if kind == "probit":
        options = options | {"max_horizon": whole_number("horizon", horizon, 1)}
    model = _model(kind, options, list(data.columns))
    if file is None and not hasattr(model, "indicator") and model.variables is None:
        data = data.drop(columns="recession")
    data, future = _split_future(model, data, whole_number("horizon", horizon, 1))
    model._prepare(data)
    output.mkdir(parents=True, exist_ok=True)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        fit = _fit(model, data, sampling, quiet)
        fit.save(paths[0])
        forecast = fit.forecast(horizon, exogenous=future)
        with atomic(paths[1]) as temporary:
            _table(forecast).rename(columns=spreadsheet_text).to_csv(temporary)
        with atomic(paths[2]) as temporary:
            forecast.plot().savefig(temporary, dpi=130)
    if not quiet:
        print(_report(fit, forecast), f"Wrote {', '.join(map(str, paths))}", sep="\n\n")
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning: {message}", file=sys.stderr)
    if not fit.diagnostics.ok:
        print("warning: from the command line, draw more with --draws.", file=sys.stderr)


def _model(kind: str, options: dict[str, Any], names: list[str]) -> Model:
    model_type, defaults = _MODELS[one_of("model", kind, _MODELS)]
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & {"variables", "exogenous", "exclude"}:
        # A column's own name may hold a comma.
        parts = [[item] if item in names else item.split(",") for item in given[name]]
        given[name] = [part.strip() for group in parts for part in group if part.strip()]
    if "probit_lags" in given:
        given["probit_lags"] = _lags_by_name("--probit-lags", given["probit_lags"])
    if "lags" in given:
        orders = _lags_by_name("--lags", [given["lags"]])
        if isinstance(orders, dict):
            orders = {name: max(lags) for name, lags in orders.items()}
        given["lags"] = orders[0] if isinstance(orders, list) and len(orders) == 1 else orders
    fields = {field.name for field in dataclasses.fields(model_type)}
    if priors.Minnesota in model_type._priors and "tightness" in given:
        given["prior"] = priors.Minnesota(tightness=given.pop("tightness"))
    for name in given.keys() - fields:
        raise ModelError(f"--{name.replace('_', '-')} does not apply to --model {kind}.")
    return model_type(**defaults | given)


def _lags_by_name(option: str, items: list[str]) -> Any:
    """Read ``1,2`` as a list, and ``spread:3,rate:1`` as lists by name."""
    by_name: dict[str, list[int]] = {}
    for item in ",".join(items).split(","):
        name, _, lag = item.strip().rpartition(":")
        if not lag.isdecimal() or (by_name and ("" in by_name) != (name == "")):
            raise ModelError(
                f"{option} takes numbers such as 1,2, or pairs such as spread:3; not {item!r}."
            )
        by_name.setdefault(name, []).append(int(lag))
    return by_name.get("", by_name)


def _fit(model: Model, data: pd.DataFrame, sampling: dict[str, Any], quiet: bool) -> Fit:
    settings = dict(sampling)
    if not settings.pop("ml"):
        return model.fit(data, **settings, progress=not quiet)
    if not isinstance(model, Estimable):
        raise ModelError(f"--ml does not apply to {type(model).__name__}, which is only Bayesian.")
    return model.fit_ml(data, seed=settings["seed"] or 0)


def _split_future(model: Model, data: pd.DataFrame, horizon: int) -> tuple[pd.DataFrame, Any]:
    """Take the last rows, where only exogenous columns have values, as their future."""
    if not model._exogenous_columns():
        return data, None
    columns.require(data, model._exogenous_columns(), "exogenous")
    columns.require(data, model.variables or (), "variables")
    modelled = data[list(model.variables or data.columns.difference(model._exogenous_columns()))]
    past = data.loc[: modelled.last_valid_index()]
    return past, exogenous_values(
        list(model._exogenous_columns()), following(past.index, horizon), data
    )


def _table(forecast: Forecast) -> pd.DataFrame:
    sample = forecast._sample
    parts = [forecast._probability_columns()]
    means, quantiles = forecast.mean(), forecast.quantiles([0.05, 0.16, 0.5, 0.84, 0.95])
    for name in sample.observed:
        parts.append(means[name].rename(f"{name} mean"))
        parts.append(quantiles[name].rename(columns=lambda level, name=name: f"{name} {level:.0%}"))
    return pd.concat(parts, axis=1).rename_axis("period")


def _report(fit: Fit, forecast: Forecast) -> str:
    sections = [repr(fit)]
    if isinstance(fit, IndicatorFit) and len(nowcast := fit.nowcast()):
        table = fit._indicator.captioned(nowcast).round(3).rename_axis(None)
        sections.append(f"Nowcast, where the indicator is not yet known\n{table.to_string()}")
    title, table = forecast._headline()
    return "\n\n".join([*sections, f"{title}\n{table.round(3).rename_axis(None).to_string()}"])
