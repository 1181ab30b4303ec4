"""A conjugate VAR given complete data: its tightness's posterior, and a draw of everything."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.priors.hyperpriors import REACH
from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg, regression
from bayesvar.samplers.steps.series import Series, regression_rows
from bayesvar.samplers.steps.slice_sampling import slice_step

_GRID = 512


class TightnessTable(NamedTuple):
    """The posterior of the log tightness on a fine grid, given complete data."""

    grid: Tensor
    cumulative: Tensor
    log_integral: Tensor  # of exp(log_density)


def log_density(
    log_tightness: Array, prior: ConjugatePrior, moments: Array, count: Array, m: int
) -> Array:
    """Return the log density of the data and log tightness, less `regression.log_constant`."""
    return regression.log_kernel(log_tightness, prior, moments, count, m, unit_first=False)[0]


def data_moments(series: Series) -> Array:
    """Return the cross-products of complete data."""
    rows = regression_rows(series.values, series)
    return series.each(lambda own: regression.cross_products(rows, own.weights))


@compiled("m")
def tabulate_tightness(
    prior: ConjugatePrior, moments: Array, count: Array, m: int
) -> TightnessTable:
    """Integrate the tightness out: find its posterior on a coarse grid, then resolve it."""

    def narrow(grid: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        logs = jax.lax.map(lambda point: log_density(point, prior, moments, count, m), grid)
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        held = jnp.where(logs > logs.max() - 30, grid, jnp.nan)
        step = grid[1] - grid[0]
        return jnp.linspace(jnp.nanmin(held) - step, jnp.nanmax(held) + step, _GRID), (grid, logs)

    reach = 8 if prior.warp is None else REACH  # a user's prior may be far from the data
    wide = prior.log_tightness_mean + prior.log_tightness_sd * jnp.linspace(-reach, reach, _GRID)
    grids, all_logs = jax.lax.scan(narrow, wide, length=2)[1]
    grid, logs = grids[-1], all_logs[-1]
    density = jnp.exp(logs - logs.max())
    area = jnp.append(0.0, jnp.cumsum(density[1:] + density[:-1]) * (grid[1] - grid[0]) / 2)
    return TightnessTable(grid, area / area[-1], logs.max() + jnp.log(area[-1]))


def update(
    key: Array, log_tightness: Array, given: tuple, sample_tightness: bool
) -> tuple[Array, Array]:
    """Move the tightness, then draw the equations, ``given`` the other arguments of `log_density`."""
    tightness_key, key = jax.random.split(key)
    if sample_tightness:
        log_tightness = slice_step(
            tightness_key, log_tightness, lambda x: log_density(x, *given), width=2.0
        )
    prior, moments, count, m = given
    factor = linalg.cholesky(prior.moments(log_tightness) + moments)
    degrees = prior.degrees_of_freedom + count
    return log_tightness, regression.draw_equations(key, factor, degrees, m, False)
