"""Dates: turning an index into regular periods, and finding periods in it."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.errors import DataError, ModelError, listing

FREQUENCIES = {"D": "daily", "W": "weekly", "M": "monthly", "Q": "quarterly", "Y": "annual"}
_UNDATED = "If the rows are not evenly dated, number them with data.reset_index(drop=True)."


def as_periods(index: pd.Index) -> pd.Index:
    """Return a ``PeriodIndex``, or an integer index, with the same entries in the same order."""
    if isinstance(index, pd.MultiIndex):
        raise DataError("The index has several levels. Index the rows by their dates alone.")
    if index.hasnans:
        raise DataError(f"Row {int(np.argmax(index.isna())) + 1} has no date. Give it one.")
    if isinstance(index, pd.PeriodIndex):
        return index
    if pd.api.types.is_integer_dtype(index):
        return index.astype("int64")
    if pd.api.types.is_float_dtype(index) and (index % 1 == 0).all():
        return index.astype("int64")
    if not isinstance(index, pd.DatetimeIndex):
        index = _parse(index)
    return index if isinstance(index, pd.PeriodIndex) else from_timestamps(index)


def _parse(index: pd.Index) -> pd.Index:
    """Read text such as 1960Q1, 1960-01 or 1960-01-01; no day-or-month guess is made."""
    texts = [str(entry).strip() for entry in index]
    for pattern, frequency in ((r"\d{4}", "Y"), (r"\d{4}-?[Qq][1-4]", "Q"), (r"\d{4}-\d\d", "M")):
        if all(re.fullmatch(pattern, text) for text in texts):
            try:
                return pd.PeriodIndex(texts, freq=frequency, name=index.name)
            except ValueError:
                break
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    if dates.hasnans or pd.api.types.is_float_dtype(index):
        raise DataError(
            f"Cannot read {texts[int(np.argmax(dates.isna()))]!r} in the index as a date. Write "
            f"dates as 1960Q1, 1960-01 or 1960-01-31, or use a PeriodIndex. {_UNDATED}"
        )
    return dates.rename(index.name)


def from_timestamps(index: pd.DatetimeIndex) -> pd.PeriodIndex:
    """Choose the frequency from the usual distance between dates."""
    index = index.tz_localize(None)
    distinct = index.unique().sort_values()
    days = np.median(np.diff(distinct) / np.timedelta64(1, "D")) if len(distinct) > 1 else 1
    weekly = f"W-{distinct[0].day_name()[:3].upper()}" if len(distinct) else "W"
    for least, frequency in ((300, "Y"), (75, "Q"), (25, "M"), (6, weekly)):
        if days >= least:
            return index.to_period(frequency)
    return index.to_period("D")


def ordinals(index: pd.Index) -> NDArray:
    """Return integers that rise by one from each period to the next."""
    return index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy()


def check_regular(index: pd.Index) -> None:
    """Refuse a sorted index with a repeat or a gap, since lags would then be wrong."""
    if index.has_duplicates:
        repeated = listing(index[index.duplicated()].unique())
        raise DataError(f"The dates repeat at {repeated}. Keep one row a period. {_UNDATED}")
    (gaps,) = np.nonzero(np.diff(ordinals(index)) > 1)
    if len(gaps):
        before, after = index[gaps[0]], index[gaps[0] + 1]
        raise DataError(
            f"The dates have a gap: {before + 1} is missing between {before} and {after}. Add the "
            f"absent periods as rows of NaN (data.reindex). {_UNDATED}"
        )


def following(index: pd.Index, count: int) -> pd.Index:
    """Return the ``count`` periods after the last one."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=count, name="time")
    return pd.Index(index[-1] + 1 + np.arange(count), name="time")


def _reach(index: pd.Index, text: str, option: str) -> tuple[NDArray, NDArray]:
    """Mark the entries that do not end before a period, and those that do not begin after it."""
    try:
        if not isinstance(index, pd.PeriodIndex):
            return index >= int(text), index <= int(text)
        period, (unit, _, anchor) = pd.Period(text), index.freqstr.partition("-")
        # In fiscal data, a quarter or a year is the index's own and not the calendar's.
        if (unit + period.freqstr[0]) in ("QQ", "QY", "YY"):
            period = pd.Period(text, f"{period.freqstr[0]}-{anchor}")
        return index.end_time >= period.start_time, index.start_time <= period.end_time
    except (ValueError, AttributeError, TypeError):
        raise ModelError(
            f"{option} has {text!r}, which is not a period of these data. "
            f"Write each period as the index does, such as {str(index[-1])!r}."
        ) from None


def between(index: pd.Index, first: object, last: object, option: str) -> NDArray:
    """Mark the entries from one period to another, both included; ``None`` leaves an end open."""
    inside = np.ones(len(index), dtype=bool)
    for side, bound in enumerate((first, last)):
        if bound is not None:
            inside &= _reach(index, str(bound), option)[side]
    return inside


def _in_order(index: pd.Index, first: str, last: str) -> bool:
    if isinstance(index, pd.PeriodIndex):
        return pd.Period(first).start_time <= pd.Period(last).end_time
    return int(first) <= int(last)


def matching(index: pd.Index, periods: Iterable[str], option: str) -> NDArray:
    """Mark the entries that overlap any of ``periods``: a year, say, or a span ``first..last``."""
    found = np.zeros(len(index), dtype=bool)
    for text in periods:
        first, _, last = (part.strip() for part in text.partition(".."))
        found |= between(index, first, last or first, option)
        if ".." in text and not (last and _in_order(index, first, last)):
            raise ModelError(f"{option} has {text!r}. Write a span as its first..last period.")
    return found
