"""A latent path's density and its gradient, with the VAR's parameters integrated out.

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
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg, regression
from bayesvar.samplers.steps.series import Series, regression_rows


class Projection(NamedTuple):
    """The ``q`` observed regressors in that basis, then the ``p + m`` other columns."""

    rows: Tensor  # (n, q + p + m), weighted, and zero in the latent columns
    columns: Tensor  # its transpose, held apart because transposing costs more than multiplying
    weights: Tensor  # (n,)
    shrinkage: Tensor  # (q,): the diagonal of the prior's shrinkage
    constant: Tensor  # (p + m, q + p + m): cross-products that hold no latent value
    per_shrinkage: Tensor  # the same shape: their change with 1 / tightness ** 2
    change: Tensor  # square: what a regression's row is multiplied by to give these columns
    change_back: Tensor  # its inverse


@jax.jit
def project(values: Array, series: Series, prior: ConjugatePrior) -> Projection:
    """Prepare the rest at the prior's central tightness; the latent values are not used."""
    m, size = values.shape[1], len(prior.fixed)
    rest = np.r_[series.deterministic.shape[1] : size - m : m, size - m : size]
    regressors = np.setdiff1d(np.arange(size), rest)
    rows = regression_rows(values.at[:, 0].set(0.0), series)
    moments = regression.cross_products(rows, series.weights) + prior.moments(
        prior.log_tightness_mean
    )

    block, identity = np.ix_(regressors, regressors), np.eye(size)
    whiten = linalg.inverse(linalg.cholesky(moments[block]))
    shrinkage, rotation = jnp.linalg.eigh(whiten @ prior.shrinkage[block] @ whiten.T)
    basis = identity[:, regressors] @ whiten.T @ rotation
    # Responses become residuals, which changes no density but spares single precision a cancellation.
    on_basis = basis.T @ moments * (np.arange(size) > size - m)
    others = identity[:, rest] - basis @ on_basis[:, rest]
    change = jnp.concatenate([basis, others], axis=1)
    weighted = rows @ change * series.weights[:, None]
    constant, per_shrinkage = (others.T @ own @ change for own in (moments, prior.shrinkage))
    of_regressors = basis.T @ moments * np.isin(np.arange(size), regressors)
    back = jnp.concatenate([of_regressors + on_basis, identity[rest]])
    return Projection(
        weighted, weighted.T, series.weights, shrinkage, constant, per_shrinkage, change, back
    )


class _Reduced(NamedTuple):
    columns: Array  # (p + 1, n): the latent variable's lags and its current value, weighted
    diagonal: Array  # (q,): the basis's cross-products
    loadings: Array  # (p + m, q): of the other columns on the basis
    moments: Array  # (p + m, p + m): the cross-products of their residuals


def _reduce(latent: Array, extra: Array, projection: Projection) -> _Reduced:
    """Project the basis out, at ``extra`` more prior precision than the central tightness has."""
    p, q = len(latent) - len(projection.weights), len(projection.shrinkage)
    observed = len(projection.constant) - p - 1
    columns = jnp.stack(lagged(latent, p))
    weighted = columns * projection.weights
    with_fixed = jnp.pad(columns @ projection.rows, ((0, observed), (0, 0)))
    moments = projection.constant + extra * projection.per_shrinkage + with_fixed
    diagonal = 1 + extra * projection.shrinkage
    loadings = moments[:, :q] / diagonal
    # Stacking again is much quicker than transposing.
    own = weighted @ jnp.stack(lagged(latent, p), axis=1)
    among = with_fixed[:, q:].T + jnp.pad(own, (0, observed))
    reduced = moments[:, q:] + among - _products(loadings, moments[:, :q])
    return _Reduced(weighted, diagonal, loadings, reduced)


def _products(left: Array, right: Array) -> Array:
    """Return ``left @ right.T`` for matrices so small that a library call would cost more."""
    return (left[:, None] * right).sum(2)


def _extra_precision(log_tightness: Array, prior: ConjugatePrior) -> Array:
    return jnp.exp(-2 * log_tightness) - jnp.exp(-2 * prior.log_tightness_mean)


def log_density(
    latent: Array,
    log_tightness: Array,
    projection: Projection,
    series: Series,
    prior: ConjugatePrior,
) -> tuple[Array, Array]:
    """Return the log density of a path ``(T,)`` and a log tightness, up to a constant.

    With it comes the Cholesky factor of the posterior cross-products of the projection's columns.
    """
    m = series.values.shape[1]
    reduced = _reduce(latent, _extra_precision(log_tightness, prior), projection)
    degrees = prior.degrees_of_freedom + series.size
    corner, root = linalg.cholesky(reduced.moments), jnp.sqrt(reduced.diagonal)
    top = jnp.pad(jnp.diag(root), ((0, 0), (0, len(corner))))
    factor = jnp.vstack([top, jnp.hstack([reduced.loadings * root, corner])])
    total = regression.log_normaliser(corner, degrees, m, True)
    total -= (m * jnp.log(reduced.diagonal).sum() + series.anchor_precision[:, 0] @ latent**2) / 2
    return total + regression.tightness_log_prior(log_tightness, prior, m), factor


def gradients(
    latent: Array,
    log_tightness: Array,
    projection: Projection,
    series: Series,
    prior: ConjugatePrior,
) -> tuple[Array, Array]:
    """Return the gradients of `log_density`, computed in the precision of the first and third."""
    p, m, kind = series.lags, series.values.shape[1], latent.dtype
    extra = _extra_precision(log_tightness, prior).astype(kind)
    columns, diagonal, loadings, moments = _reduce(latent, extra, projection)
    factor = linalg.cholesky(moments)

    # Minus twice the derivative of `regression.log_normaliser` in the projected cross-products.
    index = np.arange(p + m)
    degrees = (prior.degrees_of_freedom + series.size).astype(kind)
    powers = jnp.where(index > p, degrees, m + (index == p) * (factor[p, p] ** 2 - 1))
    inverse = linalg.inverse(factor).T
    slope = _products(inverse * powers, inverse)
    through = _products(slope, loadings.T)

    by_column = jnp.concatenate([through, -slope], axis=1)[: p + 1] @ projection.columns
    by_column -= sum(slope[: p + 1, j, None] * columns[j] for j in range(p + 1))
    wide = jnp.pad(by_column, ((0, 0), (p, p)))
    shifted = (wide[row, lag : lag + len(latent)] for row, lag in enumerate((*range(1, p + 1), 0)))
    by_latent = sum(shifted, -series.anchor_precision[:, 0].astype(kind) * latent)
    by_precision = (jnp.concatenate([-2 * through, slope], axis=1) * projection.per_shrinkage).sum()
    by_precision += projection.shrinkage @ (m / diagonal + (through * loadings).sum(0))
    by_prior = jax.grad(regression.tightness_log_prior)(log_tightness, prior, m)
    return by_latent, jnp.exp(-2 * log_tightness) * by_precision + by_prior
