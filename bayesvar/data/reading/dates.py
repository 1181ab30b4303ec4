"""Dates as publishers write them. A cell may be ambiguous; its column usually is not."""

import datetime
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.periods import from_timestamps
from bayesvar.data.reading.cells import Cell
from bayesvar.errors import DataError

# Whole names in English, German, French, Spanish, Italian, Portuguese and Dutch; any clear start will do.
_NAMES = """january januar jänner janvier enero gennaio janeiro januari
february februar février fevrier febrero febbraio fevereiro februari
march märz maerz mrz mars marzo março maart mrt
april avril abril aprile
may mai mayo maggio maio mei
june juni juin junio giugno junho
july juli juillet julio luglio julho
august août aout agosto augustus
september septembre septiembre settembre setembro
october oktober octobre octubre ottobre outubro
november novembre noviembre novembro
december dezember décembre decembre diciembre dicembre dezembro"""
MONTHS = {
    name[:length]: month
    for month, line in enumerate(_NAMES.splitlines(), 1)
    for name in line.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}

_Y4, _Y, _GAP = r"(?P<y>[12]\d{3})", r"'?(?P<y>[12]\d{3}|\d\d)", r"[-\s:./_,]*"
_N, _D, _WORD = r"(?P<n>\d\d?)", r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<n>[^\W\d_]{3,10})"
_FORMS = [
    (kind, re.compile(pattern))
    for kind, pattern in [
        ("day", rf"{_Y4}[-/.年]\s?{_N}[-/.月]\s?{_D}[.日]?"),
        ("quarter", rf"{_Y}{_GAP}(?:q|qtr|quarter|t|k|kw){_GAP}0?(?P<n>[1-4])"),
        ("quarter", rf"(?:q|qtr|quarter|t){_GAP}(?P<n>[1-4]){_GAP}{_Y}"),
        ("quarter", rf"(?P<n>[1-4])(?:st|nd|rd|th|\.)?\s?(?:q|t|qtr|quarter|quartal|vj){_GAP}{_Y}"),
        ("quarter", rf"{_Y4}{_GAP}(?P<n>[1-4])q"),
        ("quarter", rf"{_Y4}{_GAP}(?P<n>iv|i{{1,3}})"),
        ("month", rf"{_Y4}{_GAP}m{_N}"),
        ("month", rf"{_Y4}年{_N}月"),
        ("month", rf"{_N}[-/.]{_Y4}"),
        ("part", rf"{_Y4}[-/:\s]{_N}(?::00)?"),
        ("dotted", rf"(?P<d>\d\d?)\.\s?{_N}\.\s?{_Y}"),
        ("slashed", rf"(?P<d>\d\d?)[-/]{_N}[-/]{_Y}"),
        ("month", rf"{_WORD}{_GAP}{_Y}"),
        ("month", rf"{_Y4}{_GAP}{_WORD}\.?"),
        ("day", rf"{_Y4}{_GAP}{_WORD}{_GAP}{_D}"),
        ("day", rf"{_D}{_GAP}{_WORD}{_GAP}{_Y}"),
        ("day", rf"{_WORD}{_GAP}{_D}[-\s,/]+{_Y}"),
        ("year", rf"{_Y4}(?: \[yr\d{{4}}\]|-?a1?)|yr(?P<z>\d{{4}})"),
    ]
]
_NOISE = re.compile(
    r"^'|^(?:mon|tues|wednes|thurs|fri|satur|sun)day,?\s+|\s*(?:\*+|\([a-z]\)|\[\w\])$|(?<=\d)\s+[pre]$"
    r"|(?<=\d)[t\s]\s?\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s?(?:[ap]m)?\s?(?:z|utc|[-+]\d\d:?\d\d)?$"
)
_EXCEL_EPOCH = np.datetime64("1899-12-30")


class Stamp(NamedTuple):
    """What one cell says by itself."""

    kind: str
    year: float  # below 100 if the century is not written; the whole of a bare "number"
    part: int = 1
    day: int = 1


def stamp(cell: Cell) -> Stamp | None:
    """Return what a cell could mean as a date, if anything."""
    if isinstance(cell, float):
        return Stamp("number", cell) if 0 <= cell < 1e8 else None
    text = _NOISE.sub("", cell.lower()) if len(cell) < 50 else ""
    if re.fullmatch(r"\d{1,8}([.,]\d+)?", text, re.ASCII) and not re.fullmatch(
        r"0\d\.\d{4}|1[0-2]\.(19|20)\d\d", text
    ):
        return Stamp("number", float(text.replace(",", ".")))
    for kind, form in _FORMS:
        if match := form.fullmatch(text):
            found = match.groupdict()
            part = found.get("n") or "1"
            number = int(part) if part.isdecimal() else _ROMAN.get(part) or MONTHS.get(part)
            if number:
                return Stamp(kind, int(found["y"] or found["z"]), number, int(found.get("d") or 1))
    return None


class DateError(DataError):
    """A cell that is no date; the caller knows where it stands in the file."""

    def __init__(self, place: int) -> None:
        super().__init__(place)
        self.place = place


def read_dates(
    stamps: Sequence[Stamp], day_first: bool | None = None, frequency: str | None = None
) -> dict[str, pd.Series]:
    """Return, for each frequency that occurs, its cells' periods by their place among the stamps."""
    by_kind = defaultdict(list)
    for place, own in enumerate(stamps):
        by_kind[own.kind].append((place, *own[1:]))
    groups = defaultdict(list)
    for kind, entries in by_kind.items():
        places, years, parts, days = np.array(entries).T
        if kind == "number":
            kind, years, parts, days = _of_numbers(years)
        else:
            years = _with_century(years)
        if kind in ("slashed", "dotted"):
            if not _is_day_first(days, parts, years, day_first, kind):
                days, parts = parts, days
            kind = "day"
        elif kind == "part":
            kind = "quarter" if _are_quarters(years, parts, frequency) else "month"
        months = 3 * parts - 2 if kind == "quarter" else parts
        table = pd.DataFrame({"year": years, "month": months, "day": days}, places.astype(int))
        dates = pd.to_datetime(table, errors="coerce").where((months <= 12) & (days <= 31))
        if dates.hasnans:
            raise DateError(dates.isna().idxmax())
        groups[kind].append(dates)

    found: dict[str, list[pd.Series]] = defaultdict(list)
    for kind, pieces in groups.items():
        dates = pd.concat(pieces)
        periods = _periods(kind, pd.DatetimeIndex(dates))
        found[periods.freqstr[0]].append(pd.Series(periods, dates.index))
    return {name: pd.concat(pieces).sort_index() for name, pieces in found.items()}


def _periods(kind: str, dates: pd.DatetimeIndex) -> pd.PeriodIndex:
    distinct = dates.unique()
    if kind in ("year", "quarter") or (kind == "month" and len(distinct) < 3):
        return dates.to_period(kind[0].upper())
    periods = from_timestamps(dates)
    if periods.freqstr.startswith("W"):
        regular = distinct.dayofweek.nunique() == 1
    else:
        days = distinct.day
        regular = days.max() <= 7 or days.min() >= 24 or np.ptp(days) <= 4
    if regular and periods.nunique() == len(distinct):
        return periods
    return dates.to_period(kind[0].upper())


def _with_century(years: NDArray) -> NDArray:
    """Complete two-digit years, so that they run on without a jump and end near the present."""
    short, latest = years < 100, datetime.date.today().year + 10
    if not short.any():
        return years
    steps = (np.diff(years[short]) + 50) % 100 - 50
    if np.abs(steps).max(initial=0) > 5:  # not in order, so each must stand alone
        return np.where(short, latest - (latest - years) % 100, years)
    running, years = years[short][0] + np.append(0, np.cumsum(steps)), years.copy()
    years[short] = running + 100 * ((latest - running.max()) // 100)
    return years


def _is_day_first(
    first: NDArray, second: NDArray, years: NDArray, given: bool | None, kind: str
) -> bool:
    if given is not None:
        return given
    if first.max() > 12 or second.max() > 12:
        return (first > 12).sum() >= (second > 12).sum()
    if kind == "dotted" or (first == second).all():
        return True
    # Read the other way, the first of each month would be twelve days in each January.
    if np.ptp(years) > 0 and (np.ptp(first) == 0) != (np.ptp(second) == 0):
        return np.ptp(first) == 0
    i = np.argmax(first != second)
    raise DataError(
        f"The date {first[i]:.0f}/{second[i]:.0f}/{years[i]:.0f} could have its day or its month first. "
        "Say which, with day_first=True or False (--day-first or --month-first)."
    )


def _are_quarters(years: NDArray, parts: NDArray, frequency: str | None) -> bool:
    """Tell whether the second number of 1960:1 counts quarters or months."""
    if parts.max() > 4 or parts.max() < 3 or len(set(parts)) < 3:
        return False
    if np.ptp(years) > 0 or frequency in ("Q", "M"):
        return np.ptp(years) > 0 or frequency == "Q"
    raise DataError(
        f"The dates from {years[0]:.0f}:{parts[0]:.0f} could be quarters or months. Say which, with "
        "frequency='Q' or 'M' (--frequency)."
    )


def _of_numbers(numbers: NDArray) -> tuple[str, NDArray, NDArray, NDArray]:
    """Read 1960, 1960.25, 1960.1, 1960.01, 19601, 196001, 19600131, or Excel's count of days."""
    ones, whole = np.ones(len(numbers)), np.floor(numbers + 1e-3)
    fraction, low, high = numbers - whole, numbers.min(), numbers.max()
    if low >= 1000 and high < 2300:
        if np.abs(fraction).max() < 1e-9:
            return "year", whole, ones, ones
        for kind, scale, shift, most, slack in [
            ("quarter", 4, 1, 4, 1e-6),
            ("quarter", 10, 0, 4, 1e-6),
            ("month", 100, 0, 12, 1e-6),
            ("month", 12, 1, 12, 0.07),  # twelfths are rounded, often to two places
            ("quarter", 4, 0.5, 4, 0.03),  # the middle of each period
            ("month", 12, 0.5, 12, 0.07),
        ]:
            parts = np.round(exact := fraction * scale + shift)
            if np.abs(exact - parts).max() < slack and parts.min() >= 1 and parts.max() <= most:
                return kind, whole, parts, ones
        raise DateError(0)
    if low >= 1e7:
        return "day", whole // 10_000, whole // 100 % 100, whole % 100
    if low >= 1e5:
        return "part", whole // 100, whole % 100, ones
    if low >= 1e4 and high < 23_000 and set(whole % 10) == {1, 2, 3, 4}:
        return "quarter", whole // 10, whole % 10, ones
    if low < 1 or high > 80_000:
        raise DateError(int(np.argmax(numbers)))
    dates = pd.DatetimeIndex(_EXCEL_EPOCH + whole.astype("timedelta64[D]"))
    return "day", *(np.asarray(field, float) for field in (dates.year, dates.month, dates.day))  # type: ignore[return-value]
