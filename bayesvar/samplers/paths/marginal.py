"""The density of hidden paths and its gradient, with the VAR's parameters integrated out.

A trajectory evaluates this many times, so the other regressors are dealt with once: in a basis
that diagonalises both their cross-products and the prior's shrinkage, projecting them out at any
tightness is a division. What remains is a matrix of only ``r p + m`` columns: the ``r`` hidden
paths' lags, and the current values. If each equation has its own weights, each has its own projection,
along a first axis.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg, regression
from bayesvar.samplers.steps.series import Series, regression_rows


class Projection(NamedTuple):
    """The ``q`` fixed regressors in that basis, then the ``r p + m`` other columns."""

    rows: Tensor  # (n, q + r p + m), weighted, and zero in the hidden columns
    weights: Tensor  # (n,)
    shrinkage: Tensor  # (q,): the diagonal of the prior's shrinkage
    constant: Tensor  # (r p + m, q + r p + m): cross-products that hold no hidden value
    per_shrinkage: Tensor  # the same shape: their change with 1 / tightness ** 2
    change: Tensor  # square: what a regression's row is multiplied by to give these columns
    change_back: Tensor  # its inverse
    columns: Tensor = (
        None  # the rows' transpose, for `gradients`: transposing costs more than multiplying
    )


class Hidden(NamedTuple):
    """Which of a VAR's variables have hidden paths."""

    columns: tuple[int, ...]
    latent: bool  # whether the first is a latent variable, whose variance is one


@compiled("hidden")
def project(hidden: Hidden, values: Array, series: Series, prior: ConjugatePrior) -> Projection:
    """Prepare the rest at the prior's central tightness; the hidden values are not used."""
    m, size = values.shape[1], len(prior.fixed)
    first_lag, is_hidden = series.deterministic.shape[1], np.isin(np.arange(m), hidden.columns)
    lags = first_lag + np.flatnonzero(np.tile(is_hidden, series.lags))
    rest = np.r_[lags, size - m : size]
    regressors = np.setdiff1d(np.arange(size), rest)
    rows = regression_rows(values * ~is_hidden, series)
    # Left to itself, XLA folds the transpose into a product that is four times slower.
    columns = jax.lax.optimization_barrier(rows.T * series.weights)
    moments = columns @ rows + prior.moments(prior.log_tightness_mean)

    block, identity = np.ix_(regressors, regressors), np.eye(size)
    whiten = linalg.inverse(linalg.cholesky(moments[block]))
    shrinkage, rotation = jnp.linalg.eigh(whiten @ prior.shrinkage[block] @ whiten.T)
    basis = identity[:, regressors] @ whiten.T @ rotation
    # Responses become residuals, which changes no density but spares single precision a cancellation.
    on_basis = basis.T @ moments * np.pad(~is_hidden, (size - m, 0))
    others = identity[:, rest] - basis @ on_basis[:, rest]
    change = jnp.concatenate([basis, others], axis=1)
    weighted = rows @ change * series.weights[:, None]
    constant, per_shrinkage = (others.T @ own @ change for own in (moments, prior.shrinkage))
    of_regressors = basis.T @ moments * np.isin(np.arange(size), regressors)
    back = jnp.concatenate([of_regressors + on_basis, identity[rest]])
    return Projection(weighted, series.weights, shrinkage, constant, per_shrinkage, change, back)


class _Reduced(NamedTuple):
    columns: Array  # (r (p + 1), n): the hidden paths' lags and their current values, weighted
    diagonal: Array  # (q,): the basis's cross-products
    loadings: Array  # (r p + m, q): of the other columns on the basis
    moments: Array  # (r p + m, r p + m): the cross-products of their residuals


class Factor(NamedTuple):
    """A Cholesky factor whose first block is diagonal, in the parts that `_Reduced` has."""

    diagonal: Array
    loadings: Array
    corner: Array

    def whole(self) -> Array:
        """Return it as one matrix."""
        if self.corner.ndim == 3:
            return jax.vmap(Factor.whole)(self)
        root = jnp.sqrt(self.diagonal)
        top = jnp.pad(jnp.diag(root), ((0, 0), (0, len(self.corner))))
        return jnp.vstack([top, jnp.hstack([self.loadings * root, self.corner])])


def _places(hidden: Hidden, lags: int) -> NDArray:
    """Return where the hidden columns stand among the ``r p + m``."""
    count = len(hidden.columns) * lags
    return np.r_[:count, count + np.array(hidden.columns)].astype(int)


def _spread(rows: Array, places: NDArray, size: int) -> Array:
    """Put rows in their places, among rows of zeros."""
    if places[-1] == len(places) - 1:
        return jnp.pad(rows, ((0, size - len(places)), (0, 0)))
    source = np.full(size, len(places))
    source[places] = np.arange(len(places))
    return jnp.pad(rows, ((0, 1), (0, 0)))[source]


def _reduce(hidden: Hidden, paths: Array, extra: Array, projection: Projection) -> _Reduced:
    """Project the basis out, at ``extra`` more prior precision than the central tightness has."""
    n, q, size = len(projection.weights), len(projection.shrinkage), len(projection.constant)
    p = paths.shape[1] - n
    places = _places(hidden, p)
    columns = jnp.concatenate([paths[:, p - lag :][:, :n] for lag in (*range(1, p + 1), 0)])
    weighted = columns * projection.weights
    with_fixed = _spread(columns @ projection.rows, places, size)
    own = _spread(_spread(weighted @ columns.T, places, size).T, places, size)
    moments = projection.constant + extra * projection.per_shrinkage + with_fixed
    diagonal = 1 + extra * projection.shrinkage
    loadings = moments[:, :q] / diagonal
    reduced = moments[:, q:] + with_fixed[:, q:].T + own - loadings @ moments[:, :q].T
    return _Reduced(weighted, diagonal, loadings, reduced)


def _extra_precision(log_tightness: Array, prior: ConjugatePrior) -> Array:
    return jnp.exp(-2 * prior.actual(log_tightness)) - jnp.exp(-2 * prior.log_tightness_mean)


def _anchors(hidden: Hidden, paths: Array, series: Series) -> tuple[Array, Array]:
    """Return the precision of each cell's anchor, and the cell's distance from it."""
    precision, mean = (
        a[:, np.array(hidden.columns)].T.astype(paths.dtype)
        for a in (series.anchor_precision, series.anchor_mean)
    )
    return precision, paths - mean


def log_density(
    hidden: Hidden,
    paths: Array,
    log_tightness: Array,
    projection: Projection,
    series: Series,
    prior: ConjugatePrior,
) -> tuple[Array, Factor]:
    """Return the log density of ``paths (r, T)`` and a log tightness, up to a constant.

    With it comes the Cholesky factor of the posterior cross-products of the projection's columns.
    """
    m, (precision, distance) = series.values.shape[1], _anchors(hidden, paths, series)
    reduce = partial(_reduce, hidden, paths, _extra_precision(log_tightness, prior))
    reduced = reduce(projection) if projection.rows.ndim == 2 else jax.lax.map(reduce, projection)
    degrees = prior.degrees_of_freedom + series.size
    corner = linalg.cholesky(reduced.moments)
    factor = Factor(reduced.diagonal, reduced.loadings, corner)
    total = regression.log_normaliser(corner, degrees, m, hidden.latent)
    total -= (
        m * jnp.log(jnp.atleast_2d(reduced.diagonal)).mean(0).sum()
        + (precision * distance**2).sum()
    ) / 2
    return total + regression.tightness_log_prior(log_tightness, prior, m), factor


def gradients(
    hidden: Hidden,
    paths: Array,
    log_tightness: Array,
    projection: Projection,
    series: Series,
    prior: ConjugatePrior,
) -> tuple[Array, Array]:
    """Return the gradients of `log_density`, computed in the precision of the paths and projection."""
    (r, length), p, m, kind = paths.shape, series.lags, series.values.shape[1], paths.dtype
    extra, degrees = (
        _extra_precision(log_tightness, prior).astype(kind),
        (prior.degrees_of_freedom + series.size).astype(kind),
    )
    slopes = partial(_slopes, hidden, paths, extra)
    if projection.rows.ndim == 2:
        by_column, by_precision = slopes(
            projection, jnp.where(np.arange(r * p + m) >= r * p, degrees, m), m
        )
    else:
        powers = regression.own_powers(regression.equation_degrees(degrees, m).astype(kind), r * p)
        each = jax.lax.map(lambda own: slopes(own[0], own[1], 1), (projection, powers))
        by_column, by_precision = (own.sum(0) for own in each)

    wide = jnp.pad(by_column.reshape(p + 1, r, -1), ((0, 0), (0, 0), (p, p)))
    shifted = (wide[row, :, lag : lag + length] for row, lag in enumerate((*range(1, p + 1), 0)))
    precision, distance = _anchors(hidden, paths, series)
    by_prior = jax.grad(regression.tightness_log_prior)(log_tightness, prior, m)
    actual, slope = jax.jvp(prior.actual, (log_tightness,), (jnp.ones_like(log_tightness),))
    by_tightness = jnp.exp(-2 * actual) * slope * by_precision + by_prior
    return sum(shifted, -precision * distance), by_tightness


def _slopes(
    hidden: Hidden,
    paths: Array,
    extra: Array,
    projection: Projection,
    powers: Array,
    equations: int,
) -> tuple[Array, Array]:
    """Return the gradient in the hidden columns, and minus twice that in the ``extra`` precision.

    They are those of some ``equations``, whose integral is divided by these ``powers`` of the diagonal.
    """
    p = paths.shape[1] - len(projection.weights)
    places, first = _places(hidden, p), len(paths) * p
    columns, diagonal, loadings, moments = _reduce(hidden, paths, extra, projection)
    factor = linalg.cholesky(moments)

    # Minus twice the derivative of `regression.log_normaliser` in the projected cross-products.
    if hidden.latent:
        powers = jnp.where(
            np.arange(len(powers)) == first, equations - 1 + factor[first, first] ** 2, powers
        )
    inverse = linalg.inverse(factor)
    slope = ((inverse * powers[:, None])[:, :, None] * inverse[:, None]).sum(0)
    through = slope @ loadings

    by_column = jnp.concatenate([through, -slope], axis=1)[places] @ projection.columns
    by_column -= slope[np.ix_(places, places)] @ columns
    by_precision = (jnp.concatenate([-2 * through, slope], axis=1) * projection.per_shrinkage).sum()
    return by_column, by_precision + projection.shrinkage @ (
        equations / diagonal + (through * loadings).sum(0)
    )
