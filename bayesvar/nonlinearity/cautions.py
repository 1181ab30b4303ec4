"""What in the data makes a test impossible, or a chosen bootstrap unsafe."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from bayesvar.errors import DataError, listing
from bayesvar.models.threshold.grid import Grid
from bayesvar.nonlinearity.bootstrap import Null, largest_root

# The fixed-regressor bootstrap drifts from its size once the sample is shorter than this many times
# the memory of the largest root, 1 / (1 - root).
_MEMORIES = 40
_ARCH_LAGS = 4
_LEVEL = 0.01  # of the test for a changing variance


def require_regular(errors: NDArray, names: list[str]) -> None:
    """Refuse standardised residuals ``(n, equations)`` whose covariance is singular."""
    _, sizes, directions = np.linalg.svd(errors, full_matrices=False)
    if sizes[-1] ** 2 > 1e-9 * len(errors):
        return
    involved = [repr(name) for name, x in zip(names, directions[-1], strict=True) if abs(x) > 1e-4]
    what = involved[0] if len(involved) == 1 else f"a combination of {listing(involved, 12)}"
    raise DataError(
        f"The residuals' covariance is singular: the lags and exogenous regressors predict {what} "
        "exactly, as when one column is a lag, a change or a moving sum of others. Leave such a "
        "column out of variables, or test an equation that has an error, with equation=."
    )


def caution(
    grid: Grid, null: Null, block: list[int], alternative: str, fixed: bool, robust: bool
) -> str:
    """Return words against a bootstrap that would reject too often on these data, or none."""
    words = []
    if fixed and alternative != "variance":
        responses = grid.design.rows[grid.fitted, grid.design.k :]
        linear = np.linalg.lstsq(null.regressors, responses)[0]  # the null may have a threshold
        if len(null.errors) * (1 - (root := largest_root(grid, linear))) < _MEMORIES:
            words.append(
                f"The regressors are persistent (the largest root is {root:.2f}), so "
                'bootstrap="fixed_regressor" can reject far too often.'
            )
    if not robust or (fixed and alternative == "variance"):
        changes = [_predictable(null.regressors, null.errors[:, j] ** 2) for j in block]
        if min(changes) < _LEVEL / len(block):
            name = grid.sample.names[block[int(np.argmin(changes))]]
            choice = 'bootstrap="fixed_regressor"' if robust else "robust=False"
            words.append(
                f"The variance of the residuals of {name!r} follows their past (ARCH) or the "
                f"regressors, so {choice} can reject far too often."
            )
    way_out = 'Use the defaults, bootstrap="residual" and robust=True.'
    return " ".join([*words, way_out]) if words else ""


def _predictable(regressors: NDArray, squares: NDArray) -> float:
    """Return a p-value for a constant variance, from Engle's test and Koenker's together."""
    n = len(squares)
    centred = squares - squares.mean()
    # One average of the recent squares has more power against GARCH than each lag apart.
    recent = np.convolve(centred, np.append(0, np.ones(_ARCH_LAGS)))[:n]
    found = []
    for terms in (recent, regressors[:, 1:] ** 2):
        coefficients, _, rank, _ = np.linalg.lstsq(given := np.c_[np.ones(n), terms], centred)
        explained = ((given @ coefficients) ** 2).sum() / (centred @ centred)
        found.append(chdtrc(max(rank - 1, 1), n * explained))
    return float(2 * min(found))
