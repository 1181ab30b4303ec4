"""Tests of forecasts' accuracy that allow for serial correlation."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtr

LEAST = 8  # forecasts, below which no test means anything
_MAX_LAGS = 4


def mean_test(differences: NDArray, horizon: int, lags: int | None, sides: int) -> dict[str, float]:
    """Test for a mean of zero with Newey and West's variance; one side is that of a positive mean."""
    n, centred = len(differences), differences - differences.mean()
    if lags is None:
        lags = max(horizon - 1, int(4 * (n / 100) ** (2 / 9)))
    variance = centred @ centred + 2 * sum(
        (1 - lag / (lags + 1)) * centred[lag:] @ centred[:-lag]
        for lag in range(1, min(lags + 1, n))
    )
    statistic = differences.sum() / np.sqrt(variance) if variance > 0 else 0.0
    p_value = 2 * ndtr(-abs(statistic)) if sides == 2 else ndtr(-statistic)
    return {
        "count": n,
        "difference": differences.mean(),
        "statistic": statistic,
        "p_value": p_value,
    }


def dependence_test(called: NDArray, happened: NDArray, lags: int | None) -> dict[str, float]:
    """Test two yes-or-no series for independence, given the lags of both.

    This is Pesaran and Timmermann's (2009) dynamically augmented statistic: with two categories,
    the number of periods times a squared partial correlation. AIC chooses the lags by default.
    """
    both = np.column_stack([happened, called]).astype(float)

    def fit(order: int, first: int) -> tuple[float, float]:
        """Return the squared partial correlation and the AIC, on the periods from ``first``."""
        past = [both[first - lag : -lag] for lag in range(1, order + 1)]
        given, now = np.column_stack([np.ones(len(both) - first), *past]), both[first:]
        residuals = now - given @ np.linalg.lstsq(given, now)[0]
        (own, cross), (_, other) = residuals.T @ residuals
        share = cross**2 / (own * other) if min(own, other) > 1e-9 else 0.0
        return share, len(now) * np.log(max(own * (1 - share), 1e-9)) + 4 * order

    if lags is None:
        most = min(_MAX_LAGS, len(both) // LEAST)
        lags = min(range(1, most + 1), key=lambda order: fit(order, most)[1])
    lags = min(lags, len(both) // 4)
    statistic = (len(both) - lags) * fit(lags, lags)[0]
    return {
        "count": len(both),
        "hit_rate": float((called == happened).mean()),
        "statistic": statistic,
        "p_value": chdtrc(1, statistic),
    }
