"""The Qual VAR's sampler: a Gibbs sweep, then a joint move with the parameters integrated out.

Given the parameters the path can barely move, and given the path neither can they, so Gibbs steps
alone crawl. Hamiltonian Monte Carlo on the path, cut points and tightness, with the coefficients
and covariance integrated out, removes that coupling; the parameters then follow in one exact draw.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers import latent_coordinates as coordinates
from bayesvar.samplers import latent_density, latent_gibbs
from bayesvar.samplers.driver import Records
from bayesvar.samplers.hamiltonian import hamiltonian_step
from bayesvar.samplers.metric import Metric, learn_metric, unit_metric
from bayesvar.samplers.runtime import Tensor, select
from bayesvar.samplers.series import Series, draw_missing, scatter_missing
from bayesvar.samplers.stability import redraw_equations

_TARGET_ACCEPTANCE = 0.8
# A quarter orbit, pi / 2, would suit a normal posterior under an exact metric; it is neither.
_DURATION = 3.0


class Problem(NamedTuple):
    """The data, with the latent variable in column 0, and the prior."""

    series: Series
    labels: Tensor  # (T,): the class, or UNKNOWN
    prior: ConjugatePrior


class State(NamedTuple):
    """One chain's position and tuning."""

    values: Tensor  # (T, m), completed
    log_gaps: Tensor  # (classes - 2,)
    log_tightness: Tensor
    equations: Tensor  # (k + m, m)
    log_step_size: Tensor
    metric: Metric


@dataclass(frozen=True)
class QualVARKernel:
    """The kernel for an indicator with this many classes."""

    classes: int
    sample_tightness: bool
    stationary: bool

    def start(self, rng: np.random.Generator, problem: Problem) -> State:
        """Start from a path, cut points and persistence of a chain's own size."""
        series, labels, prior = problem
        values = scatter_missing(rng, series)
        m = values.shape[1]
        log_gaps = rng.normal(size=self.classes - 2)
        spread = np.exp(rng.uniform(-1.5, 1.5))
        cuts = np.append(0.0, np.cumsum(np.exp(log_gaps)))
        edges = np.concatenate([[-2 * spread], cuts, [cuts[-1] + 2 * spread]])
        known = labels != coordinates.UNKNOWN
        low, high = (np.where(known, edges[labels + side], edges[-side]) for side in (0, 1))
        values[:, 0] = low + (high - low) * rng.uniform(0.05, 0.95, len(labels))

        size = len(prior.fixed)
        equations = np.eye(size, m, m - size)
        first_lag = series.deterministic.shape[1]
        equations[first_lag : first_lag + m] = -rng.uniform(0.3, 0.9) * np.eye(m)
        log_tightness = prior.log_tightness_mean + self.sample_tightness * rng.normal(scale=0.7)
        metric = unit_metric(len(labels) + len(log_gaps) + self.sample_tightness)
        return State(values, log_gaps, log_tightness, equations, np.log(0.1), metric)

    def __call__(
        self, key: Array, state: State, problem: Problem, gain: Array
    ) -> tuple[State, dict]:
        """Make one sweep."""
        gibbs_key, missing_key, joint_key = jax.random.split(key, 3)
        series, labels, _ = problem
        lower, upper = coordinates.bounds(labels, state.log_gaps)
        values = latent_gibbs.sweep(gibbs_key, state.values, state.equations, series, lower, upper)
        values = draw_missing(missing_key, values, state.equations, series)
        state, record = self.joint_move(joint_key, state._replace(values=values), problem)

        site_mean, site_sd = latent_gibbs.site_conditionals(state.values, state.equations, series)
        miss = record["acceptance_rate"] - _TARGET_ACCEPTANCE
        return state._replace(log_step_size=state.log_step_size + gain * miss), record | {
            "latent": state.values[:, 0],
            "site_mean": site_mean,
            "site_sd": site_sd,
            "missing": state.values[series.missing_periods, series.missing_variables],
            "log_gaps": state.log_gaps,
            "log_tightness": state.log_tightness,
            "equations": state.equations,
            "step_size": jnp.exp(state.log_step_size),
        }

    def joint_move(self, key: Array, state: State, problem: Problem) -> tuple[State, dict]:
        """Move the path, cut points and tightness together, then draw the parameters."""
        series, labels, prior = problem
        observed = latent_density.observed_part(state.values, series)
        size = len(labels) + len(state.log_gaps)

        def tightness_at(position: Array) -> Array:
            return position[size] if self.sample_tightness else state.log_tightness

        def pack(path: Array, tightness: Array) -> Array:
            return jnp.append(path, tightness) if self.sample_tightness else path

        def density(position: Array) -> tuple[Array, Array]:
            (latent, adjustment), pull_back = jax.vjp(
                lambda free: coordinates.constrain(free, labels), position[:size]
            )
            value, by_latent, by_tightness = latent_density.log_density_and_gradients(
                latent, tightness_at(position), observed, series, prior
            )
            (by_path,) = pull_back((by_latent, jnp.ones(())))
            return value + adjustment, pack(by_path, by_tightness)

        def factor_at(state: State) -> Array:
            return latent_density.posterior_factor(
                state.values[:, 0], state.log_tightness, observed, series, prior
            )

        path_key, parameter_key = jax.random.split(key)
        free = coordinates.unconstrain(state.values[:, 0], state.log_gaps, labels)
        start, step_size = pack(free, state.log_tightness), jnp.exp(state.log_step_size)
        end, info = hamiltonian_step(path_key, start, density, state.metric, step_size, _DURATION)
        moved = state._replace(
            values=state.values.at[:, 0].set(coordinates.constrain(end[:size], labels)[0]),
            log_gaps=end[len(labels) : size],
            log_tightness=tightness_at(end),
        )
        equations, stands, stable_share = redraw_equations(
            parameter_key,
            factor_at(state),
            factor_at(moved),
            state.equations,
            prior.degrees_of_freedom + series.weights.sum(),
            series.lags if self.stationary else None,
        )
        state, position = select(stands, (moved, end), (state, start))
        return state._replace(equations=equations), {
            "position": position,
            "acceptance_rate": info.acceptance_rate,
            "n_steps": info.steps,
            "stable_share": stable_share,
        }

    def adapt(self, states: list[State], records: Records, problem: Problem) -> list[State]:
        """Learn one metric from all chains."""
        draws = np.concatenate(records["position"])
        if len(draws) < 40:
            return states
        metric = learn_metric(draws, problem.series.lags)
        return [state._replace(metric=metric) for state in states]
