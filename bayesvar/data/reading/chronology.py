"""A dating committee's table of peaks and troughs."""

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from bayesvar.data.cautions import Assumed
from bayesvar.data.periods import period_of
from bayesvar.data.reading.cells import Cell, text_of
from bayesvar.data.reading.dates import read_dates
from bayesvar.data.reading.datings import datings
from bayesvar.data.reading.numerals import is_number
from bayesvar.data.stamps import stamp
from bayesvar.errors import DataError

_KINDS = {
    True: re.compile(r"\b(peaks?|pics?|picos?|sommets?|hochpunkte?|gipfel)(\b|_)|山", re.I),
    False: re.compile(r"\b(troughs?|creux|valles?|vales?|tiefpunkte?)(\b|_)|谷", re.I),
}
_TOP, _LONGEST, _MOST_ROWS = 30, 4, 2000  # rows that may hold headings; words in a date
_NOTHING = re.compile(
    r"|[-\u2013\u2014.?:]+|n[./]?a\.?|ongoing|present|current|tb[ad]|none|nan|nat", re.I
)


class Point(NamedTuple):
    """A peak or a trough."""

    dates: tuple[pd.Period, ...]  # as written: a month may have its quarter beside it
    is_peak: bool
    row: int


class Chronology(NamedTuple):
    """Turning points that take turns, from the first to the last."""

    points: list[Point]
    notes: list[str]

    def pairs(self, unit: str) -> list[tuple[pd.Period, pd.Period | None]]:
        """Return each peak with the trough after it, in the ``unit`` where both are written."""
        dates = [
            next((own for own in point.dates if own.freqstr[0] == unit), point.dates[0])
            for point in self.points
        ]
        dates = dates[not self.points[0].is_peak :]
        return list(itertools.zip_longest(dates[::2], dates[1::2]))


def _kind(cell: Cell) -> bool | None:
    """Return whether a cell names a peak, or a trough; nothing, if both or neither."""
    text = text_of(cell).replace("_", " ")
    named = [kind for kind, words in _KINDS.items() if words.search(text)]
    return {"P": True, "T": False}.get(text, named[0] if len(named) == 1 else None)


def _dates_in(cell: Cell, day_first: bool | None) -> tuple[pd.Period, ...]:
    """Return the dates among a cell's words, each the longest that can be read there."""
    words, found, at = re.findall(r"[^\s()\[\];*]+", text_of(cell)[:200]), [], 0
    while at < len(words):
        for length in range(min(_LONGEST, len(words) - at), 0, -1):
            if period := _date(" ".join(words[at : at + length]).strip(",:."), day_first):
                found.append(period)
                at += length - 1
                break
        at += 1
    return tuple(found)


def _date(text: str, day_first: bool | None) -> pd.Period | None:
    own = stamp(text)
    if own and re.fullmatch(r"[1-6]\d{4}", text) and not re.fullmatch(r"(19|20)\d\d[1-4]", text):
        return next(iter(read_dates([own]).values())).iloc[0]  # as Excel counts days
    if (
        own is None
        or not (re.search(r"\d{4}", text) or own.kind != "number")
        or (own.kind == "number" and not re.match("1[6-9]|2[01]", text))
    ):
        return None
    with suppress(ValueError):
        if own.kind == "slashed":
            first = own.day > 12 if day_first is None else day_first
            day, month = (own.day, own.part) if first else (own.part, own.day)
            text = f"{day}.{month}.{text.rpartition('/' if '/' in text else '-')[2]}"
        return period_of(text)
    return None


def _points(rows: list[list[Cell]], day_first: bool | None) -> Iterator[Point]:
    """Yield those under headings that name their kind; or else those beside a cell that does."""
    top = next(
        (i for i, row in enumerate(rows[:_TOP]) if {True, False} <= set(map(_kind, row))), None
    )
    if top is None or any(
        _dates_in(cell, day_first) for cell in rows[top] if _kind(cell) is not None
    ):
        for i, row in enumerate(rows):
            marked = [
                (kind, _dates_in(cell, day_first))
                for cell in row
                if (kind := _kind(cell)) is not None
            ]
            beside = (
                next(filter(None, (_dates_in(cell, day_first) for cell in row)), ())
                if len(marked) == 1
                else ()
            )
            yield from (Point(own or beside, kind, i + 1) for kind, own in marked if own or beside)
        return
    for j, kind in enumerate(map(_kind, rows[top])):
        cells = [(i + 1, row[j]) for i, row in enumerate(rows) if i > top and j < len(row)]
        found = {i: _dates_in(cell, day_first) for i, cell in cells if len(text_of(cell)) < 100}
        dated = [i for i, own in found.items() if own]
        if (
            kind is None
            or re.search("announc|number|duration|length", text_of(rows[top][j]), re.I)
            or 3 * len(dated) < len(found)
        ):
            continue
        for i, cell in cells:
            if (
                dated
                and dated[0] < i < dated[-1]
                and not found.get(i)
                and not _NOTHING.fullmatch(text_of(cell))
            ):
                raise DataError(
                    f"Cannot read {text_of(cell)!r} in row {i} as a date. Write it as 2007-12 or 2007Q4."
                )
        yield from (Point(found[i], kind, i) for i in dated)


def _without_points(rows: list[list[Cell]]) -> list[list[Cell]]:
    """Return the first column alone, unless it is headed as peaks or troughs."""
    first = [row[:1] or [""] for row in rows]
    return [] if any(_kind(cell) is not None for (cell,) in first[:_TOP]) else first


def find_chronology(rows: list[list[Cell]], day_first: bool | None) -> Chronology | None:
    """Return a grid's turning points, if it is a table of them."""
    if len(rows) > _MOST_ROWS or not any(
        _kind(cell) is not None for row in rows[:_TOP] for cell in row[:_TOP]
    ):
        return None
    rows = [row[:_TOP] for row in rows]
    points = list(_points(rows, day_first))
    # A series may have a column that marks a few of its rows, or be called "peak load".
    lines = sum(any(stamp(cell) for cell in row[:3]) for row in rows)
    if (
        len({point.is_peak for point in points}) < 2
        or 2 * len({point.row for point in points}) < lines
    ):
        return None
    dated = (own for own in datings(_without_points(rows)) if own.score >= 1)
    if all(
        is_number(cell) or cell == "" for point in points for cell in rows[point.row - 1][1:]
    ) and next(dated, None):
        return None
    notes: list[str] = []
    days = [point.dates[0] for point in points if point.dates[0].freqstr == "D"]
    quarterly = (
        len(days) == len(points) > 3
        and len({(day.month % 3, day.day > 1) for day in days}) == 1
        and days[0].month % 3 != 2
    )
    if quarterly:
        notes.append(
            Assumed(
                f"turning points such as {days[0]} are read as quarters, here "
                f"{days[0].asfreq('Q')}; write months as {days[0].asfreq('M')}"
            )
        )
    unit = "Q" if quarterly else "M"
    points = [
        p._replace(dates=tuple(d.asfreq(unit) if d.freqstr == "D" else d for d in p.dates))
        for p in points
    ]
    return Chronology(_in_turn(points), notes)


def _in_turn(points: list[Point]) -> list[Point]:
    """Put them in order, merging a row's month and quarter, and what the next row repeats."""
    ordered: list[Point] = []
    for point in sorted(points, key=lambda own: own.dates[0].end_time):
        last = ordered[-1] if ordered else None
        if last is None or last.is_peak != point.is_peak:
            ordered.append(point)
        elif abs((last.dates[0].end_time - point.dates[0].end_time).days) < 190 and (
            last.row == point.row or last.dates == point.dates
        ):
            ordered[-1] = last._replace(
                dates=tuple(
                    sorted({*last.dates, *point.dates}, key=lambda d: d.end_time - d.start_time)
                )
            )
        else:
            raise DataError(
                f"It has two {'peaks' if point.is_peak else 'troughs'} running, {last.dates[0]} "
                f"in row {last.row} and "
                f"{point.dates[0]} in row {point.row}. Keep one economy's, with every turning point."
            )
    return ordered
