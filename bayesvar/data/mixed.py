"""Slow series: columns that are seen once every few rows, as a weighted sum of a hidden path.

A figure stands in the last row of its span. One cell of the span, its *pivot*, is in no other figure,
so setting that cell meets the figure and disturbs none of the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.periods import FREQUENCIES, ordinals
from bayesvar.errors import DataError, ModelError, one_of, suggest

RULES = ("growth", "mean", "sum", "last")
SPANS = {"M": {"Q": 3, "Y": 12}, "Q": {"Y": 4}}  # the rows of a table in each slower period

# The weight that holds a figure while its cells are drawn, beside about one for a shock. It leaves errors
# of about its inverse, and a larger one would lose as much to rounding.
STIFFNESS = 1e8


@dataclass(frozen=True)
class Slow:
    """How a column's figures follow from its path."""

    rule: str
    span: int
    phase: int = -1  # the remainder by the span of a last row's ordinal; this one is the calendar's

    @property
    def weights(self) -> NDArray:
        """A figure's weights on its own row, on the one before, and so on."""
        ones = np.ones(self.span)
        # The growth of a mean level is close to this triangle (Mariano and Murasawa 2003).
        triangle = np.convolve(ones, ones) / self.span
        by_rule = {"growth": triangle, "mean": ones / self.span, "sum": ones, "last": ones[:1]}
        return by_rule[self.rule]

    @property
    def reach(self) -> int:
        """How many rows before its own a figure takes in."""
        return len(self.weights) - 1

    @property
    def pivot(self) -> int:
        """How many rows before a figure its pivot is."""
        return min(self.span - 1, self.reach)

    def ends(self, index: pd.Index) -> NDArray:
        """Mark the rows in which a span ends."""
        return (ordinals(index) - self.phase) % self.span == 0

    def of(self, path: NDArray) -> NDArray:
        """Return the figure that would end in each row of ``path (..., T)``; NaN in the first few."""
        padded = np.pad(
            path, [(0, 0)] * (path.ndim - 1) + [(self.reach, 0)], constant_values=np.nan
        )
        length = path.shape[-1]
        return np.sum(
            [w * padded[..., self.reach - j :][..., :length] for j, w in enumerate(self.weights)], 0
        )

    def meet(self, path: NDArray, rows: NDArray, figures: NDArray) -> None:
        """Set the pivots of ``path (..., T)`` in place, so that it has these figures in these rows."""
        now = path[..., rows[:, None] - np.arange(self.reach + 1)] @ self.weights
        path[..., rows - self.pivot] += (figures - now) / self.weights[self.pivot]

    def sums(self, rows: NDArray, column: int, shape: tuple[int, ...]) -> NDArray:
        """Return ``(c, T, m)``: the weights that the figures in some rows have on a table's cells."""
        sums = np.zeros((len(rows), *shape))
        sums[np.arange(len(rows))[:, None], rows[:, None] - np.arange(self.reach + 1), column] = (
            self.weights
        )
        return sums

    def rows_of(self, figures: NDArray) -> NDArray:
        """Return the rows of the figures that take in nothing from before the first row."""
        return self.reach + np.flatnonzero(~np.isnan(figures[self.reach :]))

    def guess(self, figures: NDArray, fallback: float) -> NDArray:
        """Return a smooth path that meets ``figures (T,)``, or stays at ``fallback`` if there are none."""
        (seen,) = np.nonzero(~np.isnan(figures))
        if not len(seen):
            return np.full(len(figures), fallback)
        levels = figures[seen] / self.weights.sum()
        path, rows = (
            np.interp(np.arange(len(figures)), seen - self.reach / 2, levels),
            self.rows_of(figures),
        )
        self.meet(path, rows, figures[rows])
        return path

    def frequency(self, index: pd.Index) -> str | None:
        """Return the letter of the spans' frequency, if they have one."""
        return next((code for code, span in slower(index).items() if span == self.span), None)

    def dated(self, table: pd.DataFrame) -> pd.DataFrame:
        """Date figures by their spans, where those are quarters or years."""
        code = self.frequency(table.index)
        return table.set_axis(spans_of(table.index, code)) if code else table

    def words(self, index: pd.Index) -> str:
        """Say how often there is a figure."""
        return FREQUENCIES[code] if (code := self.frequency(index)) else f"every {self.span} rows"


PLAIN = Slow("last", 1)  # a series that is not slow


def longest_reach(slow: Mapping[Any, Slow], lags: int) -> int:
    """Return how far back a VAR's row, or a figure, reaches."""
    return max([lags, *(own.reach for own in slow.values())])


def slower(index: pd.Index) -> dict[str, int]:
    """Return the slower frequencies whose periods are whole runs of an index's, with their spans."""
    code = index.freqstr.partition("-")[0] if isinstance(index, pd.PeriodIndex) else ""
    return SPANS.get(code, {})


def published(values: NDArray, slow: Mapping[int, Slow]) -> NDArray:
    """Return ``values (..., T, m)`` with each slow column as the figure that would end in each row."""
    values = values.copy()
    for column, own in slow.items():
        values[..., column] = own.of(values[..., column])
    return values


def checked_rules(given: Any, option: str = "low_frequency") -> tuple[tuple[str, str], ...]:
    """Return an option as pairs of a column and its rule."""
    try:
        rules = dict(given or ())
    except (TypeError, ValueError):
        raise ModelError(
            f"{option} must give each column's rule, such as {{'gdp': 'growth'}}, not {given!r}."
        ) from None
    return tuple((str(name), one_of(f"{option} rule", r, RULES)) for name, r in rules.items())


def find_slow(table: pd.DataFrame, rules: tuple[tuple[str, str], ...]) -> dict[str, Slow]:
    """Tell each slow column's span from where its figures stand."""
    found, index = {}, table.index
    for name, rule in rules:
        if name not in table:
            raise DataError(f"low_frequency: there is no variable {name!r}. {suggest(name, table)}")
        seen = ordinals(index)[table[name].notna().to_numpy()]
        if len(seen) < 6:
            raise DataError(
                f"low_frequency: {name!r} has {len(seen)} figures, and at least 6 are needed. Use a "
                "longer sample, or leave it out."
            )
        span = int(np.quantile(np.diff(seen), 0.25, method="lower"))
        if span == 1:
            row = index[np.isin(ordinals(index), seen[1:][np.diff(seen) == 1])][0]
            raise DataError(
                f"low_frequency: {name!r} has values in both {row - 1} and {row}. Put each figure in the "
                "last row of its span, with NaN between, as read_table(..., mixed=True) does."
            )
        phase = -1 if slower(index) else int(np.bincount(seen % span).argmax())
        found[name] = Slow(rule, span, phase)
        require_in_place(table[name], found[name], "low_frequency")
    return found


def require_in_place(column: pd.Series, slow: Slow, option: str) -> None:
    """Refuse a figure that is not in the last row of a span."""
    for period in column.index[column.notna() & ~slow.ends(column.index)]:
        end = period + int((slow.phase - ordinals(pd.Index([period]))[0]) % slow.span)
        raise DataError(
            f"{option}: {column.name!r} has a figure in {period}, but that span of {slow.span} rows ends "
            f"in {end}. Put each figure in the last row of its span, with NaN between, as "
            "read_table(..., mixed=True) does."
        )


def evident_frequency(column: pd.Series) -> str | None:
    """Return the slower frequency in whose last rows alone a column has values, if there is one."""
    seen = column.notna().to_numpy()
    for code, span in reversed(slower(column.index).items()):
        if seen.sum() > 2 and not (seen & ~Slow("last", span).ends(column.index)).any():
            return code
    return None


def in_last_rows(table: pd.DataFrame, like: Any) -> pd.DataFrame:
    """Date a slower table by the last of each period's periods of frequency ``like``."""
    return table.set_axis(table.index.asfreq(like, "end"))


def springs(unknown: NDArray, tied: NDArray, slow: Mapping[int, Slow], lags: int) -> NDArray:
    """Return the precision that holds the figures which are ``tied (T, m)``, among ``unknown`` cells.

    Each cell, in time order, has its entry with itself, with the cell before, and so on, as far back as
    any cell shares a figure or one of a VAR's rows.
    """
    rows, places = np.nonzero(unknown)[0], np.cumsum(unknown).reshape(unknown.shape) - 1
    reach = np.arange(len(rows)) - np.searchsorted(rows, rows - longest_reach(slow, lags))
    band = np.zeros((len(rows), reach.max(initial=0) + 1))
    for column, own in slow.items():
        cells = places[np.flatnonzero(tied[:, column])[:, None] - np.arange(own.reach + 1), column]
        later, earlier = np.triu_indices(own.reach + 1)
        products = STIFFNESS * own.weights[later] * own.weights[earlier]
        entries = cells[:, later], cells[:, later] - cells[:, earlier]
        np.add.at(band, entries, np.broadcast_to(products, entries[0].shape))
    return band


def spans_of(index: pd.Index, code: str) -> pd.Index:
    """Return the slower periods that end in some rows; fiscal quarters make fiscal years."""
    return index.asfreq(f"{code}-{index.freqstr.partition('-')[2] or 'DEC'}")
