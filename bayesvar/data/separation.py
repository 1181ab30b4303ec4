"""Whether some combination of predictors sorts two classes without error."""

import numpy as np
import scipy
from numpy.typing import NDArray


def is_separated(predictors: NDArray, outcome: NDArray) -> bool:
    """Return whether a direction exists along which a probit's likelihood rises for ever.

    Such a direction puts no row of ``predictors (n, k)`` on the wrong side and at least one on the
    right side, which a linear program can find (Konis 2007).
    """
    signed = np.where(outcome, 1.0, -1.0)[:, None] * predictors
    signed /= np.maximum(np.abs(signed).max(axis=0), 1e-300)
    best = scipy.optimize.linprog(
        -signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1)
    )
    return bool(best.success and -best.fun > 1e-6)
