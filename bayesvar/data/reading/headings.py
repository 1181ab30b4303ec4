"""The names of a table's series, from the rows above them."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from bayesvar.data.reading.cells import Cell, text_of
from bayesvar.data.reading.datings import DATE_HEADING
from bayesvar.data.reading.numerals import bare
from bayesvar.data.stamps import stamp

_LABEL = re.compile(
    r".*:|(source|title|units?|notes?|frequency|description|last|updated)\b.*", re.I
)


class Heading(NamedTuple):
    """All that stands above a column, from the top down."""

    name: str  # in the row that names most series
    place: int = 0  # of that row
    words: tuple[str, ...] = ()
    spanning: tuple[
        str, ...
    ] = ()  # the same, with each blank taking the words on its left, as merged cells


def headings(above: list[list[Cell]], at: int, numeric: list[bool]) -> list[Heading] | None:
    """Return each column's, if any row names the series."""

    def rank(row: list[Cell]) -> tuple:
        names = [cell for j, cell in enumerate(row) if numeric[j] and j > at] or row[:at]
        corner, words = text_of(row[at]), [name for name in names if bare(name) is None]
        return (
            len(names) - names.count(""),  # which a row of merged cells is short of
            len(set(names) - {""}) + len(set(words)),  # words name better than lines' numbers
            bool(DATE_HEADING.fullmatch(corner))
            and len(corner.split()) < 3
            and not _LABEL.fullmatch(corner)
            and not stamp(names[0]),
            len(words),
            corner.lower() == "cdid",
            not _LABEL.fullmatch(corner),
            corner == "",
        )

    if not above or not rank(best := max(above, key=rank))[0]:
        return None
    rows = [list(map(text_of, row)) for row in above]
    filled = [list(itertools.accumulate(row, _or_left)) for row in rows]
    place = above.index(best)
    return [
        Heading(words[place], place, words, spanning)
        for words, spanning in zip(zip(*rows, strict=True), zip(*filled, strict=True), strict=True)
    ]


def _or_left(left: str, own: str) -> str:
    return own or left


def borrowed(heading: Heading) -> Heading:
    """Name a column whose own cell is blank by the one above or below, with which it may be merged."""
    near = (
        place for place in (heading.place + 1, heading.place - 1) if 0 <= place < len(heading.words)
    )
    place = next((place for place in near if bare(heading.words[place]) is None), heading.place)
    return heading._replace(name=heading.words[place], place=place)


def distinct_names(every: list[Heading]) -> list[str]:
    """Return the names; any that repeat, with as few words of the other rows as tell them apart."""
    names, groups = [own.name for own in every], defaultdict(list)
    for j, name in enumerate(names):
        groups[name].append(j)
    for group in (group for name, group in groups.items() if name and len(group) > 1):
        own = [every[j] for j in group]
        for cells in ([one.words for one in own], [one.spanning for one in own]):
            if (longer := _told_apart(own, cells)) is not None:
                for j, name in zip(group, longer, strict=True):
                    names[j] = name
                break
    return names


def _told_apart(group: list[Heading], cells: list[tuple[str, ...]]) -> list[str] | None:
    def named(rows: Iterable[int]) -> list[str]:
        return [
            " ".join(
                filter(
                    None,
                    (
                        one.name if row == one.place else words[row]
                        for row in sorted({*rows, one.place})
                    ),
                )
            )
            for one, words in zip(group, cells, strict=True)
        ]

    def is_numbers(row: int) -> bool:
        return all(bare(words[row]) is not None for words in cells)

    used: list[int] = []
    depth, place = min(map(len, cells)), group[0].place
    for row in sorted(range(depth), key=lambda row: (is_numbers(row), abs(row - place))):
        if len(set(named([*used, row]))) > len(set(named(used))):
            used.append(row)
    complete = len(set(named(used))) == len(group) and all(
        any(words[row] for row in used) for words in cells
    )
    return named(used) if complete else None


def codes_in(above: list[list[Cell]], at: int, header: list[Heading] | None) -> dict[str, int]:
    """Return FRED-MD's transformations, by name."""
    for row in above if header else []:
        if re.fullmatch(r"transform(ation)?:?|tcodes?", text_of(row[at]), re.IGNORECASE):
            pairs = zip(header or [], map(text_of, row), strict=True)
            return {own.name: int(c[0]) for own, c in pairs if re.fullmatch(r"[1-7]([.,]0*)?", c)}
    return {}
