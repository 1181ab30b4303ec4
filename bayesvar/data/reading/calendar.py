"""Dates that are split between a year and its quarter, month or day."""

import re

import numpy as np
import pandas as pd

from bayesvar.data.reading.cells import Cell, text_of
from bayesvar.data.reading.numerals import is_number
from bayesvar.data.stamps import Stamp, part_of_a_year, stamp
from bayesvar.errors import DataError

_PART_HEADING = re.compile(
    r"(?P<q>q|qtr|quarter|quartal|trimestre)|(?P<m>m|mo|month|monat|mois|mes|月)|period|per", re.I
)
_NEAR = 6  # columns, within which a year's parts stand
_TOP, _FEW = 120, 26  # rows that are searched for the years; and of those with one, for their parts


def _whole(cell: Cell) -> str:
    """Return a cell's text, without the decimals that a table of floats gives to whole numbers."""
    return re.sub(r"(?<=\d)[.,]0+$", "", text_of(cell))


def _year(cell: Cell) -> int | None:
    own = stamp(cell) if cell != "" else None
    whole = own and own.kind in ("year", "number") and own.year % 1 == 0 and 1600 <= own.year < 2300
    return int(own.year) if own and whole else None


def join_parts(rows: list[list[Cell]]) -> None:
    """Merge any column of years with those of their quarters, months or days, which are then blanked."""
    width, pairs = len(rows[0]) if rows else 0, []
    for at in range(width):
        if at < _NEAR:
            _repeat_years(rows, at)
        if (top := _first_year([row[at] for row in rows[:_TOP]])) is None:
            continue
        near = sorted(
            range(max(at - _NEAR, 0), min(at + _NEAR, width)), key=lambda j: abs(j - at - 0.1)
        )
        if parts := [j for j in near[1:] if _is_part(rows, top, at, j)]:
            months = (j for j in parts if _unit(rows, top, j) == "m")
            pairs.append((abs(parts[0] - at), at, top, next(months, parts[0])))
    if pairs:
        _, at, top, part = min(pairs)
        _merge(rows, top, at, part)


def _first_year(cells: list[Cell]) -> int | None:
    """Return the row at which a column of years begins, if it is one."""
    if not (found := list(filter(None, years := list(map(_year, cells))))):
        return None
    top = years.index(found[0])
    # A few words may follow a short table, but numbers other than years make it a series.
    others = [cell for cell, year in zip(cells[top:], years[top:], strict=True) if not year]
    steady = np.median(np.abs(np.diff(found, prepend=found[0]))) <= 1
    return top if steady and sum(map(is_number, others)) <= len(found) / 4 else None


def _repeat_years(rows: list[list[Cell]], at: int) -> None:
    """Complete the ``Q2`` that follows ``1960 Q1``, or ``1960`` alone, in one column."""
    parts = [part_of_a_year(text_of(row[at])) for row in rows[:_TOP]]
    if sum(bool(own and own.kind != "summary") for own in parts) < 2:
        return
    last, above = None, rows[0]
    for row in rows:
        if own := stamp(row[at]):
            last, above = own, row
        elif last and (part := part_of_a_year(text_of(row[at]))) and part.kind != "summary":
            if year := _year(above[at]):
                last, above[at] = Stamp(part.kind, year, 0), f"{year} annual"
            if part.kind == last.kind and part.part > last.part:
                last = last._replace(part=part.part)
                row[at] = f"{last.year}{part.kind[0]}{part.part}" if last.year > 99 else row[at]


def _unit(rows: list[list[Cell]], top: int, j: int) -> str:
    """Return ``"m"`` or ``"q"``, if a column's heading or first cell says which."""
    heading, first = _heading(rows, top, j), part_of_a_year(text_of(rows[top][j]))
    return first.kind[0] if first else (heading and heading.lastgroup) or ""


def _is_day(text: str) -> bool:
    """Return whether words such as ``20 Sep.`` lack only their year."""
    return not stamp(text) and (own := stamp(f"{text} 2000")) is not None and own.kind == "day"


def _heading(rows: list[list[Cell]], top: int, j: int) -> re.Match | None:
    return next(
        filter(None, (_PART_HEADING.fullmatch(text_of(row[j])) for row in rows[:top])), None
    )


def _is_part(rows: list[list[Cell]], top: int, at: int, j: int) -> bool:
    own = [
        row for row in rows[top : top + _FEW] if row[j] != "" and (row[at] == "" or _year(row[at]))
    ]
    texts = [_whole(row[j]) for row in own]
    if texts and all(text.isdecimal() and 1 <= int(text) <= 13 for text in texts):
        # A letter such as M or Q may well head a series.
        heading = _heading(rows, top, j)
        return bool(heading and (len(heading[0]) > 1 or not heading[0].isascii())) or (
            (bool(heading) or j == at + 1)
            and _counts([row[at] for row in own], texts, bool(heading))
        )
    if texts and all(map(_is_day, texts)):
        return True
    parts = [part for part in map(part_of_a_year, texts) if part and part.kind != "summary"]
    return 2 * len(parts) > len(texts) and (len(set(parts)) > 1 or bool(_heading(rows, top, j)))


def _counts(years: list[Cell], texts: list[str], headed: bool) -> bool:
    """Return whether numbers without such a heading count the months or quarters as the years go by."""
    filled = pd.Series(list(map(_year, years)), dtype=float).ffill().to_numpy()
    parts = np.array(texts, int)
    steps = np.diff(filled * (4 if parts.max() <= 4 else 12) + parts)
    if headed:
        return 2 * np.sum(np.abs(steps) <= 1) >= len(steps) and (
            len(steps) == 0 or np.ptp(parts) > 0
        )
    return len(parts) > 4 and {*steps} in ({1}, {-1})


def _merge(rows: list[list[Cell]], top: int, at: int, part: int) -> None:
    days = (
        j
        for row in rows[:top]
        for j, cell in enumerate(row)
        if text_of(cell).lower() in ("day", "tag", "日")
    )
    day, letter, year, merged = next(days, None), _unit(rows, top, part), None, []
    for row in rows[top:]:
        dated, own = _year(row[at]), _whole(row[part])
        year = dated or year  # it is often written only once a year
        if own and (dated or row[at] == ""):
            if known := part_of_a_year(own):
                own = f"{known.kind[0]}{known.part}" if known.kind != "summary" else "m13"
            elif own.isdecimal():
                own = "m13" if own == "13" else letter + own
            if day is not None:
                own = f"{own.lstrip('m')}-{_whole(row[day])}"
            row[at] = f"{own} {year}" if _is_day(own) else f"{year}-{own}"
            merged.append(row[at])
            row[part] = row[part if day is None else day] = ""
    for row in rows[:top]:
        row[part] = row[part if day is None else day] = ""
    _require_calendar_years(merged)


def _require_calendar_years(dates: list[Cell]) -> None:
    """Refuse a year that goes on from its last month or quarter to its first."""
    stamps = [own for own in map(stamp, dates) if own and own.kind in ("month", "quarter", "part")]
    last, seen = 4 if all(own.part <= 4 and own.kind != "month" for own in stamps) else 12, set()
    for one, two, three in zip(stamps, stamps[1:], stamps[2:], strict=False):
        seen |= {one, two}
        turns = (one.part, two.part, three.part) in ((last - 1, last, 1), (2, 1, last))
        if turns and two.year == three.year and three not in seen:
            raise DataError(
                f"The year {two.year} goes on past a calendar year's end, so it may be a fiscal "
                "year, or the next is not written. Give each row its calendar year."
            )
