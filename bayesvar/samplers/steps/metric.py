"""A preconditioner for a time series, learnt from draws and applied in time linear in its length.

A dense covariance of a long path cannot be estimated from a tuning run, but two parts of it can:
how each period depends on the few before it, and the few slow directions (the path's level, scale
and loadings on the data) that remain.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayesvar.samplers.runtime import Tensor

_BLOCK = 32  # the filter remembers between one and two blocks of periods
_RANK = 32
_TRUST = 0.3  # imaginary draws for each dimension
_WILD = 30.0  # deviations; a chain that is lost gives values that would leave a singular metric
_DENSE_UP_TO = 300  # one dense product is quicker than several structured ones


class DenseMetric(NamedTuple):
    """A covariance of velocities, held whole."""

    root: Tensor
    covariance: Tensor

    @property
    def noise_size(self) -> int:
        """How many standard normals make a velocity."""
        return len(self.root)

    def velocity(self, noise: Array) -> Array:
        """Turn them into one."""
        return self.root @ noise

    def multiply(self, vector: Array) -> Array:
        """Multiply by the covariance."""
        return self.covariance @ vector


class BandedMetric(NamedTuple):
    """A covariance of velocities: that of filtered noise, plus a few directions."""

    filter: Tensor  # (blocks, _BLOCK, 2 * _BLOCK): the response to the last block and to this one
    band: Tensor  # (blocks, _BLOCK, 3 * _BLOCK): the filtered noise's covariance
    directions: Tensor  # (_RANK, n)

    def _banded(self, matrix: Array, vector: Array) -> Array:
        blocks, width = len(matrix), matrix.shape[2] // _BLOCK
        padded = jnp.pad(vector, (_BLOCK, (blocks + 1) * _BLOCK - len(vector))).reshape(-1, _BLOCK)
        windows = jnp.concatenate([padded[i : i + blocks] for i in range(width)], axis=1)
        return jnp.einsum("bij,bj->bi", matrix, windows).reshape(-1)[: len(vector)]

    @property
    def noise_size(self) -> int:
        """How many standard normals make a velocity."""
        return sum(self.directions.shape)

    def velocity(self, noise: Array) -> Array:
        """Turn them into one."""
        rank = len(self.directions)
        return self._banded(self.filter, noise[rank:]) + noise[:rank] @ self.directions

    def multiply(self, vector: Array) -> Array:
        """Multiply by the covariance."""
        return self._banded(self.band, vector) + (self.directions @ vector) @ self.directions


Metric = DenseMetric | BandedMetric


def dense_metric(covariance: NDArray) -> DenseMetric:
    """Return the metric with this covariance."""
    return DenseMetric(np.linalg.cholesky(covariance), covariance)


def sample_metric(draws: NDArray) -> DenseMetric:
    """Return the covariance of a few numbers' ``draws (..., count, n)``, kept positive definite."""
    count, size = draws.shape[-2:]
    centred = draws - draws.mean(-2, keepdims=True)
    covariance = centred.mT @ centred / count
    return dense_metric(covariance * (1 + np.eye(size) / count) + 1e-10 * np.eye(size))


def covariance_of(metric: Metric) -> NDArray:
    """Return a metric's covariance as one matrix."""
    if isinstance(metric, DenseMetric):
        return metric.covariance
    size, blocks = metric.directions.shape[1], len(metric.band)
    padded = np.zeros((blocks * _BLOCK, (blocks + 2) * _BLOCK))
    for block, rows in enumerate(metric.band):
        padded[block * _BLOCK : (block + 1) * _BLOCK, block * _BLOCK : (block + 3) * _BLOCK] = rows
    return padded[:size, _BLOCK : _BLOCK + size] + metric.directions.T @ metric.directions


def _assemble(whitening: NDArray, directions: NDArray) -> Metric:
    """Build a metric from a banded whitening matrix and further directions of whitened noise."""
    size, filter_ = len(whitening), _inverse_filter(whitening)
    blocks = len(filter_)
    noise = np.pad(directions.T, ((_BLOCK, blocks * _BLOCK - size), (0, 0))).reshape(
        -1, _BLOCK, _RANK
    )
    filtered = (filter_ @ np.concatenate([noise[:-1], noise[1:]], axis=1)).reshape(-1, _RANK)[:size]
    below = filter_[1:, :, :_BLOCK] @ filter_[:-1, :, _BLOCK:].mT
    none = np.zeros((1, _BLOCK, _BLOCK))
    band = [np.concatenate([none, below]), filter_ @ filter_.mT, np.concatenate([below.mT, none])]
    metric = BandedMetric(filter_, np.concatenate(band, axis=2), np.ascontiguousarray(filtered.T))
    return dense_metric(covariance_of(metric)) if size <= _DENSE_UP_TO else metric


def diagonal_metric(deviations: NDArray) -> Metric:
    """Return the metric of independent velocities."""
    return _assemble(1 / deviations[:, None], np.zeros((_RANK, len(deviations))))


def learn_metric(draws: NDArray, order: int) -> Metric:
    """Fit a metric to ``draws (count, n)``, regressing each entry on the ``order`` before it."""
    count, size = draws.shape
    centred = np.ascontiguousarray((draws - draws.mean(0)).T)
    padded = np.pad(centred, ((order, 0), (0, 0)))
    windows = sliding_window_view(padded, order + 1, axis=0).mT  # (n, order + 1, count)
    # A few imaginary unit-variance draws keep a short or stuck run from giving a singular fit.
    moments = (windows @ windows.mT + 2 * np.eye(order + 1)) / (count + 2)
    last = np.linalg.inv(moments)[:, -1]
    whitening = last / np.sqrt(last[:, -1:])  # (n, order + 1)

    whitened = (whitening[:, None] @ windows)[:, 0] / np.sqrt(count)
    directions, variances = _leading_directions(whitened)
    # Noise alone inflates the largest sample eigenvalues; undo that (Baik and Silverstein 2006).
    ratio = size / count
    middle = np.maximum(variances + 1 - ratio, 0)
    spike = (middle + np.sqrt(np.maximum(middle**2 - 4 * variances, 0))) / 2
    excess = np.where(variances > (1 + np.sqrt(ratio)) ** 2, spike - 1, 0.0)
    return _assemble(whitening, np.sqrt(excess)[:, None] * directions)


def sharpened(metric: DenseMetric, points: NDArray, gradients: NDArray) -> DenseMetric:
    """Correct a metric by some ``points (count, n)`` and the log density's ``gradients`` there.

    Draws show where a posterior is wide, and gradients where it is narrow, which is what limits the
    step. The geometric mean of the draws' covariance and the inverse of the gradients' balances the
    two, and for a normal posterior is free of their sampling noise.
    """
    count, size = points.shape

    def spread(values: NDArray) -> NDArray:
        # Imaginary draws leave the metric as it was in directions that a short run has not seen.
        values = np.clip(values - values.mean(0), -_WILD, _WILD)
        centred = values - values.mean(0)
        return (centred.T @ centred + _TRUST * size * np.eye(size)) / (count + _TRUST * size)

    root = metric.root
    of_points = spread(points @ np.linalg.inv(root).T)
    factor = np.linalg.cholesky(spread(gradients @ root))
    variances, directions = np.linalg.eigh(factor.T @ of_points @ factor)
    half = root @ np.linalg.solve(factor.T, directions * variances**0.25)
    # Far from normal, that balance leaves the widest direction much wider than the metric. Scaling
    # the metric up then makes each trajectory long enough to cross it.
    return dense_metric(half @ half.T * np.clip(np.sqrt(variances[-1]) / 2, 1, 9))


def _leading_directions(whitened: NDArray) -> tuple[NDArray, NDArray]:
    """Return the leading eigenpairs of ``whitened @ whitened.T``, by subspace iteration."""
    whitened = whitened.astype("float32")  # which is precise enough, and twice as quick
    basis = whitened[:, :: max(1, whitened.shape[1] // (2 * _RANK))][:, : 2 * _RANK]
    for _ in range(3):
        basis = np.linalg.qr(whitened @ (whitened.T @ basis))[0]
    within = (basis.T @ whitened).astype(float)
    variances, rotation = np.linalg.eigh(within @ within.T)
    directions, variances = (basis @ rotation).T[::-1][:_RANK], variances[::-1][:_RANK]
    short = _RANK - len(variances)
    return np.pad(directions, ((0, short), (0, 0))), np.pad(variances, (0, short))


def _inverse_filter(whitening: NDArray) -> NDArray:
    """Invert the banded whitening matrix, keeping its two leading block diagonals."""
    size, width = whitening.shape
    blocks = -(-size // _BLOCK)
    rows = np.tile(np.eye(width)[-1], ((blocks + 1) * _BLOCK, 1))
    rows[_BLOCK : _BLOCK + size] = whitening
    local = np.arange(2 * _BLOCK)
    band = np.zeros((blocks, 2 * _BLOCK, 2 * _BLOCK + width - 1))
    band[:, local[:, None], local[:, None] + np.arange(width)] = rows[
        _BLOCK * np.arange(blocks)[:, None] + local
    ]
    return np.linalg.inv(band[:, :, width - 1 :])[:, _BLOCK:]
