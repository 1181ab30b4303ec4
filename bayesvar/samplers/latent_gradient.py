"""The gradient of a latent path's density, with the VAR's parameters integrated out.

A trajectory evaluates this many times, so the observed regressors are dealt with once: in a basis
that diagonalises both their cross-products and the prior's shrinkage, projecting them out at any
tightness is a division. What remains is a matrix of only ``p + m`` columns: the latent variable's
lags and the current values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesvar.data.design import lagged
from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers import linalg, regression
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.series import Series, regression_rows


class Projection(NamedTuple):
    """The ``q`` observed regressors in that basis, against the ``p + m`` other columns."""

    weighted_rows: Tensor  # (q + m - 1, n): the basis, then the observed responses
    shrinkage: Tensor  # (q,): the diagonal of the prior's shrinkage
    constant: Tensor  # (p + m, q + p + m): cross-products that hold no latent value
    per_shrinkage: Tensor  # the same shape: their change with 1 / tightness ** 2


@jax.jit
def project(values: Array, series: Series, prior: ConjugatePrior) -> Projection:
    """Prepare `gradients` at the prior's central tightness; the latent values are not used."""
    m, size = values.shape[1], len(prior.fixed)
    rest = np.r_[series.deterministic.shape[1] : size - m : m, size - m : size]
    regressors = np.setdiff1d(np.arange(size), rest)
    rows = regression_rows(values.at[:, 0].set(0.0), series)
    moments = regression.cross_products(rows, series.weights) + prior.moments(
        prior.log_tightness_mean
    )

    block = np.ix_(regressors, regressors)
    whiten = linalg.inverse(linalg.cholesky(moments[block]))
    shrinkage, rotation = jnp.linalg.eigh(whiten @ prior.shrinkage[block] @ whiten.T)
    basis = whiten.T @ rotation

    def in_basis(matrix: Array, others: np.ndarray) -> Array:
        return jnp.concatenate([matrix[:, regressors] @ basis, matrix[:, others]], axis=1)

    weighted = in_basis(rows, rest[len(rest) - m + 1 :]).T * series.weights
    return Projection(
        weighted, shrinkage, in_basis(moments[rest], rest), in_basis(prior.shrinkage[rest], rest)
    )


def gradients(
    latent: Array,
    log_tightness: Array,
    projection: Projection,
    series: Series,
    prior: ConjugatePrior,
) -> tuple[Array, Array]:
    """Return the gradients of the log density in the path ``(T,)`` and in the log tightness."""
    p, m, q = series.lags, series.values.shape[1], len(projection.shrinkage)
    precision = jnp.exp(-2 * log_tightness)
    extra = precision - jnp.exp(-2 * prior.log_tightness_mean)
    columns = jnp.stack(lagged(latent, p))
    basis, responses = projection.weighted_rows[:q], projection.weighted_rows[q:]
    weighted = jnp.concatenate([basis, columns * series.weights, responses])
    with_latent = jnp.pad(columns @ weighted.T, ((0, m - 1), (0, 0)))
    mirrored = jnp.pad(with_latent[:, q + p + 1 :].T, ((p + 1, 0), (q, 0)))
    moments = projection.constant + extra * projection.per_shrinkage + with_latent + mirrored
    diagonal = 1 + extra * projection.shrinkage
    loadings = moments[:, :q] / diagonal
    factor = linalg.cholesky(moments[:, q:] - loadings @ moments[:, :q].T)

    # Minus twice the derivative of `regression.log_normaliser` in the projected cross-products.
    index = np.arange(p + m)
    degrees = prior.degrees_of_freedom + series.size
    powers = jnp.where(index > p, degrees, m + (index == p) * (factor[p, p] ** 2 - 1))
    inverse = linalg.inverse(factor)
    slope = inverse.T @ (inverse * powers[:, None])
    through = slope @ loadings

    by_column = jnp.concatenate([through, -slope], axis=1)[: p + 1] @ weighted
    lags = (*range(1, p + 1), 0)
    shifted = (jnp.pad(row, (p - lag, lag)) for row, lag in zip(by_column, lags, strict=True))
    by_latent = sum(shifted, -series.anchor_precision[:, 0] * latent)
    by_precision = jnp.vdot(
        jnp.concatenate([-2 * through, slope], axis=1), projection.per_shrinkage
    )
    by_precision += projection.shrinkage @ (m / diagonal + (through * loadings).sum(0))
    by_prior = jax.grad(regression.tightness_log_prior)(log_tightness, prior, m)
    return by_latent, precision * by_precision + by_prior
