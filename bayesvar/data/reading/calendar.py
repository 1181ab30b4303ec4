"""Dates that are split between a year and its quarter, month or day."""

import re

import numpy as np
import pandas as pd

from bayesvar.data.reading.cells import Cell, text_of
from bayesvar.data.reading.numerals import is_number
from bayesvar.data.stamps import part_of_a_year, stamp

_PART_HEADING = re.compile(
    r"(?P<q>q|qtr|quarter|quartal|trimestre)|(?P<m>m|mo|month|monat|mois|mes|月)|period|per", re.I
)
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
    for at in range(len(rows[0]) if rows else 0):
        cells = [row[at] for row in rows[:_TOP]]
        if not any(years := list(map(_year, cells))):
            continue
        top, found = (
            next(i for i, year in enumerate(years) if year),
            [year for year in years if year],
        )
        # A few words may follow a short table, but numbers other than years make it a series.
        others = [cell for cell, year in zip(cells[top:], years[top:], strict=True) if not year]
        if (
            sum(map(is_number, others)) > len(found) / 4
            or np.median(np.abs(np.diff(found, prepend=found[0]))) > 1
        ):
            continue
        nearest = sorted(range(len(rows[0])), key=lambda j: abs(j - at - 0.1))[1:]
        if (part := next((j for j in nearest if _is_part(rows, top, at, j)), None)) is not None:
            _merge(rows, top, at, part)
            return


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
        return bool(_heading(rows, top, j)) or (
            j == at + 1 and _counts([row[at] for row in own], texts)
        )
    parts = [part for part in map(part_of_a_year, texts) if part and part.kind != "summary"]
    return 2 * len(parts) > len(texts) and (len(set(parts)) > 1 or bool(_heading(rows, top, j)))


def _counts(years: list[Cell], texts: list[str]) -> bool:
    """Return whether numbers without such a heading count the months or quarters as the years go by."""
    filled = pd.Series(list(map(_year, years)), dtype=float).ffill().to_numpy()
    parts = np.array(texts, int)
    steps = {*np.diff(filled * (4 if parts.max() <= 4 else 12) + parts)}
    return len(parts) > 4 and steps in ({1}, {-1})


def _merge(rows: list[list[Cell]], top: int, at: int, part: int) -> None:
    days = (
        j
        for row in rows[:top]
        for j, cell in enumerate(row)
        if text_of(cell).lower() in ("day", "tag", "日")
    )
    day, heading, year = next(days, None), _heading(rows, top, part), None
    letter = (heading.lastgroup or "") if heading else ""
    for row in rows[top:]:
        dated, own = _year(row[at]), _whole(row[part])
        year = dated or year  # it is often written only once a year
        if own and (dated or row[at] == ""):
            if known := part_of_a_year(own):
                own = f"{known.kind[0]}{known.part}" if known.kind != "summary" else "m13"
            elif own.isdecimal():
                own = "m13" if own == "13" else letter + own
            row[at] = (
                f"{year}-{own}" if day is None else f"{year}-{own.lstrip('m')}-{_whole(row[day])}"
            )
            row[part] = row[part if day is None else day] = ""
    for row in rows[:top]:
        row[part] = row[part if day is None else day] = ""
