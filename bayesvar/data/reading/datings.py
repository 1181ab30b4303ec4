"""Which of a grid's columns hold dates, and which series each of those dates."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesvar.data.cautions import Assumed
from bayesvar.data.reading.cells import Cell, text_of
from bayesvar.data.reading.dates import read_dates
from bayesvar.data.reading.numerals import is_number
from bayesvar.data.reading.options import Reading
from bayesvar.data.stamps import stamp
from bayesvar.errors import DataError, listing

DATE_HEADING = re.compile(
    r".*(date|datum|fecha|period|time|zeit).*|years?|quarters?|qtr|months?|days?|obs|t|jahr|cdid"
    r"|series id|mnemonic|ref",
    re.IGNORECASE,
)
OBSERVED = re.compile(
    r"((obs(ervation)?|ref(erence)?|time)[ _]?)?(dates?|period|datum|fecha|time)|years?|quarters?|months?",
    re.I,
)
PUBLISHED = re.compile(
    r"real.?time|releas|vintage|publi|updat|revis|announc|extract|download|retriev|valid|load"
    r"|creat|modif|veröffentl|\bstand\b",
    re.IGNORECASE,
)
# Headings of the observations' own dates, the clearest first.
_CLAIMS = [
    re.compile(
        r"(obs(ervation)?|ref(erence)?)[ _]?(date|period|month|quarter|year)"
        r"|(time|reporting)[ _]period|ref",
        re.I,
    ),
    OBSERVED,
    re.compile(r"as.?(of|at)([ _]date)?|(report(ing)?|record)[ _]date", re.I),
]
_DATED = re.compile(r"(?<![a-z])(dates?|datum|fecha|ref)(?![a-z])", re.I)  # unlike "Time deposits"
_FISCAL = re.compile(r"fiscal|financial|\bfy\b", re.I)
_SAMPLE = 80


class Dating(NamedTuple):
    """A column that may hold dates."""

    at: int
    score: float  # 2 or more for written dates, 1 or more for bare numbers; less for a mere count
    heading: str
    written: bool

    @property
    def is_release(self) -> bool:
        """Whether it says when the numbers came out, and not what they are of."""
        return bool(PUBLISHED.search(self.heading))


class Block(NamedTuple):
    """The columns that go by one column of dates."""

    at: int
    columns: list[int]  # that one among them
    labels: frozenset[int] = frozenset()  # those with other dates, which are no series


def datings(rows: list[list[Cell]]) -> list[Dating]:
    """Return the columns that may hold dates, the likeliest first."""
    found = []
    before = 0  # the most cells in a column so far
    for j in range(len(rows[0]) if rows else 0):
        heading = _heading([row[j] for row in rows[:_SAMPLE]])
        filled = [row[j] for row in rows if row[j] != ""]
        cells = filled[:: max(len(filled) // _SAMPLE, 1)]
        named = any(DATE_HEADING.fullmatch(text_of(row[j])) for row in rows[:30])
        if not named and len(filled) < len(rows) / 40:  # stray cells
            continue
        first = 2 * before < len(filled)  # titles may stand further left
        before = max(before, len(filled))
        stamps = list(map(stamp, cells))
        # A number such as 12.1987 can pass for a month, and so is one only where dates are expected.
        written = [
            own
            for own, cell in zip(stamps, cells, strict=True)
            if own
            and own.kind != "number"
            and (first or OBSERVED.fullmatch(heading) or not is_number(cell))
        ]
        if is_written := (
            len(set(written)) > (0 if named and len(rows) < 3 else 1)
            and 2 * len(written) > sum(map(bool, stamps)) > len(stamps) / 4
        ):
            score = 2 + named + len(set(written)) / len(cells) * len(filled) / len(rows)
        else:
            middle = max(len(filled) // 2 - _SAMPLE // 2, 0)
            score = _score_numbers(filled[middle : middle + _SAMPLE], named, first)
            if not score and (named or first):
                # The middle may be where one block gives way to another.
                score = _score_numbers(filled[: len(filled) // 2][:_SAMPLE], named, first)
            if not score and first and heading.lower() == "year" and len(rows) < 10:
                score = 1.5 * bool(re.fullmatch(r"[12]\d{3}", text_of(cells[-1])))  # a lone year
        if score:
            found.append(Dating(j, score, heading, is_written))
    ranked: list[Dating] = []
    for own in found:  # a later column must be clearly better
        ranked.insert(0 if ranked and own.score > ranked[0].score + 0.3 else len(ranked), own)
    return sorted(ranked, key=lambda own: (own.score < 1, own.is_release))


def _heading(cells: list[Cell]) -> str:
    """Return the words just above a column's run of dates."""
    dated = [*(bool(stamp(cell)) for cell in cells), True]
    start = next((i for i in range(len(cells)) if dated[i] and dated[i + 1]), 0)
    return next((text_of(cell) for cell in cells[:start][::-1] if cell != ""), "")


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


def blocks(
    rows: list[list[Cell]], found: list[Dating], reading: Reading, notes: list[str]
) -> list[Block]:
    """Sort out several columns of dates: spellings of one, a release's, or each series' own."""
    chosen = next((own for own in found if reading.is_dates(own.heading)), None)
    main, every = chosen or found[0], set(range(len(rows[0])))
    others = [
        own
        for own in found
        if own is not main
        and own.score >= 1
        and (
            own.written
            or own.heading == main.heading
            or _DATED.search(own.heading)
            or OBSERVED.fullmatch(own.heading)
        )
    ]
    if _FISCAL.search(main.heading):
        notes.append(
            Assumed(f"{main.heading!r} is read as the calendar's; if it is not, give the dates")
        )
    if re.search("releas|real.?time|vintage", main.heading, re.I) and not chosen:
        notes.append(
            Assumed(f"dated by {main.heading!r}, for want of the periods that were observed")
        )
    if not others:
        return [Block(main.at, sorted(every))]
    periods = {own.at: _periods(rows, own.at, reading) for own in [main, *others]}
    same = [
        main,
        *(
            own
            for own in others
            if not own.is_release and _agree(periods[main.at], periods[own.at])
        ),
    ]
    counts = {own: periods[own.at].nunique() for own in same}
    main, others = (
        chosen or max(same, key=counts.__getitem__),
        [own for own in others if own not in same],
    )
    rivals = [own for own in others if not (chosen or own.is_release)]

    numeric = {
        j for j in every - periods.keys() if any(is_number(row[j]) for row in rows[:_SAMPLE])
    }
    peers = [own for own in rivals if _is_like(own, main, rows)]
    for twins in ([own for own in same if counts[own] == counts[main]], [main]):
        kept = sorted(every - {own.at for own in same if own not in twins})
        if len(owners := sorted(own.at for own in twins + peers)) > 1 and (
            split := _split(owners, numeric, kept)
        ):
            notes += [
                "each series goes by the dates beside it; dates= (--dates) names one column for all"
            ] * bool(peers)
            return split
    if again := [own for own in same if own is not main]:
        notes.append(
            f"left out, as the dates again: {listing(own.heading or 'a column' for own in again)}"
        )
    observed = _observed([main, *(own for own in rivals if own.written == main.written)])
    labels = {
        own.at
        for own in [main, *others]
        if own.written or own.is_release or OBSERVED.fullmatch(own.heading)
    }
    if (labels := labels - {observed.at}) and not chosen:
        words = f"dated by {observed.heading!r}; dates= (--dates) names another column"
        notes.append(Assumed(words) if rivals else words)
    return [Block(observed.at, sorted(every - {own.at for own in again}), frozenset(labels))]


def _observed(rivals: list[Dating]) -> Dating:
    """Return, of some columns that disagree, the one that is headed as the observations' dates."""
    claims = ([own for own in rivals if form.fullmatch(own.heading)] for form in _CLAIMS)
    plain = next(filter(None, claims), rivals)
    if len(plain) != 1:
        raise DataError(
            f"It has different dates under {listing(repr(own.heading) for own in rivals)}. "
            "Name the column of "
            "the periods that were observed, with dates= (--dates)."
        )
    return plain[0]


def _is_like(own: Dating, main: Dating, rows: list[list[Cell]]) -> bool:
    """Return whether a column is headed as the main one is, or after a series beside it, or not at all."""
    words, mains = (set(re.findall(r"[^\W\d_]+", each.heading.lower())) for each in (own, main))
    beside = " ".join(
        text_of(cell) for row in rows[:30] for cell in row[max(own.at - 1, 0) : own.at + 2 : 2]
    )
    plain = all(DATE_HEADING.fullmatch(word) for word in words)
    named = bool(
        DATE_HEADING.fullmatch(own.heading)
        and words & set(re.findall(r"[^\W\d_]+", beside.lower()))
    )
    return words == mains or plain or named


def _split(dates: list[int], numeric: set[int], every: list[int]) -> list[Block]:
    """Return a block for each column of dates, if numbers follow each, or come before each."""
    for side in ("right", "left"):
        owners = np.clip(np.searchsorted(dates, every, side) - (side == "right"), 0, len(dates) - 1)
        found = [
            Block(at, [j for j, owner in zip(every, owners, strict=True) if owner == i])
            for i, at in enumerate(dates)
        ]
        if all(
            any((j > own.at) == (side == "right") for j in set(own.columns) & numeric)
            for own in found
        ):
            return found
    return []


def _periods(rows: list[list[Cell]], at: int, reading: Reading) -> pd.Series:
    """Return a column's periods by row; none, if they are not clear."""
    stamps = {
        i: own for i, row in enumerate(rows) if (own := stamp(row[at])) and own.kind != "summary"
    }
    try:
        found = max(read_dates(list(stamps.values()), reading.day_first).values(), key=len)
    except (DataError, ValueError):
        return pd.Series([], dtype="period[D]")
    return found.set_axis(np.array(list(stamps))[found.index])


def _agree(first: pd.Series, second: pd.Series) -> bool:
    """Return whether two columns' periods overlap in every row."""
    if first.empty or not first.index.equals(second.index):
        return False
    return bool(
        (
            (first.dt.start_time <= second.dt.end_time)
            & (second.dt.start_time <= first.dt.end_time)
        ).all()
    )
