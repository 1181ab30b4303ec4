"""Sums that the change-point models take over many segments, in NumPy."""

import numpy as np
from numpy.typing import NDArray


def prefix_of(rows: NDArray) -> NDArray:
    """Return the rows' cumulative cross-products, so that a segment's are a difference of two."""
    prefix = np.zeros((len(rows) + 1, rows.shape[1], rows.shape[1]))
    np.cumsum(rows[:, :, None] * rows[:, None], axis=0, out=prefix[1:])
    return prefix


def log_sum(logs: NDArray, axis: int) -> NDArray:
    """Do as SciPy's ``logsumexp`` does, several times faster for want of its checks."""
    peak = logs.max(axis, keepdims=True)
    terms = logs - np.maximum(peak, -1e300)
    np.maximum(terms, -100.0, out=terms)  # an exponential that underflows is slow
    return np.log(np.exp(terms, out=terms).sum(axis)) + peak.squeeze(axis)
