"""A layout's columns as dated series of numbers, whether they stand side by side or are stacked."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesvar.data import limits
from bayesvar.data.periods import FREQUENCIES
from bayesvar.data.reading import numerals
from bayesvar.data.reading.dates import DateError, read_dates
from bayesvar.data.reading.layout import Layout, text_of
from bayesvar.errors import DataError, listing

_VALUE = re.compile(r"(obs[_ ]?)?value|valeur|wert|valor", re.IGNORECASE)
_REMARK = re.compile(r".*(flag|status|note|comment|remark).*|obs[_ ].*", re.IGNORECASE)
_IDENTIFIER = re.compile(r"key|series.*|variable|id|name", re.IGNORECASE)


class Reading(NamedTuple):
    """The user's answers to what a file leaves open."""

    frequency: str | None
    day_first: bool | None
    decimal: str | None
    missing: tuple[str, ...]


def to_table(layout: Layout, separator: str, stem: str, reading: Reading) -> pd.DataFrame:
    """Return the series, adding to the layout's notes; an unnamed one is called ``stem``."""
    periods = _periods(layout, reading)
    named = _named(layout, stem)
    cells = {
        name: [np.nan if text_of(c) in reading.missing else numerals.bare(c) for c in column]
        if reading.missing
        else list(map(numerals.bare, column))
        for name, column in named.items()
    }
    value = next((name for name in named if _VALUE.fullmatch(name)), None)
    texts = [name for name, own in cells.items() if _is_text(own, named[name], name == value)]
    stacked = value is not None and (bool(texts) or periods.duplicated().any())
    numeric = [value] if stacked and value else [name for name in named if name not in texts]
    table = _numbers({n: cells[n] for n in numeric}, named, layout, separator, reading.decimal)
    table = table.loc[periods.index]
    if stacked or periods.duplicated().any():
        others = [name for name in named if name not in numeric and not _REMARK.fullmatch(name)]
        labels = pd.DataFrame(
            {n: list(map(text_of, named[n])) for n in others}, range(len(layout.dates))
        )
        table = _unstacked(table, labels.loc[periods.index], texts, periods, layout, stem)
    else:
        table = table.set_axis(pd.Index(periods))
        table = table.rename(columns={value: stem} if table.shape[1] == 1 else {})
        if texts:
            layout.notes.append(f"left out, as text: {listing(texts)}")
    if empty := [name for name, column in table.items() if not column.count()]:
        layout.notes.append(f"no values in {listing(empty)}")
    table = table.drop(columns=[name for name in empty if _REMARK.fullmatch(name)])
    if table.columns.empty:
        raise DataError("None of its columns holds numbers. Check that it was downloaded whole.")
    return table.sort_index()


def _periods(layout: Layout, reading: Reading) -> pd.Series:
    """Return the period of each row that is to be kept."""
    numbers = [own.year for own in layout.stamps if own.kind == "number" and own.year % 1 == 0]
    if (
        len(numbers) == len(layout.stamps)
        and min(numbers) < 1000
        and np.ptp(numbers) < 2 * len(numbers)
    ):
        layout.notes.append("the rows are numbered, not dated")
        return pd.Series(numbers, dtype="int64")
    try:
        found = read_dates(layout.stamps, reading.day_first, reading.frequency)
    except DateError as error:
        raise DataError(
            f"{text_of(layout.dates[error.place])!r} in {layout.places[error.place]} is not a date that "
            "agrees with the others. Correct it."
        ) from None
    present = [name for name in FREQUENCIES if name in found]
    if len(present) == 1:
        return found[present[0]]
    examples = ", ".join(
        f"{FREQUENCIES[name]} ({text_of(layout.dates[at])!r} in {layout.places[at]})"
        for name in present
        for at in found[name].index[:1]
    )
    if min(map(len, found.values())) < 2:
        raise DataError(f"Its dates are of different kinds: {examples}. Write them all alike.")
    if reading.frequency is None:
        raise DataError(
            f"It holds several frequencies: {examples}. Choose one with frequency={present[0]!r} "
            f"(--frequency {present[0]})."
        )
    chosen = reading.frequency if reading.frequency in found else present[0]
    layout.notes.append(f"only its {FREQUENCIES[chosen]} rows are used")
    return found[chosen]


def _named(layout: Layout, stem: str) -> dict[str, list]:
    columns = [(name, own) for name, own in layout.columns if name or any(c != "" for c in own)]
    names = [
        name or (stem if len(columns) == 1 else f"{stem}_{j}")
        for j, (name, _) in enumerate(columns, 1)
    ]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"The heading {twice!r} is there twice. Rename or delete one of them.")
    if "dates run across" in layout.notes:
        names = _shortened(names)
    return dict(zip(names, (own for _, own in columns), strict=True))


def _shortened(names: list[str]) -> list[str]:
    """Keep only the parts of keys such as ``M,MCBY,DE`` that tell them apart."""
    parts = [name.split(",") for name in names]
    if len(names) < 2 or len(set(map(len, parts))) > 1 or len({own[0] for own in parts}) > 1:
        return names
    varies = [len(set(column)) > 1 for column in zip(*parts, strict=True)]
    return [
        " ".join(p.strip() for p, kept in zip(own, varies, strict=True) if kept) for own in parts
    ]


def _is_text(bare: list, cells: list, is_value: bool) -> bool:
    """Tell a column of words from one of numbers, which may have faults that must be reported."""
    words = [cell for cell, own in zip(cells, bare, strict=True) if own is None]
    numbers = sum(own is not None and own == own for own in bare)
    if is_value or len(words) <= numbers:
        return False
    quantity = re.compile(r"\W{0,3}\d[\d.,]*\s?[^\d]{0,8}")
    return len(set(words)) < 3 or sum(bool(quantity.fullmatch(w)) for w in words) <= len(words) / 2


def _numbers(
    cells: dict[str, list],
    written: dict[str, list],
    layout: Layout,
    separator: str,
    decimal: str | None,
) -> pd.DataFrame:
    possible = {name: numerals.possible_points(own) for name, own in cells.items()}
    clear = {next(iter(points)) for points in possible.values() if len(points) == 1}
    table = {}
    for name, own in cells.items():
        points = possible[name] if len(possible[name]) == 1 else clear
        point = decimal or (next(iter(points)) if len(points) == 1 else None)
        point = point or _likely_point(name, own, separator, layout)
        values = [None if number is None else numerals.value(number, point) for number in own]
        if None in values:
            at = values.index(None)
            raise DataError(
                f"Column {name!r} has {text_of(written[name][at])!r} in {layout.places[at]}, which is not "
                f"a number with {point!r} as its decimal mark. Correct it; or, if it stands for no "
                "value, name it in missing= (--missing)."
            )
        if sentinels := {-999.0, -9999.0, -99999.0, -999.9, -99.99}.intersection(values):
            message = (
                f"{name!r} has {min(sentinels):g}. If that means no value, name it in missing=."
            )
            warnings.warn(message, stacklevel=2)
        table[name] = values
    return pd.DataFrame(table, range(len(layout.dates)), dtype=float)


def _likely_point(name: str, numbers: list, separator: str, layout: Layout) -> str:
    """Decide a column whose numbers, such as 1.234, do not settle it among themselves."""
    texts = [text for text in numbers if isinstance(text, str)]
    votes = {p: sum(numerals.value(text, p) is not None for text in texts) for p in ".,"}
    marked = [text for text in texts if "." in text or "," in text]
    if not marked or min(votes.values()) < len(texts):
        return max(votes, key=votes.__getitem__)
    hundreds = any(re.fullmatch(r"-?\d{3}", text) for text in texts)
    if hundreds and any(re.fullmatch(r"-?\d[.,]\d{3}", text) for text in marked):
        pass  # 987 beside 1.012
    elif separator == ";" and all("," in text for text in marked):
        return ","
    elif separator != ";" and layout.stamps[0].kind != "dotted" and all("." in t for t in marked):
        return "."
    raise DataError(
        f"In column {name!r}, {marked[0]!r} could have a decimal mark or a thousands separator. Say which "
        "is the decimal mark, with decimal='.' or ',' (--decimal)."
    )


def _unstacked(
    values: pd.DataFrame,
    labels: pd.DataFrame,
    texts: list[str],
    periods: pd.Series,
    layout: Layout,
    stem: str,
) -> pd.DataFrame:
    """Spread a long table out, naming each series by the fewest labels that tell it apart."""
    dates, count = pd.Series(pd.factorize(periods)[0], periods.index, name=0), 1
    keys: list[str] = []
    for name in sorted(labels, key=lambda name: name not in texts):
        if name in texts or pd.concat([dates, labels[keys]], axis=1).duplicated().any():
            distinct = len(labels[[*keys, name]].drop_duplicates())
            if count < distinct <= len(labels) / 2:
                keys, count = [*keys, name], distinct
    repeated = pd.concat([dates, labels[keys]], axis=1).duplicated()
    if repeated.any():
        at = repeated.idxmax()
        raise DataError(
            f"The date {text_of(layout.dates[at])!r} comes again in {layout.places[at]}. Keep one row a "
            "period, or add a column that names each row's series."
        )
    limits.within(
        "Spread out, it", count * (dates.max() + 1), limits.CELLS, "cells", "Keep fewer series."
    )
    if not keys:
        given = [
            labels[n].iloc[0] for n in labels if _IDENTIFIER.fullmatch(n) and labels[n].iloc[0]
        ]
        return values.set_axis(pd.Index(periods)).set_axis([*given, stem][:1], axis=1)
    layout.notes.append(f"a long table, with a series for each {' and '.join(keys)}")
    key = (
        labels[keys[0]].str.cat([labels[name] for name in keys[1:]], sep=" ")
        if keys[1:]
        else labels[keys[0]]
    )
    return pd.DataFrame(
        {
            label if values.shape[1] == 1 else f"{label} {name}": column.set_axis(
                pd.Index(periods[own.index])
            )
            for label, own in values.groupby(key, sort=False)
            for name, column in own.items()
        }
    )
