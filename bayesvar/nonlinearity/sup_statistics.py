"""The supremum statistics of threshold and break tests, for a whole batch of data sets at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesvar.models.threshold import splits


class Split(NamedTuple):
    """The best place to cut each of ``B`` data sets."""

    statistic: NDArray
    key: NDArray  # which of the orderings
    level: NDArray  # the largest value on the lower side


def residuals(rows: NDArray, k: int) -> tuple[NDArray, NDArray]:
    """Return the coefficients and residuals of regressions ``rows (B, n, k + m)``."""
    coefficients = np.linalg.pinv(rows[..., :k], rcond=1e-10) @ rows[..., k:]
    return coefficients, rows[..., k:] - rows[..., :k] @ coefficients


def interacted(rows: NDArray, k: int, above: NDArray) -> NDArray:
    """Give the rows that are ``above (B, n)`` a threshold regressors of their own."""
    regressors, upper = rows[..., :k], above[..., None]
    return np.concatenate([regressors * ~upper, regressors * upper, rows[..., k:]], axis=-1)


@np.errstate(invalid="ignore")  # a replication that explodes gives NaN, and counts as extreme
def best_split(
    rows: NDArray, keys: NDArray, k: int, fewest: int, size: int, away_from: NDArray | None = None
) -> Split:
    """Cut ``rows (B, n, k + m)``, sorted by one of ``keys (B, orderings, n)``, where it fits best.

    The statistic is F with ``size`` coefficients under the alternative if there is one response,
    and the likelihood ratio otherwise. Each side keeps ``fewest`` rows, as does the stretch between
    the cut and the position ``away_from (B,)``.
    """
    batch, n, width = rows.shape
    order = np.argsort(keys, axis=2, kind="stable")
    ordered = np.take_along_axis(keys, order, axis=2)
    totals = splits.cumulative(np.moveaxis(rows, 2, 0)[:, np.arange(batch)[:, None, None], order])
    cuts = np.arange(fewest, n - fewest + 1)
    lower = totals[..., fewest : n - fewest + 1]
    upper = totals[..., -1:] - lower
    null = splits.log_determinant(splits.eliminate(totals[..., 0, -1].copy(), k)[1])
    gains = null[:, None, None] - splits.log_determinant(
        splits.eliminate(lower, k)[1] + splits.eliminate(upper, k)[1]
    )

    allowed = ordered[..., cuts] > ordered[..., cuts - 1]
    if away_from is not None:
        allowed &= np.abs(cuts - away_from[:, None, None]) >= fewest
    gains = np.where(allowed, gains, -np.inf).reshape(batch, -1)
    key, place = np.divmod(gains.argmax(1), len(cuts))
    gain = gains.max(1)
    statistic = (
        (n - size) * np.where(gain > -np.inf, np.expm1(gain), gain) if width == k + 1 else n * gain
    )
    return Split(statistic, key, ordered[np.arange(batch), key, cuts[place] - 1])
