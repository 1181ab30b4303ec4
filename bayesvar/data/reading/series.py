"""A layout's columns as dated series of numbers, whether they stand side by side or are stacked."""

import re
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from bayesvar.data import limits
from bayesvar.data.cautions import Assumed
from bayesvar.data.periods import FREQUENCIES
from bayesvar.data.reading import numerals, values
from bayesvar.data.reading.cells import text_of
from bayesvar.data.reading.dates import DateError, read_dates
from bayesvar.data.reading.datings import OBSERVED
from bayesvar.data.reading.layout import Column, Layout
from bayesvar.data.reading.options import Reading
from bayesvar.data.stamps import stamp
from bayesvar.errors import DataError, listing

_VALUE = re.compile(r"(obs[_ ]?)?value|valeur|wert|valor", re.IGNORECASE)
_REMARK = re.compile(r".*(flag|status|note|comment|remark).*|obs[_ ].*", re.IGNORECASE)
_IDENTIFIER = re.compile(r"key|series.*|variable|id|name", re.IGNORECASE)
_PARTS = re.compile("year|quarter|qtr|month|day", re.IGNORECASE)
_SPELLINGS = ("%Y", "%q", "%m", "%d", "%Y%q", "%Y%m", "%Y%m%d")


def to_table(
    layout: Layout, separator: str, stem: str, reading: Reading, notes: list[str]
) -> pd.DataFrame:
    """Return the series, adding to the ``notes``; an unnamed one is called ``stem``."""
    named = _named(layout, stem, reading, notes)
    changes = isinstance(reading.carried, tuple) and bool(named.keys() & set(reading.carried))
    periods = _periods(layout, reading, changes, notes)
    cells = {name: values.bare_cells(own.cells, reading) for name, own in named.items()}
    value = next((name for name in named if _VALUE.fullmatch(name)), None)
    texts = [
        n
        for n, own in named.items()
        if own.is_label or values.is_text(cells[n], own.cells, n == value)
    ]
    stacked = value is not None and (bool(texts) or periods.duplicated().any())
    numeric = [value] if stacked and value else [name for name in named if name not in texts]
    others = [name for name in named if name not in numeric and not _REMARK.fullmatch(name)]
    labels = pd.DataFrame(
        {n: [text_of(named[n].cells[i]) for i in periods.index] for n in others}, periods.index
    )
    key = _key(labels, texts, periods, notes) if stacked or periods.duplicated().any() else None
    if key is not None and len(numeric) == 1 and (wanted := key.map(reading.needs)).any():
        key, periods = key[wanted], periods[wanted]
    _require_single(layout, periods, key)

    habit = "," if separator == ";" else None if layout.stamps[0].kind == "dotted" else "."
    clear, table = values.clear_points(cells[name] for name in numeric), {}
    for name in numeric:
        own = numerals.possible_points(cells[name])
        points = {reading.decimal} if reading.decimal else own if len(own) == 1 else clear
        shown = stem if name == value and len(numeric) == 1 else name
        try:
            fault = partial(_fault, layout, named[name], periods.index)
            table[name] = values.numbers(
                name, [cells[name][i] for i in periods.index], fault, points, habit
            )
        except DataError:
            if stacked or key is not None or reading.needs(shown):
                raise
            notes.append(f"left out, as unreadable and not selected: {name}")
    frame = pd.DataFrame(table, periods.index, dtype=float)
    if key is not None:
        frame = _unstacked(frame, key, periods)
    else:
        given = [
            labels[n].iloc[0]
            for n in labels
            if stacked and _IDENTIFIER.fullmatch(n) and labels[n].iloc[0]
        ]
        frame = _without_calendar(frame.set_axis(pd.Index(periods)), notes)
        frame = frame.rename(columns={value: [*given, stem][0]} if frame.shape[1] == 1 else {})
        if texts and not stacked:
            notes.append(f"left out, as text: {listing(texts)}")
    if dashed := [name for name in table if values.has_dashes(named[name].cells, reading)]:
        where = listing(frame.columns if stacked else dashed)
        notes.append(
            Assumed(
                f"a dash in {where} is read as no value; if it means zero, give zero='-' (--zero -)"
            )
        )
    if empty := [name for name, column in frame.items() if not column.count()]:
        notes.append(f"no values in {listing(empty)}")
    frame = frame.drop(columns=[name for name in empty if _REMARK.fullmatch(name)])
    if frame.columns.empty and reading.wanted is None:
        raise DataError("None of its columns holds numbers. Check that it was downloaded whole.")
    return frame.sort_index()


def _fault(layout: Layout, column: Column, rows: pd.Index, place: int) -> str:
    return f"{text_of(column.cells[rows[place]])!r} in {layout.places[rows[place]]}"


def _without_calendar(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop columns that only spell the rows' dates in numbers."""
    dated = isinstance(table.index, pd.PeriodIndex)
    again = [name for name, column in table.items() if dated and _spells(name, column)]
    if again:
        notes.append(f"left out, as the dates again: {listing(again)}")
    return table.drop(columns=again)


def _spells(name: str, column: pd.Series) -> bool:
    dates = column.index
    forms = _SPELLINGS if _PARTS.fullmatch(name) or OBSERVED.fullmatch(name) else ()
    if any(np.array_equal(column, dates.strftime(form).astype(float)) for form in forms):
        return True
    if (
        dates.freqstr[0] not in "MQ"
        or len(column) < 12
        or not 0 <= column.iloc[0] - dates[0].year <= 1
    ):
        return False
    beyond = column - dates.year - dates.month / 12  # as years with fractions
    return bool(beyond.notna().all() and np.ptp(beyond) < 0.02)


def _periods(layout: Layout, reading: Reading, changes: bool, notes: list[str]) -> pd.Series:
    """Return the period of each row that is to be kept."""
    numbers = [own.year for own in layout.stamps if own.kind == "number" and own.year % 1 == 0]
    if (
        len(numbers) == len(layout.stamps)
        and min(numbers) < 1000
        and np.ptp(numbers) < 2 * len(numbers)
    ):
        notes.append("the rows are numbered, not dated")
        return pd.Series(numbers, dtype="int64")
    rows = np.flatnonzero([own.kind != "summary" for own in layout.stamps])
    if summaries := len(layout.stamps) - len(rows):
        notes.append(f"rows left out, as a whole year's among its parts: {summaries}")
    try:
        stamps = [layout.stamps[i] for i in rows]
        found = read_dates(
            stamps,
            reading.day_first,
            reading.frequency,
            notes,
            changes or reading.carried is True,
            changes,
        )
    except DateError as error:
        raise DataError(
            f"{text_of(layout.dates[rows[error.place]])!r} in {layout.places[rows[error.place]]} "
            "is not a date that "
            "agrees with the others. Correct it."
        ) from None
    found = {name: own.set_axis(rows[own.index]) for name, own in found.items()}
    present = [name for name in FREQUENCIES if name in found]
    if not present:
        raise DataError("It has only years' totals or averages. Date each by its year alone.")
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
            f"(--frequency {present[0]}). For mixed data, give that of the fastest series."
        )
    chosen = reading.frequency if reading.frequency in found else present[0]
    notes.append(f"only its {FREQUENCIES[chosen]} rows are used")
    return found[chosen]


def _named(layout: Layout, stem: str, reading: Reading, notes: list[str]) -> dict[str, Column]:
    columns = [own for own in layout.columns if own.heading.name or any(c != "" for c in own.cells)]
    names = [
        own.heading.name or (stem if len(columns) == 1 else f"{stem}_{j}")
        for j, own in enumerate(columns, 1)
    ]
    counts, names = (
        Counter(names),
        _shortened(names) if layout.across and len(set(names)) == len(names) else names,
    )
    named = {name: own for name, own in zip(names, columns, strict=True) if counts[name] < 2}
    for name in (name for name, count in counts.items() if count > 1):
        twins = [own for other, own in zip(names, columns, strict=True) if other == name]
        if reading.needs(name) and any(
            numerals.is_number(cell) for own in twins for cell in own.cells
        ):
            raise DataError(
                f"The heading {name!r} is there twice. Rename or delete one of them, or leave "
                "both out of select=."
            )
        notes.append(f"left out, as the heading is there twice: {name}")
    return named


def _shortened(names: list[str]) -> list[str]:
    """Keep only the parts of keys such as ``M,MCBY,DE`` that tell them apart."""
    parts = [name.split(",") for name in names]
    if len(names) < 2 or len(set(map(len, parts))) > 1 or len({own[0] for own in parts}) > 1:
        return names
    varies = [len(set(column)) > 1 for column in zip(*parts, strict=True)]
    return [
        " ".join(p.strip() for p, kept in zip(own, varies, strict=True) if kept) for own in parts
    ]


def _key(
    labels: pd.DataFrame, texts: list[str], periods: pd.Series, notes: list[str]
) -> pd.Series | None:
    """Name each row's series by the fewest labels that tell them apart, if there are several."""
    dates, count = pd.Series(pd.factorize(periods)[0], periods.index, name=0), 1
    keys: list[str] = []
    for name in sorted(labels, key=lambda name: name not in texts):
        # Words may name series that share no date; a release's dates do not.
        if pd.concat([dates, labels[keys]], axis=1).duplicated().any() or (
            name in texts and not all(map(stamp, labels[name].unique()))
        ):
            distinct = len(labels[[*keys, name]].drop_duplicates())
            if count < distinct <= len(labels) / 2:
                keys, count = [*keys, name], distinct
    limits.within(
        "Spread out, it", count * (dates.max() + 1), limits.CELLS, "cells", "Keep fewer series."
    )
    if not keys:
        return None
    notes.append(f"a long table, with a series for each {' and '.join(keys)}")
    return (
        labels[keys[0]].str.cat([labels[name] for name in keys[1:]], sep=" ")
        if keys[1:]
        else labels[keys[0]]
    )


def _require_single(layout: Layout, periods: pd.Series, key: pd.Series | None) -> None:
    if (repeated := pd.concat([periods, key], axis=1, ignore_index=True).duplicated()).any():
        at = repeated.idxmax()
        if key is None and layout.stamps[at] != layout.stamps[(periods == periods[at]).idxmax()]:
            finer = "D" if getattr(periods[at], "freqstr", "M") == "M" else "M"
            raise DataError(
                f"{text_of(layout.dates[at])!r} in {layout.places[at]} is a second date in "
                f"{periods[at]}. Keep one row a period, or give frequency={finer!r} (--frequency {finer})."
            )
        raise DataError(
            f"The date {text_of(layout.dates[at])!r} comes again in {layout.places[at]}. Keep one row a "
            "period, or add a column that names each row's series."
        )
    if periods.index.max() >= layout.headed_until:
        raise DataError(
            f"Other headings stand above {layout.places[layout.headed_until]}, so it may hold two tables. "
            "Keep one in each file."
        )


def _unstacked(table: pd.DataFrame, key: pd.Series, periods: pd.Series) -> pd.DataFrame:
    return pd.DataFrame(
        {
            label if table.shape[1] == 1 else f"{label} {name}": column.set_axis(
                pd.Index(periods[own.index])
            )
            for label, own in table.groupby(key, sort=False)
            for name, column in own.items()
        }
    )
