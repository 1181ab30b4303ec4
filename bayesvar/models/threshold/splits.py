"""Regressions on every way of cutting sorted rows, from cumulative cross-products.

Matrices lead and candidates trail, as ``(size, size, ...)``: with thousands of small matrices,
eliminating one pivot from all at once is several times faster than factorising each.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_CHUNK = 4096  # candidates eliminated together, which keeps them in the cache

# (cross-products (size, size, N)) -> a score (..., N) that adds up over regimes
Score = Callable[[NDArray], NDArray]


def cumulative(rows: NDArray) -> NDArray:
    """Return ``(size, size, ..., n + 1)``: running cross-products of ``rows (size, ..., n)``."""
    totals = np.zeros((len(rows), *rows.shape[:-1], rows.shape[-1] + 1))
    for j, column in enumerate(rows):
        np.cumsum(rows[j:] * column, axis=-1, out=totals[j:, j, ..., 1:])
    return totals  # only the lower triangle is filled, and only it is ever read


def eliminate(moments: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Regress out the first ``count`` columns in place; return the pivots and what is left.

    A column that adds nothing to those before it is skipped, as a generalised inverse would.
    """
    index = np.arange(count)
    floors = 1e-10 * moments[index, index] + 1e-300
    for j in index:
        column = moments[j + 1 :, j]
        ratios = column / np.where(moments[j, j] > floors[j], moments[j, j], np.inf)
        for i in range(len(column)):
            moments[j + 1 + i :, j + 1 + i] -= ratios[i:] * column[i]
    return moments[index, index], moments[count:, count:]


def log_determinant(squares: NDArray) -> NDArray:
    """Return the log determinants of ``(m, m, ...)``, or infinity for a perfect fit."""
    pivots = eliminate(squares.copy(), len(squares))[0]
    return np.where((pivots > 1e-9).all(0), np.log(np.maximum(pivots, 1e-9)).sum(0), np.inf)


def fewest_rows(count: int, trim: float, least: int) -> int:
    """Return the smallest regime that trimming allows."""
    return max(int(trim * count + 1e-9), least)


class Candidates(NamedTuple):
    """Every allowed delay and set of thresholds."""

    delays: NDArray  # (N,)
    thresholds: NDArray  # (N, regimes - 1): the largest value in the regime below
    scores: NDArray  # (..., N)


def search(
    rows: NDArray,
    values: NDArray,
    groups: Sequence[NDArray],
    regimes: int,
    trim: float,
    least: int,
    score: Score,
) -> Candidates:
    """Score each way of cutting ``rows (size, n)`` by one of ``values (delays, n)``.

    ``groups`` mark sets of rows that share the thresholds but have their own parameters.
    """
    (used,) = np.nonzero(np.any(groups, axis=0))
    if regimes == 1:
        total = sum(score((rows[:, group] @ rows[:, group].T)[..., None]) for group in groups)
        return Candidates(np.ones(1, int), np.zeros((1, 0)), np.asarray(total))
    order = used[np.argsort(values[:, used], axis=1, kind="stable")]
    ordered, n = np.take_along_axis(values, order, axis=1), len(used)
    sums = [cumulative(rows[:, order] * group[order]) for group in groups]
    counts = np.array([total[0, 0] for total in sums])  # the first column is the constant
    fewest = np.array([fewest_rows(group.sum(), trim, least) for group in groups])[:, None, None]

    # A cut can fall only between different values, so that ties stay together.
    allowed = np.pad(np.diff(ordered, axis=1) > 0, ((0, 0), (1, 1)))
    allowed &= ((counts >= fewest) & (counts[..., -1:] - counts >= fewest)).all(0)
    delay, cut = np.nonzero(allowed)
    places = delay * (n + 1) + cut
    flat = [total.reshape(len(rows), len(rows), -1) for total in sums]

    def between(start: NDArray, end: NDArray) -> NDArray:
        chunks = [slice(i, i + _CHUNK) for i in range(0, max(len(end), 1), _CHUNK)]
        parts = [sum(score(t.take(end[c], 2) - t.take(start[c], 2)) for t in flat) for c in chunks]
        return np.concatenate(parts, axis=-1)

    outer = between(np.append(places - cut, places), np.append(places, places - cut + n))
    low, high = np.split(outer, 2, axis=-1)
    thresholds = ordered[delay, cut - 1]
    if regimes == 2:
        return Candidates(delay + 1, thresholds[:, None], low + high)
    sizes = counts[:, delay, cut]
    first, second = np.nonzero(
        (delay[:, None] == delay) & (sizes[:, None] - sizes[..., None] >= fewest).all(0)
    )
    scores = low[..., first] + between(places[first], places[second]) + high[..., second]
    return Candidates(
        delay[first] + 1, np.column_stack([thresholds[first], thresholds[second]]), scores
    )
