"""A preconditioner for a time series, learnt from draws and applied in time linear in its length.

A dense covariance of a long path cannot be estimated from a tuning run, but two parts of it can:
how each period depends on the few before it, and the few slow directions (the path's level, scale
and loadings on the data) that remain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.samplers.runtime import Tensor

BLOCK = 32  # the filter remembers between one and two blocks of periods
RANK = 16


class Metric(NamedTuple):
    """The map from standard normal coordinates to a position: a low-rank stretch, then a filter."""

    filter: Tensor  # (blocks, BLOCK, 2 * BLOCK): each block's response to the last and to itself
    directions: Tensor  # (RANK, n), orthonormal
    stretch: Tensor  # (RANK,): extra deviation along each direction

    @property
    def size(self) -> int:
        """The length of a position."""
        return self.directions.shape[1]

    def _stretched(self, vector: Array) -> Array:
        return vector + (self.stretch * (self.directions @ vector)) @ self.directions

    def push(self, vector: Array) -> Array:
        """Map a velocity to a change of position."""
        blocks = len(self.filter)
        padded = jnp.pad(self._stretched(vector), (BLOCK, blocks * BLOCK - self.size))
        padded = padded.reshape(-1, BLOCK)
        pairs = jnp.concatenate([padded[:-1], padded[1:]], axis=1)
        return (self.filter * pairs[:, None, :]).sum(2).reshape(-1)[: self.size]

    def pull(self, gradient: Array) -> Array:
        """Map a gradient to a force: the transpose of `push`."""
        blocks = len(self.filter)
        padded = jnp.pad(gradient, (0, blocks * BLOCK - self.size)).reshape(blocks, BLOCK)
        pairs = (self.filter * padded[:, :, None]).sum(1)
        summed = pairs[:, BLOCK:] + jnp.pad(pairs[1:, :BLOCK], ((0, 1), (0, 0)))
        return self._stretched(summed.reshape(-1)[: self.size])


@jax.jit
def dense_root(metric: Metric) -> Array:
    """Return the matrix that `Metric.push` multiplies by."""
    return jax.lax.map(metric.push, jnp.eye(metric.size)).T


def unit_metric(size: int) -> Metric:
    """Return the metric that changes nothing."""
    filter_ = np.tile(np.eye(BLOCK, 2 * BLOCK, BLOCK), (-(-size // BLOCK), 1, 1))
    return Metric(filter_, np.zeros((RANK, size)), np.zeros(RANK))


def learn_metric(draws: NDArray, order: int) -> Metric:
    """Fit a metric to ``draws (count, n)``, regressing each entry on the ``order`` before it."""
    count, size = draws.shape
    centred = (draws - draws.mean(0)).T
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(centred, ((order, 0), (0, 0))), order + 1, axis=0
    )  # (n, count, order + 1)
    # A few imaginary unit-variance draws keep a short or stuck run from giving a singular fit.
    moments = (windows.swapaxes(1, 2) @ windows + 2 * np.eye(order + 1)) / (count + 2)
    last = np.linalg.inv(moments)[:, -1]
    whitening = last / np.sqrt(last[:, -1:])  # (n, order + 1)

    whitened = (windows @ whitening[:, :, None])[:, :, 0] / np.sqrt(count)
    directions, variances = _leading_directions(whitened)
    # Noise alone inflates the largest sample eigenvalues; undo that (Baik and Silverstein 2006).
    ratio = size / count
    middle = np.maximum(variances + 1 - ratio, 0)
    spike = (middle + np.sqrt(np.maximum(middle**2 - 4 * variances, 0))) / 2
    stretch = np.where(variances > (1 + np.sqrt(ratio)) ** 2, np.sqrt(spike) - 1, 0.0)
    return Metric(_inverse_filter(whitening), directions, stretch)


def _leading_directions(whitened: NDArray) -> tuple[NDArray, NDArray]:
    """Return the leading eigenpairs of ``whitened @ whitened.T``, by subspace iteration."""
    basis = whitened[:, :: max(1, whitened.shape[1] // (2 * RANK))][:, : 2 * RANK]
    for _ in range(5):
        basis = np.linalg.qr(whitened @ (whitened.T @ basis))[0]
    rotation, singular, _ = np.linalg.svd(basis.T @ whitened, full_matrices=False)
    directions, variances = (basis @ rotation).T[:RANK], singular[:RANK] ** 2
    short = RANK - len(variances)
    return np.pad(directions, ((0, short), (0, 0))), np.pad(variances, (0, short))


def _inverse_filter(whitening: NDArray) -> NDArray:
    """Invert the banded whitening matrix, keeping its two leading block diagonals."""
    size, width = whitening.shape
    blocks = -(-size // BLOCK)
    rows = np.tile(np.eye(width)[-1], ((blocks + 1) * BLOCK, 1))
    rows[BLOCK : BLOCK + size] = whitening
    local = np.arange(2 * BLOCK)
    band = np.zeros((blocks, 2 * BLOCK, 2 * BLOCK + width - 1))
    band[:, local[:, None], local[:, None] + np.arange(width)] = rows[
        BLOCK * np.arange(blocks)[:, None] + local
    ]
    return np.linalg.inv(band[:, :, width - 1 :])[:, BLOCK:]
