"""The conjugate VAR: its tightness's posterior given complete data, and Gibbs steps otherwise."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers import linalg, regression, student
from bayesvar.samplers.driver import Records
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.series import Series, draw_missing, regression_rows, scatter_missing
from bayesvar.samplers.slice_sampling import slice_step

_GRID = 512


class Problem(NamedTuple):
    """The data and the prior."""

    series: Series
    prior: ConjugatePrior


class State(NamedTuple):
    """One chain's position."""

    values: Tensor  # (T, m), completed
    log_tightness: Tensor
    tails: Tensor  # see `student.start_tails`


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


@jax.jit
def data_moments(series: Series) -> Array:
    """Return the cross-products of complete data."""
    return regression.cross_products(regression_rows(series.values, series), series.weights)


@jax.jit
def tabulate_tightness(series: Series, prior: ConjugatePrior) -> TightnessTable:
    """Integrate the tightness out: find its posterior on a coarse grid, then resolve it."""
    moments, count, m = data_moments(series), series.size, series.values.shape[1]

    def narrow(grid: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        logs = jax.lax.map(lambda point: log_density(point, prior, moments, count, m), grid)
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        held = jnp.where(logs > logs.max() - 30, grid, jnp.nan)
        step = grid[1] - grid[0]
        return jnp.linspace(jnp.nanmin(held) - step, jnp.nanmax(held) + step, _GRID), (grid, logs)

    wide = prior.log_tightness_mean + prior.log_tightness_sd * jnp.linspace(-8, 8, _GRID)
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


@dataclass(frozen=True)
class GibbsKernel:
    """Draw the parameters, the missing cells and any Student-t weights, each as one block."""

    sample_tightness: bool
    student: bool = False

    def start(self, rng: np.random.Generator, problem: Problem) -> State:
        """Start from scattered cells and tightness."""
        offset = self.sample_tightness * rng.normal(scale=0.7)
        values = scatter_missing(rng, problem.series)
        tails = student.start_tails(rng, problem.series, self.student)
        return State(values, problem.prior.log_tightness_mean + offset, tails)

    def __call__(
        self, key: Array, state: State, problem: Problem, gain: Array
    ) -> tuple[State, dict]:
        """Make one sweep."""
        parameter_key, missing_key, tail_key = jax.random.split(key, 3)
        series, prior = student.weighted(problem.series, state.tails), problem.prior
        moments = data_moments(series._replace(values=state.values))
        given = prior, moments, series.size, series.values.shape[1]
        log_tightness, equations = update(
            parameter_key, state.log_tightness, given, self.sample_tightness
        )
        values = draw_missing(missing_key, state.values, equations, series)
        tails = student.update_tails(tail_key, state.tails, values, equations, problem.series)
        return State(values, log_tightness, tails), {
            "tails": tails,
            "equations": equations,
            "log_tightness": log_tightness,
            "missing": values[series.missing_periods, series.missing_variables],
        }

    def adapt(self, states: list[State], records: Records, problem: Problem) -> list[State]:
        """Leave the states alone: there is nothing to tune."""
        return states
