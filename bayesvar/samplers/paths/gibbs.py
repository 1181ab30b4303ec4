"""The truncated-normal Gibbs sweep over a latent path, given the VAR's parameters.

Periods ``p + 1`` apart share no row of the VAR, so they are conditionally independent and are
updated together: a sweep takes ``p + 1`` vector steps, however long the sample.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.steps import truncated_normal
from bayesvar.samplers.steps.noise import standard
from bayesvar.samplers.steps.series import Series, loadings, shocks_at, shocks_by_period


def _conditional(
    latent: Array, effect: Array, shocks: Array, weights: Array, anchor: Array
) -> tuple[Array, Array]:
    """Return the mean and deviation of ``n`` sites from their rows' ``shocks (n, p + 1, m)``."""
    precision = (weights * (effect**2).sum(1)).sum(1) + anchor
    slope = (weights[:, :, None] * effect * shocks).sum((1, 2)) + anchor * latent
    return latent - slope / precision, jax.lax.rsqrt(precision)


def site_conditionals(
    periods: Array, values: Array, equations: Array, series: Series
) -> tuple[Array, Array]:
    """Return the untruncated mean and deviation of some periods' latent values given all the rest."""
    shocks, weights = shocks_at(periods, values, equations, series)
    effect, anchor = loadings(equations, series.lags)[:, 0], series.anchor_precision[periods, 0]
    return _conditional(values[periods, 0], effect, shocks, weights, anchor)


def sweep(
    key: Array, values: Array, equations: Array, series: Series, lower: Array, upper: Array
) -> Array:
    """Redraw the latent variable, column 0 of ``values``, within its bounds ``(T,)``."""
    periods, m = values.shape
    stride = series.lags + 1
    sites = -(-periods // stride)
    effect = loadings(equations, series.lags)[:, 0]
    shocks, weights = shocks_by_period(values, equations, series, (sites + 1) * stride)

    def by_offset(array: Array, fill: float) -> Array:
        padded = jnp.pad(array, (0, sites * stride - periods), constant_values=fill)
        return padded.reshape(sites, stride).T

    def update(shocks: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        offset, latent, anchor, low, high, uniform = inputs
        # The rows of these sites tile the sample, so they are one contiguous slice.
        own = jax.lax.dynamic_slice_in_dim(shocks, offset, sites * stride).reshape(-1, stride, m)
        own_weights = jax.lax.dynamic_slice_in_dim(weights, offset, sites * stride)
        mean, sd = _conditional(latent, effect, own, own_weights.reshape(-1, stride), anchor)
        new = mean + sd * truncated_normal.quantile(uniform, (low - mean) / sd, (high - mean) / sd)
        own += (new - latent)[:, None, None] * effect
        return jax.lax.dynamic_update_slice_in_dim(shocks, own.reshape(-1, m), offset, 0), new

    inputs = (
        jnp.arange(stride),
        by_offset(values[:, 0], 0.0),
        by_offset(series.anchor_precision[:, 0], 1.0),
        by_offset(lower, -1.0),
        by_offset(upper, 1.0),
        *standard(key, [(stride, sites)])[0],
    )
    _, latent = jax.lax.scan(update, shocks, inputs)
    return values.at[:, 0].set(latent.T.reshape(-1)[:periods])
