"""Finding the table within a grid: its dates, its header, and the rows between titles and notes."""

import re
from typing import NamedTuple

import numpy as np

from bayesvar.data.reading.cells import Cell
from bayesvar.data.reading.dates import MONTHS, Stamp, stamp
from bayesvar.data.reading.numerals import bare, is_number
from bayesvar.errors import DataError

_DATE_HEADING = re.compile(
    r".*(date|datum|fecha|period|time|zeit).*|years?|quarters?|qtr|months?|days?|obs|t|jahr|cdid"
    r"|series id|mnemonic",
    re.IGNORECASE,
)
_PART_HEADING = re.compile(
    r"(?P<q>q|qtr|quarter|quartal|trimestre)|(?P<m>m|mo|month|monat|mois|mes)|period|per", re.I
)
_LABEL = re.compile(
    r".*:|(source|title|units?|notes?|frequency|description|last|updated)\b.*", re.I
)
_SAMPLE = 80


class NoTableError(DataError):
    """A grid without dates, such as a workbook's sheet of notes."""


class Layout(NamedTuple):
    """A table with a row a date, whichever way the file ran."""

    stamps: list[Stamp]
    dates: list[Cell]  # as written
    places: list[str]  # where each row stands in the file
    columns: list[tuple[str, list[Cell]]]  # a column without a heading is named ""
    codes: dict[str, int]  # FRED-MD's transformations
    notes: list[str]


def text_of(cell: Cell) -> str:
    """Return a cell as it would be read aloud."""
    return f"{cell:.15g}" if isinstance(cell, float) else " ".join(cell.split())


def find_layout(grid: list[list[Cell]]) -> Layout:
    """Look for dates down a column, and failing that along a row."""
    width = max(map(len, grid), default=0)
    lines = [n for n, row in enumerate(grid, 1) if any(cell != "" for cell in row)]
    rows = _aligned([grid[n - 1] for n in lines], width)
    places = [f"row {n}" for n in lines]
    found = _date_column(rows)
    if found is None or found[1] < 1:
        # Titles and notes would become series once the grid is turned.
        full = [row for row in rows if sum(cell != "" for cell in row) > 2]
        turned = [list(column) for column in zip(*full, strict=True)]
        across = _date_column(turned)
        if across is not None and (found is None or across[1] > found[1]):
            rows = [row[across[0] :] for row in turned]
            return _cut(rows, 0, [f"column {n + 1}" for n in range(width)], ["dates run across"])
    if found is None:
        raise NoTableError(
            "No column or row of it holds dates. Give each row one, such as 1960Q1, 1960-01 or "
            "1960-01-31; or number the rows 1, 2, 3 in the first column."
        )
    return _cut(_joined(rows, found[0]), found[0], places, [])


def _aligned(rows: list[list[Cell]], width: int) -> list[list[Cell]]:
    """Pad the rows; R writes a header that is one short, having no heading for the dates."""
    if len(rows) > 1 and len(rows[0]) == width - 1 and all(len(row) == width for row in rows[1:]):
        first = rows[0][0]
        if rows[-1][-1] != "" and not (_DATE_HEADING.fullmatch(text_of(first)) or stamp(first)):
            rows[0] = ["", *rows[0]]
    return [row + [""] * (width - len(row)) for row in rows]


def _date_column(rows: list[list[Cell]]) -> tuple[int, float] | None:
    """Return the likeliest column, and a score: at least 1 for dates, less for a mere count."""
    best = None
    middle = max(len(rows) // 2 - _SAMPLE // 2, 0)
    spread = rows[:: max(len(rows) // _SAMPLE, 1)]
    for j in range(len(rows[0]) if rows else 0):
        stamps = [stamp(row[j]) for row in spread if row[j] != ""]
        written = {own for own in stamps if own and own.kind != "number"}
        named = any(_DATE_HEADING.fullmatch(text_of(row[j])) for row in rows[:30])
        if (
            len(written) > (0 if named and len(rows) < 3 else 1)
            and sum(map(bool, stamps)) > len(stamps) / 4
        ):
            score = 2 + named + len(written) / len(spread)
        else:
            first = not any(cell != "" for row in spread[-2:] for cell in row[:j])
            score = _score_numbers(
                [row[j] for row in rows[middle : middle + _SAMPLE]], named, first
            )
        if score and (best is None or score > best[1] + 0.3):
            best = j, score
    return best


def _score_numbers(cells: list[Cell], named: bool, first: bool) -> float:
    """Bare numbers are dates only if they are in range and move in even steps."""
    numbers = np.unique([own.year for own in map(stamp, cells) if own and own.kind == "number"])
    if len(numbers) < 2:
        return 0.0
    steps, middle = np.diff(numbers), np.median(numbers)
    usual = np.median(steps)
    if np.mean(np.abs(steps - usual) <= 0.15 * usual) < 0.55:
        return 0.0
    coded = any(1600 * scale <= middle < 2200 * scale for scale in (100, 10_000))
    if (1600 <= middle < 2200 and usual <= 1) or (coded and (named or first)):
        return 1 + named / 2 + first / 2
    if (named or first) and 3000 < middle < 80_000 and (usual in (1, 7) or 28 <= usual <= 366):
        return 1.0  # Excel's serials
    return 0.5 if (named or first) and usual == 1 and middle < 3000 else 0.0


def _whole(cell: Cell) -> str:
    """Return a cell's text, without the decimals that a table of floats gives to whole numbers."""
    return re.sub(r"(?<=\d)[.,]0+$", "", text_of(cell))


def _joined(rows: list[list[Cell]], at: int) -> list[list[Cell]]:
    """Merge a column of years with those of quarters, months or days, which are then blanked."""
    years = [bool(re.fullmatch(r"[12]\d{3}", _whole(row[at]))) for row in rows]
    if not any(years):
        return rows
    top = years.index(True)
    headings = [text_of(cell) for cell in rows[top - 1]] if top else [""] * len(rows[0])

    def is_part(j: int) -> bool:
        texts = [_whole(row[j]).lower().rstrip(".") for row in rows[top : top + 4]]
        return all(re.fullmatch(r"[qm]\d\d?|iv|i{1,3}", t) or t in MONTHS for t in texts) or bool(
            _PART_HEADING.fullmatch(headings[j])
            and all(t.isdecimal() and int(t) <= 12 for t in texts)
        )

    part = next((j for j in range(len(headings)) if j != at and is_part(j)), None)
    if part is None:
        return rows
    day = next((j for j, name in enumerate(headings) if name.lower() in ("day", "tag")), None)
    kind, year = _PART_HEADING.fullmatch(headings[part]), ""
    for row, dated in zip(rows[top:], years[top:], strict=True):
        own = _whole(row[part])
        year = _whole(row[at]) if dated else year  # it is often written only once a year
        if own and (dated or row[at] == ""):
            letter = (kind.lastgroup or "") if kind and own.isdecimal() and day is None else ""
            row[at] = f"{year}-{letter}{own}" + ("" if day is None else f"-{_whole(row[day])}")
            row[part] = row[day if day is not None else part] = ""
    for j in {part, day} if top else ():
        rows[top - 1][j if j is not None else part] = ""
    return rows


def _cut(rows: list[list[Cell]], at: int, places: list[str], notes: list[str]) -> Layout:
    stamps = [stamp(row[at]) for row in rows]

    def has_numbers(i: int) -> bool:
        return any(is_number(cell) for j, cell in enumerate(rows[i]) if j != at)

    def is_blank(i: int) -> bool:
        return all(bare(cell) is not None for j, cell in enumerate(rows[i]) if j != at)

    dated = [i for i, own in enumerate(stamps) if own]
    first, last = (next(filter(has_numbers, order), None) for order in (dated, dated[::-1]))
    if first is None or last is None:
        shown = ", ".join(repr(text_of(cell)) for cell in rows[dated[-1]][:4]) if dated else ""
        raise NoTableError(
            f"It has dates but no numbers, in rows such as {shown}. Write plain numbers."
        )
    # Dated rows without numbers still belong; so that a title does not, a header must be left above.
    while first and stamps[first - 1] and (first > 1 or is_blank(0)):
        first -= 1
    while last + 1 < len(rows) and stamps[last + 1]:
        last += 1
    for i, row in enumerate(rows):
        # Outside the table, numbers beside a word are metadata or totals.
        suspect = first < i < last or re.search(r"^\d|\d{3}|^$", text_of(row[at]))
        if not stamps[i] and suspect and has_numbers(i) and (i or (is_blank(i) and row[at] != "")):
            raise DataError(
                f"Cannot read {text_of(row[at])!r} in {places[i]} as a date. Write it as 1960Q1, "
                "1960-01 or 1960-01-31, or delete that line."
            )
    body = [i for i in range(first, last + 1) if stamps[i]]
    header = _header(
        rows[:first], at, [any(is_number(rows[i][j]) for i in body) for j in range(len(rows[0]))]
    )
    columns = [
        (text_of(header[j]) if header else "", [rows[i][j] for i in body])
        for j in range(len(rows[0]))
        if j != at
    ]
    for j, name in enumerate(header or []):
        stray = next((i for i in body if j != at and name == "" and is_number(rows[i][j])), None)
        if stray is not None and j > at:
            raise DataError(
                f"The value {text_of(rows[stray][j])!r} in {places[stray]} has no heading. Give its column "
                "one; or, if a comma within a number split it, put the number in quotation marks."
            )
    if skipped := len(rows) - len(body) - bool(header):
        notes = [*notes, f"lines of titles, metadata or notes skipped: {skipped}"]
    return Layout(
        [own for i in body if (own := stamps[i])],
        [rows[i][at] for i in body],
        [places[i] for i in body],
        [c for c in columns if c[0] or not header],
        _codes(rows[:first], at, header),
        notes,
    )


def _header(above: list[list[Cell]], at: int, numeric: list[bool]) -> list[Cell] | None:
    """Choose, among the rows above the data, the one that names the series."""

    def rank(row: list[Cell]) -> tuple:
        names = [cell for j, cell in enumerate(row) if numeric[j] and j > at] or row[:at]
        corner, words = text_of(row[at]), [name for name in names if bare(name) is None]
        return (
            len(set(names) - {""}),
            bool(_DATE_HEADING.fullmatch(corner))
            and len(corner.split()) < 3
            and not _LABEL.fullmatch(corner)
            and not stamp(names[0]),
            len(words),
            corner.lower() == "cdid",
            not _LABEL.fullmatch(corner),
            corner == "",
        )

    best = max(above, key=rank, default=None)
    return best if best and rank(best)[0] else None


def _codes(above: list[list[Cell]], at: int, header: list[Cell] | None) -> dict[str, int]:
    for row in above if header else []:
        if re.fullmatch(r"transform(ation)?:?|tcodes?", text_of(row[at]), re.IGNORECASE):
            pairs = zip(header or [], map(text_of, row), strict=True)
            return {
                text_of(name): int(c[0]) for name, c in pairs if re.fullmatch(r"[1-7]([.,]0*)?", c)
            }
    return {}
