"""The text of flags as the plain values that a TOML file would give. Nothing is evaluated."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import typer

from bayesvar.errors import ModelError


def names(items: Iterable[str], whole: Iterable[str] = ()) -> list[str]:
    """Split lists at commas, except for the ``whole`` names, which may hold one."""
    kept = set(whole)
    parts = (part for item in items for part in ([item] if item in kept else item.split(",")))
    return [part.strip() for part in parts if part.strip()]


def _scalar(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def pairs(option: str, items: list[str], split: bool = True) -> dict[str, str]:
    """Read ``NAME=VALUE``; if there are several in one item, commas separate them."""
    found = {}
    for item in items:
        several = split and all("=" in part for part in item.split(","))
        for part in item.split(",") if several else [item]:
            name, _, value = part.rpartition("=")
            if not (name and value):
                raise ModelError(f"--{option.replace('_', '-')} takes NAME=VALUE, not {part!r}.")
            found[name.strip()] = value.strip()
    return found


def data_words(files: list[Path] | None, given: dict[str, Any]) -> dict[str, Any]:
    """Return the words of `bayesvar.read_table`."""
    words = given | {"files": list(map(str, files or ()))}
    renamed = pairs("rename", given.get("rename", []))
    for word in given.keys() & {"select", "log_growth", "difference", "carry_forward"}:
        words[word] = names(given[word], renamed.values())
    if words.get("carry_forward") == ["true"]:
        words["carry_forward"] = True
    if renamed:
        words["rename"] = renamed
    if "spread" in given:
        words["spread"] = {
            n: names([v]) for n, v in pairs("spread", given["spread"], False).items()
        }
    for word in given.keys() & {"aggregate", "transform"}:
        if len(given[word]) == 1 and "=" not in given[word][0]:
            words[word] = _scalar(given[word][0].lower())
        else:
            words[word] = {name: _scalar(v) for name, v in pairs(word, given[word]).items()}
    return words


def _lags(option: str, items: list[str]) -> Any:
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


def _breaks(terms: list[str], columns: list[str]) -> Any:
    """Read terms, or ``EQUATION:TERM`` pairs as lists by equation."""
    paired = [term.rpartition(":") for term in terms if ":" in term and term not in columns]
    if 0 < len(paired) < len(terms):
        raise ModelError(
            "--breaks takes terms such as intercept,spread, or pairs such as gdp:spread; not both."
        )
    return {name: [p[2] for p in paired if p[0] == name] for name, _, _ in paired} or terms


def model_words(given: dict[str, Any], columns: list[str]) -> dict[str, Any]:
    """Return a model's arguments."""
    words = dict(given)
    for word in given.keys() & {"variables", "exogenous", "exclude", "switching"}:
        words[word] = names(given[word], columns)
    for word in given.keys() & {"sum_of_coefficients", "initial_observation"}:
        words[word] = {"true": True, "false": False}.get(given[word].lower(), _scalar(given[word]))
    for word in given.keys() & {"tightness", "degrees_of_freedom"}:
        with suppress(ValueError):  # or it is the text of a distribution
            words[word] = float(given[word])
    if "low_frequency" in given:
        words["low_frequency"] = pairs("low_frequency", given["low_frequency"])
    if "breaks" in given:
        words["breaks"] = _breaks(names([given["breaks"]], columns), columns)
    if "probit_lags" in given:
        words["probit_lags"] = _lags("--probit-lags", given["probit_lags"])
    if "lags" in given:
        orders = _lags("--lags", [given["lags"]])
        if isinstance(orders, dict):
            orders = {name: max(lags) for name, lags in orders.items()}
        words["lags"] = orders[0] if isinstance(orders, list) and len(orders) == 1 else orders
    return words


def backtest_words(given: dict[str, Any], columns: list[str]) -> dict[str, Any]:
    """Return the arguments of `bayesvar.backtest`."""
    words = dict(given)
    if "horizons" in given:
        steps = list(map(_scalar, names([given["horizons"]])))
        words["horizons"] = steps if "," in given["horizons"] or not steps else steps[0]
    for word in given.keys() & {"known_in_advance", "pools"}:
        words[word] = names(given[word], columns)
    late = pairs("publication_lags", given.get("publication_lags", []))
    words["publication_lags"] = {name: _scalar(lag) for name, lag in late.items()}
    words["vintages"] = pairs("vintages", given.get("vintages", []), False)
    words["events"] = {
        name: {key: _scalar(value) for key, _, value in (p.partition(":") for p in names([text]))}
        for name, text in pairs("events", given.get("events", []), False).items()
    }
    return words


def count(text: str, word: str) -> int | str:
    """Return a whole number or ``auto``, as given to the flag of this ``word``."""
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise typer.BadParameter(
            f"--{word} takes a whole number or 'auto', not {text!r}."
        ) from None
