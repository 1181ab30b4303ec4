"""The threshold search done the slow way: least squares afresh at every point of the grid."""

import itertools

import numpy as np


def regression(data, lags, max_delay, transition):
    """Return regressors, responses and the transition variable at each delay."""
    skip = max(lags, max_delay)
    regressors = np.column_stack(
        [np.ones(len(data)), *(data.shift(lag) for lag in range(1, lags + 1))]
    )
    values = np.array([data[transition].shift(delay) for delay in range(1, max_delay + 1)])
    return regressors[skip:], data.to_numpy()[skip:], values[:, skip:]


def squares(regressors, responses):
    errors = responses - regressors @ np.linalg.lstsq(regressors, responses)[0]
    return errors.T @ errors


def points(values, sides, regimes, trim, least):
    """Yield each allowed delay and thresholds, with the rows of every regime."""
    for delay, series in enumerate(values, 1):
        for levels in itertools.combinations(np.unique(series[np.any(sides, axis=0)]), regimes - 1):
            classes = np.searchsorted(levels, series)
            masks = [(side & (classes == r), side) for side in sides for r in range(regimes)]
            if all(mask.sum() >= max(int(trim * side.sum()), least) for mask, side in masks):
                yield delay, levels, [mask for mask, _ in masks]


def break_rows(n, regimes, break_trim, least):
    fewest = max(int(break_trim * n), regimes * least)
    return range(fewest, n - fewest + 1)


def search(regressors, responses, values, regimes=2, trim=0.1, break_trim=None, same=False):
    """Return the best criterion, break row, delays and thresholds."""
    n, least = len(responses), regressors.shape[1] + responses.shape[1] + 1

    def best(sides):
        scored = [
            (sum(squares(regressors[rows], responses[rows]) for rows in masks), delay, levels)
            for delay, levels, masks in points(values, sides, regimes, trim, least)
        ]
        return min(scored, key=lambda item: np.linalg.det(item[0]), default=None)

    found = []
    for row in [n] if break_trim is None else break_rows(n, regimes, break_trim, least):
        sides = [np.arange(n) < row, np.arange(n) >= row][: 1 + (row < n)]
        parts = [best(sides)] if same else [best([side]) for side in sides]
        if None not in parts:
            total, delays, levels = zip(*parts, strict=True)
            found.append((np.linalg.slogdet(sum(total) / n)[1], row, delays, levels))
    return min(found)
