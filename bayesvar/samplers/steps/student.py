"""Student-t errors, as normal ones whose rows have gamma weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bayesvar.samplers.steps.gamma import draw_gamma
from bayesvar.samplers.steps.series import Series, regression_rows
from bayesvar.samplers.steps.slice_sampling import slice_step

# The degrees of freedom are 2, so that variances exist, plus a gamma (Juárez and Steel 2010).
LEAST, PRIOR_SHAPE, PRIOR_SCALE = 2.0, 2.0, 10.0


def start_tails(rng: np.random.Generator, series: Series, student: bool) -> np.ndarray:
    """Return a chain's first ``tails``: the log excess degrees of freedom, then each row's weight."""
    return np.append(rng.uniform(0, 4), np.ones(len(series.weights))) if student else np.zeros(0)


def weighted(series: Series, tails: Array) -> Series:
    """Return the series with the rows' weights, if it has any."""
    return series._replace(weights=series.weights * tails[1:]) if tails.size else series


def update_tails(
    key: Array, tails: Array, values: Array, equations: Array, series: Series
) -> Array:
    """Draw the degrees of freedom with the weights integrated out, then the weights."""
    if not tails.size:
        return tails
    degrees_key, weight_key = jax.random.split(key)
    distances = ((regression_rows(values, series) @ equations) ** 2).sum(1) * series.weights
    m = equations.shape[1]

    def log_density(log_excess: Array) -> Array:
        nu = LEAST + jnp.exp(log_excess)
        constant = gammaln((nu + m) / 2) - gammaln(nu / 2) - m * jnp.log(nu) / 2
        of_rows = series.size * constant - (nu + m) * jnp.log1p(distances / nu).sum() / 2
        return of_rows + PRIOR_SHAPE * log_excess - jnp.exp(log_excess) / PRIOR_SCALE

    log_excess = slice_step(degrees_key, tails[0], log_density, width=4.0)
    nu = LEAST + jnp.exp(log_excess)
    return jnp.append(
        log_excess, 2 * draw_gamma(weight_key, (nu + m * series.weights) / 2) / (nu + distances)
    )
