"""An approximate marginal likelihood of every segment, at one typical meta-distribution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.samplers.changepoint import regimes
from bayesvar.samplers.changepoint.wishart import inverted, log_diagonal
from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.runtime import Tensor, double_precision, in_threads
from bayesvar.samplers.steps import linalg

_BATCH_NUMBERS = 300_000


class Fits(NamedTuple):
    """By segment: its score, its coefficients, and the degrees of freedom that they take."""

    scores: Tensor
    coefficients: Tensor
    spent: Tensor


class Typical(NamedTuple):
    """The meta-distribution."""

    mean: Tensor  # (k, m)
    precision: Tensor  # (k m, k m)
    log_determinant: Tensor  # of its Cholesky factor
    ridge: Tensor  # (k, k): its counterpart for one average equation
    position: Tensor


def _fit(moments: Array, typical: Typical) -> Fits:
    mean, ridge, position = typical.mean, typical.ridge, typical.position
    (k, m), count = mean.shape, moments[0, 0]
    cross, squares = regimes.residual_moments(moments, mean)

    # A ridge regression gives a covariance, at which the coefficients are integrated out exactly.
    inverse = inverted(moments[:k, :k] + ridge)
    shift, spent = inverse @ cross, k - jnp.vdot(inverse, ridge)
    rough = squares - shift.T @ (cross + ridge @ shift)
    root = regimes.covariance_given(rough, count - spent, position).typical()
    precision = root @ root.T
    factor = linalg.cholesky(jnp.kron(moments[:k, :k], precision) + typical.precision)
    whitened = linalg.solve(factor, (cross @ precision).ravel())
    score = count * (log_diagonal(root) - m * np.log(2 * np.pi) / 2)
    score += (whitened @ whitened - jnp.vdot(precision, squares)) / 2
    score += typical.log_determinant - log_diagonal(factor)

    # The covariance's prior over its posterior, at any point, turns that into a marginal likelihood.
    best = mean + linalg.solve(factor, whitened, transposed=True).reshape(k, m)
    posterior = regimes.covariance_given(
        regimes.residual_moments(moments, best)[1], count - spent, position
    )
    prior = regimes.covariance_given(jnp.zeros((m, m)), jnp.zeros(()), position)
    return Fits(score + prior.log_density(root) - posterior.log_density(root), best, spent)


@compiled()
def _fit_batch(prefix: Array, ends: Array, typical: Typical) -> Fits:
    return jax.vmap(_fit, (0, None))(prefix[ends[:, 1]] - prefix[ends[:, 0]], typical)


def fit_all(
    prefix: NDArray, ends: NDArray, mean: NDArray, spread: NDArray, position: NDArray
) -> Fits:
    """Fit the segments ``ends (pairs, 2)``, whose coefficients have this mean and ``spread``."""
    k, m = mean.shape
    spread = spread + 1e-8 * np.eye(k * m)  # which all but fixes those that do not break
    unmix = np.linalg.inv(np.linalg.cholesky(spread))
    ridge = np.linalg.inv(np.einsum("ijkj->ik", spread.reshape(k, m, k, m)) / m)
    typical = Typical(mean, unmix.T @ unmix, np.log(np.diag(unmix)).sum(), ridge, position)
    size = int(np.clip(_BATCH_NUMBERS // (k * m + m) ** 2, 8, 1024))
    with double_precision():
        given = jax.device_put((prefix, typical))

    def fit(batch: NDArray) -> Fits:
        with double_precision():
            return jax.device_get(_fit_batch(given[0], batch, given[1]))

    parts = in_threads(fit, np.resize(ends, (-(-len(ends) // size), size, 2)))
    return Fits._make(np.concatenate(arrays)[: len(ends)] for arrays in zip(*parts, strict=True))
