"""Models, data and backtests from plain values, which flags and TOML files have in common."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayesvar import datasets, events, priors
from bayesvar.catalogue import MODELS
from bayesvar.data import columns
from bayesvar.data.aggregation import frequency_code
from bayesvar.data.cautions import LOST
from bayesvar.data.mixed import checked_rules
from bayesvar.data.preparation import prepare
from bayesvar.data.reading import fred
from bayesvar.data.reading.table import read_table
from bayesvar.errors import DataError, ModelError, listing, one_of, suggest, switch, texts
from bayesvar.fitting.model import Model, priors_of
from bayesvar.machine.atomic import write_bytes
from bayesvar.priors.kinds import Prior

_DEFAULTS: dict[str, dict] = {"qualvar": {"lags": 4}, "bvar": {"lags": 4}}
_ON_BUNDLED_DATA: dict[str, dict] = {
    "changepoint": {
        "variables": ["gdp_growth"],
        "lags": 2,
        "max_regimes": 6,
        "exclude": ["2020"],
        "exclude_lags": False,
    },
    "markov": {"variables": ["gdp_growth"]},
    "threshold": {"transition": "term_spread"},
}
_OF_MINNESOTA = ["tightness", "sum_of_coefficients", "initial_observation"]
_PANDEMIC, _PANDEMIC_MONTHS = ["2020Q2", "2020Q3"], ["2020-03..2020-12"]


class Source(NamedTuple):
    """A prepared table, and the words that it came from."""

    table: pd.DataFrame
    words: Mapping[str, Any]

    @property
    def bundled(self) -> bool:
        """Whether these are the library's own US data."""
        return not self.words.get("files")

    @property
    def rules(self) -> dict[str, str | None]:
        """The slow series that were asked for as such, each with the rule that its preparation implies."""
        return self.table.attrs.get("rules", {}) if self.bundled or self.words.get("mixed") else {}


def keywords(*functions: Callable) -> list[str]:
    """Return the keyword-only arguments of some functions."""
    every = (p for f in functions for p in inspect.signature(f).parameters.values())
    return [p.name for p in every if p.kind is p.KEYWORD_ONLY]


def check_words(words: Any, known: Iterable[str], where: str) -> dict[str, Any]:
    """Return a copy of a table of options, refusing any that is not known."""
    if not isinstance(words, Mapping):
        raise ModelError(f"{where} must be a table of options, not {words!r}.")
    known = list(known)
    for name in (name for name in words if name not in known):
        raise ModelError(f"{where} has no option {name!r}. {suggest(name, known)}")
    return dict(words)


class Downloads(NamedTuple):
    """Where a run keeps what it takes from FRED, so that it can be repeated."""

    folder: Path
    reuse: bool = False  # as a run that is resumed must

    def located(self, file: object, folder: Path) -> Path:
        """Return a file, which is relative to a folder; or the copy of a download."""
        if (name := fred.series_in(file)) is None:
            return folder / Path(str(file)).expanduser()
        if not ((path := self.folder / "fred" / f"{name}.csv").is_file() and self.reuse):
            write_bytes(path, fred.download(name))
        return path


def read_source(words: Mapping[str, Any], downloads: Downloads, folder: Path = Path()) -> Source:
    """Read and prepare ``files``; without any, the bundled data of the ``frequency``."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{LOST}")  # a job's notes say so
        return _read_source(words, downloads, folder)


def _read_source(words: Mapping[str, Any], downloads: Downloads, folder: Path) -> Source:
    if files := texts(words.get("files") if isinstance(words, Mapping) else None):
        steps = check_words(words, ["files", *keywords(read_table, prepare)], "The data")
        del steps["files"]
        return Source(read_table([downloads.located(f, folder) for f in files], **steps), words)
    steps = check_words(words, ["files", "mixed", *keywords(prepare)], "The bundled data")
    steps.pop("files", None)
    monthly = (
        switch("mixed", steps.pop("mixed", False)) or frequency_code(steps.get("frequency")) == "M"
    )
    table = prepare(datasets.us_monthly() if monthly else datasets.us_quarterly(), **steps)
    table.attrs["rules"] = dict.fromkeys(table.attrs["rules"], "growth")
    return Source(table, words)


def model_words(kind: str) -> list[str]:
    """Return the options that a kind of model takes."""
    model = MODELS[one_of("model", kind, MODELS)]
    minnesota = (
        _OF_MINNESOTA if kind == "bvar" else ["tightness"] * (priors.Minnesota in priors_of(model))
    )
    return [field.name for field in dataclasses.fields(model)] + minnesota


def make_model(kind: str, words: Mapping[str, Any], source: Source, ml: bool = False) -> Model:
    """Build a model, with defaults that suit the data and, if it is wanted, maximum likelihood."""
    known, defaults = model_words(kind), _DEFAULTS.get(kind, {})
    given, table = check_words(words, known, f"The model {kind!r}"), source.table
    if source.bundled:
        defaults = defaults | _through_2020(
            given, "errors" in known and not ml, table.index.freqstr == "M"
        )
        if too_slow := list(source.rules) * ("low_frequency" not in known):
            table = table.drop(columns=too_slow, errors="ignore")
        if too_slow or ("indicator" not in known and "recession" in table):
            taken = ["recession", *texts(given.get("exogenous"))]
            defaults |= {"variables": [name for name in table if name not in taken]}
        if "variables" not in given and {"gdp_growth", "term_spread"} <= set(table):
            defaults |= _ON_BUNDLED_DATA.get(kind, {})
    if "indicator" in known and "indicator" not in given:
        given["indicator"] = _indicator(
            table.drop(columns=list(texts(given.get("exogenous"))), errors="ignore")
        )
    if own := {word: given.pop(word) for word in _OF_MINNESOTA if word in given}:
        if "prior" in given:
            raise ModelError(f"Give {next(iter(own))} or prior, not both.")
        given["prior"] = {"name": "Minnesota", **own}
    for key in given.keys() & {"prior", "probit_prior"}:
        given[key] = _prior(given[key])
    if "low_frequency" in known and source.rules:
        given["low_frequency"] = _rules(defaults | given, source)
    return MODELS[kind](**defaults | given)


def _through_2020(given: Mapping[str, Any], weighs: bool, monthly: bool) -> dict[str, Any]:
    """Return how a model takes the pandemic, unless the user has said: by its weights, if it has any."""
    if "exclude" in given or given.get("errors") == "student":
        return {}
    if weighs and "errors" not in given:
        return {"errors": "student", "volatility": "common"}
    return {"exclude": _PANDEMIC_MONTHS if monthly else _PANDEMIC, "exclude_lags": True}


def _rules(words: Mapping[str, Any], source: Source) -> dict[str, Any]:
    """Return a model's ``low_frequency``, with a rule for each slow series that it uses."""
    used = {*texts(words.get("variables", source.table)), *texts(words.get("indicator"))}
    rules = {
        n: rule
        for n, rule in source.rules.items()
        if n in used - set(texts(words.get("exogenous")))
    }
    rules |= dict(checked_rules(words.get("low_frequency")))
    for name in (name for name, rule in rules.items() if rule is None):
        raise ModelError(
            f"{name!r} is slow and differenced twice, which no rule fits. Difference it once."
        )
    return rules


def _indicator(table: pd.DataFrame) -> str:
    binary = columns.binary_names(table)
    if "recession" in table or len(binary) == 1:
        return "recession" if "recession" in table else binary[0]
    found = f"{listing(map(repr, binary))} are all" if binary else "no column is"
    raise DataError(
        f"This model needs an indicator, and {found} made of 0 and 1. Name one with --indicator, add a "
        "file such as FRED's USREC, or use --model bvar."
    )


def _prior(given: Any) -> Prior:
    words = dict(given) if isinstance(given, Mapping) else {"name": given}
    make = getattr(priors, one_of("prior", words.pop("name", None), priors.__all__))
    try:
        return make(**check_words(words, inspect.signature(make).parameters, "The prior"))
    except TypeError as error:
        raise ModelError(f"The prior is incomplete: {error}.") from None


def make_event(name: str, given: Any) -> events.Event:
    """Build an event from ``below``, ``above`` or ``occurs``, which names a column, and its options."""
    kinds = ["below", "above", "occurs"]
    words = check_words(given, [*kinds, "level", *keywords(events.below)], f"The event {name!r}")
    if len(chosen := [kind for kind in kinds if kind in words]) != 1:
        raise ModelError(
            f"The event {name!r} needs one of below, above and occurs, naming a column."
        )
    variable = words.pop(chosen[0])
    return (events.below if chosen == ["below"] else events.above)(variable, **words)


def read_vintage_files(files: Any, source: Source, folder: Path) -> dict[str, pd.DataFrame]:
    """Read a file of vintages for each column, and transform each vintage as the column was."""
    words, tables = source.words, {}
    for name, file in check_words(files, source.table, "vintages").items():
        columns.require(source.table, [name], "vintages")
        if fred.series_in(file):
            raise DataError(
                f"vintages: {file} has only today's values. Give a file with a column a vintage."
            )
        mixed = name in source.rules
        frequency = source.table.index.freqstr[0] if mixed else words.get("frequency")
        table = read_table(folder / Path(str(file)).expanduser(), frequency=frequency, mixed=mixed)
        steps: dict[str, Any] = {
            step: list(table)
            for step in ("log_growth", "difference")
            if name in texts(words.get(step))
        }
        if words.get("transform") is True and not steps:
            raise DataError(f"vintages: give the transformation code of {name!r} by name.")
        if not steps and name in (codes := words.get("transform") or {}):
            steps["transform"] = dict.fromkeys(table, codes[name])
        tables[name] = prepare(table, annualise=words.get("annualise", False), **steps)
    return tables
