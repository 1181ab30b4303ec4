"""Tests of forecasts' accuracy that allow for serial correlation."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, stdtr

LEAST = 8  # forecasts, below which no test means anything
_MAX_LAGS = 4
_CLEARLY = 2.33  # standard errors: the one-sided 1% point


def mean_test(differences: NDArray, overlap: int, lags: int | None, sides: int) -> dict[str, float]:
    """Test for a mean of zero as Harvey, Leybourne and Newbold (1997) do.

    The variance sums ``lags`` autocovariances: by default the ``overlap``, and more only where the
    differences clearly persist beyond it. One side is that of a positive mean.
    """
    n, centred = len(differences), differences - differences.mean()
    covariances = np.correlate(centred, centred, "full")[n - 1 :] / n
    used, degrees = min(overlap if lags is None else lags, n - 1), n - 1.0
    if lags is None and (longer := _persistence(covariances, used)) > used:
        # So long a sum is noisy, as if it came from a few independent stretches, less their mean.
        used, degrees = longer, max(n / (2 * longer + 1) - 1, 1)
    variance = covariances[0] + 2 * covariances[1 : used + 1].sum()
    if variance <= 1e-10 * covariances[0]:  # Bartlett's weights cannot give a negative sum
        weights = 1 - np.arange(1, used + 1) / (used + 1)
        variance = covariances[0] + 2 * weights @ covariances[1 : used + 1]
    factor = (n - used) * (n - used - 1) / n  # theirs, squared and times n
    statistic = differences.mean() * np.sqrt(factor / variance) if variance > 0 else 0.0
    p_value = 2 * stdtr(degrees, -abs(statistic)) if sides == 2 else stdtr(degrees, -statistic)
    return {
        "count": n,
        "difference": differences.mean(),
        "statistic": statistic,
        "p_value": p_value,
    }


def _persistence(covariances: NDArray, overlap: int) -> int:
    """Return the last lag of a run of positive autocovariances that clearly outlasts the overlap."""
    n = len(covariances)
    if (most := n // 4) <= overlap or not covariances[0] > 0:
        return overlap
    correlations = covariances / covariances[0]
    within = np.append(correlations[overlap:0:-1], correlations[: overlap + 1])
    beyond = correlations[overlap + 1 : most + 1]
    # The next lag alone shows strong persistence, and the sum of several a weak but long one.
    for width in (1, min(round(n ** (1 / 3)), len(beyond))):
        error = np.sqrt((np.convolve(within, np.ones(width)) ** 2).sum() / n)  # Bartlett's formula
        # Taking out the mean lowers every autocorrelation by about this much.
        if (beyond[:width] + max(within.sum(), 0) / n).sum() > _CLEARLY * error:
            return overlap + width + int(np.append(beyond[width:] > 0, False).argmin())
    return overlap


def dependence_test(
    called: NDArray, happened: NDArray, lags: int | None, overlap: int = 0
) -> dict[str, float]:
    """Test two yes-or-no series for independence, given the lags of both.

    This is Pesaran and Timmermann's (2009) dynamically augmented statistic: with two categories,
    the number of periods times a squared partial correlation. AIC chooses the lags by default.

    Where forecasts overlap, the latest outcomes hold news that came after a call, and given them a
    worthless call looks informed. The lags then start beyond the ``overlap``, and the statistic is
    the square of `mean_test`'s for the partial covariance.
    """
    both = np.column_stack([happened, called]).astype(float)
    skip = 0 if lags == 0 else min(overlap, len(both) // 2)

    def residuals(order: int, first: int) -> NDArray:
        """Return what ``order`` lags leave of both series, in the periods from ``first + skip``."""
        past = [both[first - lag : -lag - skip] for lag in range(1, order + 1)]
        now = both[first + skip :]
        given = np.column_stack([np.ones(len(now)), *past])
        return now - given @ np.linalg.lstsq(given, now)[0]

    def fit(left: NDArray, order: int) -> tuple[float, float]:
        """Return the squared partial correlation and the AIC."""
        (own, cross), (_, other) = left.T @ left
        share = cross**2 / (own * other) if min(own, other) > 1e-9 else 0.0
        return share, len(left) * np.log(max(own * (1 - share), 1e-9)) + 4 * order

    if lags is None:
        most = min(_MAX_LAGS, max((len(both) - skip) // LEAST, 1))
        lags = min(range(1, most + 1), key=lambda order: fit(residuals(order, most), order)[1])
    lags = min(lags, (len(both) - skip) // 4)
    left = residuals(lags, lags)
    statistic = len(left) * fit(left, lags)[0]
    p_value = chdtrc(1, statistic)
    if skip and statistic:
        found = mean_test(left.prod(axis=1), overlap, None, sides=2)
        # Calls and outcomes come in runs, so count the degrees of freedom in whole overlaps.
        few = 2 * stdtr(len(left) / (2 * skip + 1), -abs(found["statistic"]))
        statistic, p_value = found["statistic"] ** 2, max(found["p_value"], few)
    return {
        "count": len(both),
        "hit_rate": float((called == happened).mean()),
        "statistic": statistic,
        "p_value": p_value,
    }
