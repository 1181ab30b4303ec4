"""A series that is folded into a grid, with a row a year and a column for each month or quarter."""

import re
from collections import defaultdict

from bayesvar.data.cautions import Assumed
from bayesvar.data.reading.cells import Cell, text_of
from bayesvar.data.reading.headings import Heading
from bayesvar.data.reading.layout import Column, Layout
from bayesvar.data.reading.numerals import bare, is_number
from bayesvar.data.reading.options import Reading
from bayesvar.data.stamps import Stamp, part_of_a_year
from bayesvar.errors import DataError, listing

_COUNTS = {"month": 12, "quarter": 4}
_ROMAN = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII")
_Parts = dict[str, dict[int, Column]]  # each series' columns, by their month or quarter


def _split(name: str) -> tuple[str, Stamp] | None:
    """Return the series, if any, and the part of a year that a heading such as ``GDP Q1`` names."""
    halves = [(name[: gap.start()], name[gap.end() :]) for gap in re.finditer(r"[\s_.]", name)]
    options = [("", name), *halves[-2:], *((series, part) for part, series in halves[:2][::-1])]
    return next(
        ((series, part) for series, text in options if (part := part_of_a_year(text))), None
    )


def _grid(columns: list[Column], frequency: str | None) -> tuple[str, _Parts] | None:
    found: dict[str, _Parts] = {kind: defaultdict(dict) for kind in _COUNTS}
    names = [own.heading.name for own in columns]
    for name, column in zip(names, columns, strict=True):
        if (named := _split(name)) and named[1].kind in found:
            found[named[1].kind][named[0]][named[1].part] = column
    counted = {int(name): own for name, own in zip(names, columns, strict=True) if name.isdecimal()}
    for kind, count in _COUNTS.items():
        if frequency != "Y" and [*counted] == [*range(1, count + 1)]:
            found[kind][""] = counted
    if set(names) >= set(_ROMAN):
        found["month"][""] = {month: columns[names.index(n)] for month, n in enumerate(_ROMAN, 1)}
    if any(re.search(r"(^|[\s_])(Q5|V)$", name, re.I) for name in names):  # fifths of a population
        del found["quarter"]
    for kind in sorted(found, reverse=frequency == "Q"):
        runs = {
            series: parts
            for series, parts in found[kind].items()
            if len(parts) == _COUNTS[kind] or _is_calendar(series, parts)
        }
        if runs:
            return kind, runs
    return None


def _is_calendar(series: str, parts: dict[int, Column]) -> bool:
    """Tell some of a year's parts from series that are called Mar, or M1, M2 and M3."""
    if len(parts) > 5 or sorted(parts) in ([1, 4, 7, 10], [3, 6, 9, 12]):
        return True
    money = any(re.fullmatch(r"[MT]\d", own.heading.name, re.I) for own in parts.values())
    return not (series or money) and len(parts) > 2 and max(parts) - min(parts) < len(parts)


def unfolded(layout: Layout, separator: str, reading: Reading, notes: list[str]) -> Layout:
    """Return a layout with a row for each month or quarter, if it is such a grid."""
    yearly = all(
        own.kind in ("year", "number") and 1000 <= own.year < 2300 and own.year % 1 == 0
        for own in layout.stamps
    )
    if not (yearly and (grid := _grid(layout.columns, reading.frequency))):
        return layout
    kind, series = grid
    if any(own.heading.name in (reading.wanted or set()) - series.keys() for own in layout.columns):
        return layout
    for order in map(list, series.values()):
        if order not in (sorted(order), sorted(order, reverse=True)):
            raise DataError(
                f"Its {kind}s do not run from the start of the year, so a row may be a fiscal "
                "year, which leaves "
                "their dates open. Give each number a row, dated as 1960Q1 or 1960-01."
            )
    used = {id(column) for parts in series.values() for column in parts.values()}
    rest = [own for own in layout.columns if id(own) not in used]
    words = [own for own in rest if not any(map(is_number, own.cells))]
    if lost := [own.heading.name for own in rest if any(map(is_number, own.cells))]:
        # The others sum up the year, or its quarters.
        unknown = [name for name in lost if not (own := _split(name)) or own[1].kind == kind]
        if unknown and any(len(parts) not in (4, 12) for parts in series.values()):
            raise DataError(
                f"It is a grid of years by {kind}s, but lacks some, and has "
                f"{listing(map(repr, unknown))}. Head each {kind} plainly, or name annual "
                "series in select= (--select)."
            )
        words_on_it = f"left out, as no {kind}: {listing(lost)}"
        notes.append(Assumed(words_on_it) if unknown else words_on_it)
    said = f"a grid of years by {kind}s; naming its columns in select= keeps them apart"
    heads = [own.heading.name for parts in series.values() for own in parts.values()]
    notes.append(Assumed(said) if any(re.fullmatch(r"1|.+\WI", name) for name in heads) else said)

    earliest = layout.stamps.index(min(layout.stamps))
    cells = {
        name: _cells(parts, earliest if separator == " " else None)
        for name, parts in series.items()
    }
    order = sorted({part for parts in series.values() for part in parts})
    places = [(i, part) for i in range(len(layout.stamps)) for part in order]
    held = [
        (layout.stamps[i].year, part)
        for i, part in places
        if any(_is_filled(own.get((i, part), "")) for own in cells.values())
    ]
    ends = min(held, default=(0, 0)), max(held, default=(0, 0))
    places = [
        (i, part) for i, part in places if ends[0] <= (layout.stamps[i].year, part) <= ends[1]
    ]
    columns = [
        Column(Heading(name or "value"), [own.get(place, "") for place in places])
        for name, own in cells.items()
    ]
    return layout._replace(
        stamps=[Stamp(kind, layout.stamps[i].year, part) for i, part in places],
        dates=[f"{text_of(layout.dates[i])} {kind} {part}" for i, part in places],
        places=[layout.places[i] for i, _ in places],
        columns=[own._replace(cells=[own.cells[i] for i, _ in places]) for own in words] + columns,
        headed_until=sum(i < layout.headed_until for i, _ in places),
    )


def _is_filled(cell: Cell) -> bool:
    """Return whether a cell has a number, or something that must be refused or may mean zero."""
    return is_number(cell) or bare(cell) is None or cell == "-"


def _cells(parts: dict[int, Column], earliest: int | None) -> dict[tuple[int, int], Cell]:
    """Return them by row and part. If only spaces part them, a short ``earliest`` lacks its start."""
    rows = [list(row) for row in zip(*(own.cells for own in parts.values()), strict=True)]
    if earliest is not None and len(rows) > 1:
        rows[earliest].sort(key=lambda cell: cell != "")
    return {
        (i, part): cell for i, row in enumerate(rows) for part, cell in zip(parts, row, strict=True)
    }
