"""Labels that depend on their own lag, as a Markov chain whose unknown states are summed out.

``steps (n, T, 2, 2)`` is the log density of each label, with its period's data, given the label before.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax, logsumexp


def _allowed(labels: NDArray) -> NDArray:
    return np.where((labels[:, None] < 0) | (labels[:, None] == [0, 1]), 0.0, -np.inf)


def filtered(steps: NDArray, labels: NDArray, share: float) -> NDArray:
    """Return ``(n, T + 1, 2)``: each label's log probability given the data up to its period.

    The first is of the period before them all, in which the label is 1 with probability ``share``.
    """
    logs = np.tile(np.vstack([np.log([1 - share, share]), _allowed(labels)]), (len(steps), 1, 1))
    for row in np.flatnonzero(labels < 0):
        logs[:, row + 1] = log_softmax(
            logsumexp(logs[:, row, :, None] + steps[:, row], axis=1), axis=1
        )
    return logs


def smoothed(steps: NDArray, labels: NDArray, share: float) -> NDArray:
    """Return ``(n, T, 2)``: each label's log probability given all the data."""
    later, allowed = np.zeros(steps.shape[:3]), _allowed(labels)
    for row in np.flatnonzero(labels[:-1] < 0)[::-1]:
        ahead = later[:, row + 1] + allowed[row + 1]
        later[:, row] = logsumexp(steps[:, row + 1] + ahead[:, None], axis=2)
    return log_softmax(filtered(steps, labels, share)[:, 1:] + later, axis=2)
