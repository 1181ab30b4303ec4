"""The density of a latent path and the prior's tightness, the VAR's parameters integrated out.

Only ``p + 1`` columns of the regression hold the latent variable, so an evaluation with its
gradient costs two thin matrix products and one Cholesky factor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers import regression
from bayesvar.samplers.series import Series, lagged, regression_rows


class Observed(NamedTuple):
    """The regression with the latent columns set to zero."""

    weighted_rows: Array  # (k + m, n)
    moments: Array  # (k + m, k + m)


def observed_part(values: Array, series: Series) -> Observed:
    """Compute what does not change along with the path."""
    rows = regression_rows(values.at[:, 0].set(0.0), series)
    weighted = rows.T * series.weights
    return Observed(weighted, weighted @ rows)


def _latent_columns(series: Series) -> slice:
    return slice(series.deterministic.shape[1], None, series.values.shape[1])


def posterior_factor(
    latent: Array, log_tightness: Array, observed: Observed, series: Series, prior: ConjugatePrior
) -> Array:
    """Return the Cholesky factor of the prior's and the completed data's cross-products."""
    place = np.eye(len(observed.moments))[_latent_columns(series)]
    columns = jnp.stack(lagged(latent, series.lags))
    own = (columns * series.weights) @ columns.T
    half = place.T @ (columns @ observed.weighted_rows.T + own @ place / 2)
    return regression.cholesky(prior.moments(log_tightness) + observed.moments + half + half.T)


def log_density_and_gradients(
    latent: Array, log_tightness: Array, observed: Observed, series: Series, prior: ConjugatePrior
) -> tuple[Array, Array, Array]:
    """Return the log density, to a constant, and its gradients in the path and the log tightness."""
    p, m = series.lags, series.values.shape[1]
    factor = posterior_factor(latent, log_tightness, observed, series, prior)
    diagonal = jnp.diagonal(factor)
    index = np.arange(len(factor))
    k = len(factor) - m
    degrees = prior.degrees_of_freedom + series.weights.sum()
    powers = jnp.where(index > k, degrees, m - (index == k))
    anchor = series.anchor_precision[:, 0]
    value, by_tightness = jax.value_and_grad(regression.tightness_log_prior)(
        log_tightness, prior, m
    )
    value -= powers @ jnp.log(diagonal) + (diagonal[k] ** 2 + anchor @ latent**2) / 2

    # Minus twice the derivative in the cross-products.
    inverse = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    slope = inverse.T @ (inverse * (powers + (index == k) * diagonal**2)[:, None])
    by_tightness += jnp.exp(-2 * log_tightness) * jnp.vdot(slope, prior.shrinkage)
    own = slope[_latent_columns(series)]
    columns = jnp.stack(lagged(latent, p)) * series.weights
    by_column = own @ observed.weighted_rows + own[:, _latent_columns(series)] @ columns
    shifted = (
        jnp.pad(row, (p - lag, lag))
        for row, lag in zip(by_column, (*range(1, p + 1), 0), strict=True)
    )
    return value, -sum(shifted, anchor * latent), by_tightness
