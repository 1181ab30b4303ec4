"""What was known at each origin. Everything that a model sees in a backtest passes through here."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesvar.data import columns
from bayesvar.data.periods import ordinals
from bayesvar.errors import DataError, suggest


@dataclass(frozen=True, eq=False)
class Information:
    """The final data, and how they came to be published."""

    data: pd.DataFrame
    lags: Mapping[str, int]  # periods until a column is published
    vintages: Mapping[str, pd.DataFrame]  # by period and by the row in which each came out
    window: int | None

    def at(self, row: int) -> pd.DataFrame:
        """Return the table that could be fitted at the end of a period."""
        known = self.data.iloc[: row + 1].copy()
        for name, table in self.vintages.items():
            published = table.loc[:, table.columns <= row]
            if published.columns.empty:
                raise DataError(
                    f"No vintage of {name!r} had come out by {known.index[-1]}. Use a later start."
                )
            known[name] = published.iloc[: row + 1, -1]
        for name, lag in self.lags.items():
            known[name] = known[name].where(np.arange(row + 1) <= row - lag)
        return known.iloc[-self.window :] if self.window else known

    @cached_property
    def first_releases(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Each value as it could first be seen, and the row in which that was."""
        values, rows = self.data.copy(), np.arange(len(self.data), dtype=float)
        released = pd.DataFrame({n: rows + self.lags.get(n, 0) for n in values}, values.index)
        for name, table in self.vintages.items():
            dates = table.columns.to_numpy()
            # A vintage counts until the next one, so it may predate the end of a publication lag.
            current = np.append(dates[1:], np.inf) > released[name].to_numpy()[:, None]
            seen = table.notna().to_numpy() & current
            first, ever = seen.argmax(1), seen.any(1)
            values[name] = np.where(ever, table.to_numpy()[np.arange(len(rows)), first], np.nan)
            released[name] = np.where(ever, np.maximum(dates[first], released[name]), np.inf)
        return values, released


def read_vintages(given: Any, data: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Take ``{column: a table with a column a vintage}`` or ``{vintage: a table like the data}``."""
    if not isinstance(given, Mapping) or not all(
        isinstance(table, pd.DataFrame) for table in given.values()
    ):
        raise DataError("vintages must map each revised column, or each date, to a DataFrame.")
    by_column: dict[str, dict[pd.Period | int, pd.Series]] = {}
    for key, table in given.items():
        table = columns.on_periods(table, data.index, f"The vintages under {key!r}")
        for name, series in table.items():
            column, label = (str(key), name) if str(key) in data else (name, key)
            date = _vintage_date(label, data)
            if column in data:
                by_column.setdefault(column, {})[date] = columns.numbers(series)
    if given and not by_column:
        raise DataError("The vintages hold none of the data's columns. Give them the same names.")
    return {name: _by_row(dated, data.index) for name, dated in by_column.items()}


def _by_row(dated: dict, index: pd.Index) -> pd.DataFrame:
    """Keep the last vintage of each period, under that period's row."""
    if isinstance(index, pd.PeriodIndex):
        order = sorted(dated, key=lambda date: date.end_time)
        places = [date.asfreq(index.freq, "end").ordinal for date in order]
    else:
        order = places = sorted(dated)
    first = ordinals(index)[0]
    return pd.DataFrame({at - first: dated[date] for at, date in zip(places, order, strict=True)})


def _vintage_date(label: object, data: pd.DataFrame) -> pd.Period | int:
    """Read a date, or a name that ends in one, as ROUTPUT65Q4 and GDPC1_20200130 do."""
    text = str(label.date() if isinstance(label, pd.Timestamp) else label)
    try:
        if not isinstance(data.index, pd.PeriodIndex):
            return int(text)
        if match := re.search(r"(\d{4}|\d\d):?([QM])(\d\d?)$", text):
            year, unit, part = int(match[1]), match[2], int(match[3])
            year += 0 if year > 99 else 1900 if year >= 60 else 2000  # none is older than 1965
            return pd.Period(f"{year}Q{part}" if unit == "Q" else f"{year}-{part:02}")
        if match := re.search(r"(?<!\d)\d{4}(-\d\d(-\d\d)?|\d{4})?$", text):
            return pd.Period(match[0])
    except ValueError:
        pass
    raise DataError(
        f"vintages: {text!r} is neither a column of the data nor a vintage's date, such as 1965Q4 "
        f"or ROUTPUT65Q4. {suggest(text, data.columns)}"
    )
