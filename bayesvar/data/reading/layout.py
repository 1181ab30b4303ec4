"""Finding the table within a grid: which way it runs, and the rows between titles and notes."""

import bisect
import re
from typing import NamedTuple

from bayesvar.data.reading.calendar import join_parts
from bayesvar.data.reading.cells import Cell, Grid, text_of
from bayesvar.data.reading.datings import DATE_HEADING, Block, Dating, blocks, datings
from bayesvar.data.reading.headings import (
    Heading,
    borrowed,
    codes_in,
    distinct_names,
    headings,
)
from bayesvar.data.reading.numerals import bare, is_number
from bayesvar.data.reading.options import Reading
from bayesvar.data.stamps import Stamp, part_of_a_year, stamp
from bayesvar.errors import DataError, listing

_TOP = 60  # lines, within which dates that run across must stand
_NO_ROWS = (
    "It has no data rows, only titles or headings. Check the dates and series that were asked for."
)


class NoTableError(DataError):
    """A grid without dates, such as a workbook's sheet of notes."""


class Column(NamedTuple):
    """A series, or words on each row."""

    heading: Heading  # its name is "" if it has none
    cells: list[Cell]
    is_label: bool = False  # even if it is made of numbers


class Layout(NamedTuple):
    """A table with a row a date, whichever way the file ran."""

    stamps: list[Stamp]
    dates: list[Cell]  # as written
    places: list[str]  # where each row stands in the file
    columns: list[Column]
    codes: dict[str, int]  # FRED-MD's transformations
    across: bool
    headed_until: int  # the row from which other headings stand above the numbers


class _Sheet(NamedTuple):
    """Rows of one length."""

    rows: list[list[Cell]]
    numbers: list[int]  # of their lines in the file; of its columns, if it is turned
    across: bool = False
    lengths: list[int] | None = None  # as they were in a text file

    def place(self, i: int) -> str:
        return f"{'column' if self.across else 'row'} {self.numbers[i]}"


def find_layouts(grid: Grid, reading: Reading, notes: list[str]) -> list[Layout]:
    """Return a layout for each column of dates that has series of its own; or that of dates along a row."""
    width = max(map(len, grid.rows), default=0)
    lines = [n for n, row in enumerate(grid.rows, 1) if any(cell != "" for cell in row)]
    rows = _aligned([grid.rows[n - 1] for n in lines], width)
    top, lengths = _turned(rows[:_TOP]), [len(grid.rows[n - 1]) for n in lines]
    sheet = _Sheet([row.copy() for row in rows], lines, False, lengths if grid.separator else None)
    join_parts(sheet.rows)
    found = datings(sheet.rows)
    if not found or _is_doubtful(found[0]):
        join_parts(top)
        if (along := datings(top)) and (
            not found or found[0].is_release or along[0].score > found[0].score
        ):
            notes.append("dates run across")
            return [_across(rows, along[0].at, reading, notes)]
    if not found:
        if not any(is_number(cell) for row in rows for cell in row):
            raise NoTableError(_NO_ROWS)
        raise NoTableError(
            "No column or row of it holds dates. Give each row one, such as 1960Q1, 1960-01 or "
            "1960-01-31; or number the rows 1, 2, 3 in the first column."
        )
    layouts = [
        _cut(sheet, block, reading, notes) for block in blocks(sheet.rows, found, reading, notes)
    ]
    return _named_apart(layouts, notes)


def _is_doubtful(best: Dating) -> bool:
    """Return whether a column may hold something else than the dates of the rows."""
    return best.score < 1.5 or best.is_release


def _turned(rows: list[list[Cell]]) -> list[list[Cell]]:
    return [list(column) for column in zip(*rows, strict=True)]


def _across(rows: list[list[Cell]], at: int, reading: Reading, notes: list[str]) -> Layout:
    """Turn a grid whose dates are in a row. A line with only a few words is a note, or heads a section."""
    join_parts(turned := _turned(rows))
    kept, section = list[list[Cell]](), ""
    for row in _turned(turned)[at:]:
        filled = [cell for cell in row if cell != ""]
        if not kept or len(filled) > 2 or (len(filled) == 2 and is_number(filled[1])):
            kept.append([section, *row])
            section = ""
        elif filled:
            section = text_of(filled[-1])
    if len(kept) < 2:
        raise NoTableError(_NO_ROWS)
    sections = any(row[0] for row in kept)
    turned = _turned(kept)[not sections :]
    sheet = _Sheet(turned, list(range(not sections, len(kept[0]))), True)
    return _named_apart([_cut(sheet, Block(0, list(range(len(kept)))), reading, notes)], notes)[0]


def _aligned(rows: list[list[Cell]], width: int) -> list[list[Cell]]:
    """Pad the rows; R writes a header that is one short, having no heading for the dates."""
    if len(rows) > 1 and len(rows[0]) == width - 1:
        first, whole = text_of(rows[0][0]), all(len(row) == width for row in rows[1:])
        series = part_of_a_year(first) or (whole and rows[-1][-1] != "")
        if series and not (DATE_HEADING.fullmatch(first) or stamp(first)):
            rows[0] = ["", *rows[0]]
    return [row + [""] * (width - len(row)) for row in rows]


def _named_apart(layouts: list[Layout], notes: list[str]) -> list[Layout]:
    given = [column.heading for layout in layouts for column in layout.columns]
    names = distinct_names(given)
    if longer := [name for name, own in zip(names, given, strict=True) if name != own.name]:
        notes.append(f"named by several headings: {listing(longer)}")
    each = iter(names)
    return [
        layout._replace(
            columns=[
                own._replace(heading=own.heading._replace(name=next(each)))
                for own in layout.columns
            ]
        )
        for layout in layouts
    ]


def _span(rows: list[list[Cell]], stamps: list[Stamp | None], at: int) -> tuple[int, int]:
    """Return the table's first and last row."""

    def has_numbers(i: int) -> bool:
        return any(is_number(cell) for j, cell in enumerate(rows[i]) if j != at)

    dated = [i for i, own in enumerate(stamps) if own]
    first, last = (next(filter(has_numbers, order), None) for order in (dated, dated[::-1]))
    if first is None or last is None:
        shown = ", ".join(repr(text_of(cell)) for cell in rows[dated[-1]][:4]) if dated else ""
        raise NoTableError(
            f"It has dates but no numbers, in rows such as {shown}. Write plain numbers."
        )
    # Dated rows without numbers still belong; so that a title does not, a header must be left above.
    while first and stamps[first - 1] and (first > 1 or _is_wordless(rows[0], at)):
        first -= 1
    while last + 1 < len(rows) and stamps[last + 1]:
        last += 1
    return first, last


def _is_wordless(row: list[Cell], at: int) -> bool:
    return all(bare(cell) is not None for j, cell in enumerate(row) if j != at)


def _cut(sheet: _Sheet, block: Block, reading: Reading, notes: list[str]) -> Layout:
    whole = len(block.columns) == len(sheet.rows[0])
    rows = sheet.rows if whole else [[row[j] for j in block.columns] for row in sheet.rows]
    at = block.columns.index(block.at)
    stamps, others = [stamp(row[at]) for row in rows], [j for j in range(len(rows[0])) if j != at]
    first, last = _span(rows, stamps, at)
    body = [i for i in range(first, last + 1) if stamps[i]]
    numeric = [any(is_number(rows[i][j]) for i in body) for j in range(len(rows[0]))]
    header = headings(rows[:first], at, numeric)
    columns = {
        j: Column(
            header[j] if header else Heading(""),
            [rows[i][j] for i in body],
            block.columns[j] in block.labels,
        )
        for j in others
    }
    for j in [j for j in others if header and not header[j].name]:
        own = columns.pop(j)
        if (heading := borrowed(own.heading)).name and (numeric[j] or len(set(own.cells)) > 1):
            columns[j] = own._replace(heading=heading)
        elif numeric[j]:
            _stray(sheet, body, (block.columns[j], block.at), own.heading.place, reading, notes)
        elif j < at and len(set(own.cells)) > 1:  # labels of a long table's series
            columns[j] = own._replace(heading=Heading(f"labels {j + 1}"))
    series = [j for j in columns if numeric[j]]
    _require_dates(sheet._replace(rows=rows), stamps, at, series, (first, last))
    if skipped := sum(any(cell != "" for cell in row) for row in rows) - len(body) - bool(header):
        notes.append(f"lines of titles, metadata or notes skipped: {skipped}")
    layout = Layout(
        list(filter(None, stamps[first : last + 1])),
        [rows[i][at] for i in body],
        [sheet.place(i) for i in body],
        [columns[j] for j in sorted(columns)],
        codes_in(rows[:first], at, header),
        sheet.across,
        len(body),
    )
    for i in (i for i in range(first, last) if not stamps[i] and header and len(series) > 1):
        words = {(j, text_of(rows[i][j])) for j in series if bare(rows[i][j]) is None}
        if (
            len(words) == len(series)
            and header
            and any(word not in header[j].words for j, word in words)
        ):
            return layout._replace(headed_until=bisect.bisect(body, i))
    return layout


def _stray(
    sheet: _Sheet,
    body: list[int],
    columns: tuple[int, int],
    header: int,
    reading: Reading,
    notes: list[str],
) -> None:
    """Pass over numbers that have no heading, unless they may be a series, or part of the number before."""
    j, at = columns
    filled = [i for i in body if is_number(sheet.rows[i][j])]
    lengths = sheet.lengths or [0] * len(sheet.rows)
    split = [
        i
        for i in filled
        if lengths[i] > max(lengths[header], j)
        and lengths[header] <= j
        and sheet.rows[i][j - 1] != ""
    ]
    where = (
        f"{text_of(sheet.rows[(split or filled)[0]][j])!r} in {sheet.place((split or filled)[0])}"
    )
    if j > at and (split or (2 * len(filled) > len(body) and reading.wanted is None)):
        raise DataError(
            f"The value {where} has no heading. Give its column one; or, if a comma within a "
            "number split it, "
            "put the number in quotation marks."
        )
    notes.append(
        f"left out, having no heading: {where}{f' and {len(filled) - 1} more' * (len(filled) > 1)}"
    )


def _require_dates(
    sheet: _Sheet, stamps: list[Stamp | None], at: int, series: list[int], span: tuple[int, int]
) -> None:
    """Refuse a line of numbers that seems to belong to the table and has no date."""
    first, last = span
    for i, row in enumerate(sheet.rows):
        if stamps[i] or not any(is_number(row[j]) for j in series):
            continue
        # Outside the table, numbers beside a word are metadata or totals; so are any beyond an empty line.
        near = sheet.across or abs(
            sheet.numbers[i] - sheet.numbers[first if i < first else last]
        ) <= abs(i - (first if i < first else last))
        suspect = (
            first < i < last
            or re.search(r"^\d|\d{3}", text_of(row[at]))
            or (near and row[at] == "")
        )
        if suspect and (i > first or _is_wordless(row, at)) and (i or row[at] != ""):
            raise DataError(
                f"Cannot read {text_of(row[at])!r} in {sheet.place(i)} as a date. Write it as 1960Q1, "
                "1960-01 or 1960-01-31, or delete that line."
            )
