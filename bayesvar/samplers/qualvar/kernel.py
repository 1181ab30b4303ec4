"""The Qual VAR's sampler: a joint move with the parameters integrated out, then a Gibbs sweep.

Given the parameters the path can barely move, and given the path neither can they, so Gibbs steps
alone crawl. Hamiltonian Monte Carlo on the path, cut points and tightness, with the coefficients
and covariance integrated out, removes that coupling; the parameters then follow in one exact draw.
The Gibbs sweep frees values that lie close to a cut point, which a trajectory is slow to do.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers.driver import Records
from bayesvar.samplers.qualvar import latent_coordinates as coordinates
from bayesvar.samplers.qualvar import latent_gibbs, latent_gradient
from bayesvar.samplers.runtime import Tensor, select
from bayesvar.samplers.steps import student
from bayesvar.samplers.steps.hamiltonian import trajectory
from bayesvar.samplers.steps.metric import (
    DenseMetric,
    Metric,
    diagonal_metric,
    learn_metric,
    sharpened,
)
from bayesvar.samplers.steps.metropolis import accept
from bayesvar.samplers.steps.series import Series, draw_missing, scatter_missing
from bayesvar.samplers.steps.stability import redraw_equations

_TARGET_ACCEPTANCE = 0.8
# A quarter orbit, pi / 2, would suit a normal posterior under an exact metric; it is neither.
_DURATION = 3.0
_TUNING_DURATION = 1.2  # enough to learn the metric and the step size
_BRIEF_SHARE = 0.8  # of tuning sweeps, which stop after the joint move
_FEW_STEPS = 8
# A trajectory less acceptable than this went astray, and tuning does not learn from it.
_SOUND = 0.1


class Problem(NamedTuple):
    """The data, with the latent variable in column 0, and the prior."""

    series: Series
    labels: Tensor  # (T,): the class, or UNKNOWN
    prior: ConjugatePrior
    projection: latent_gradient.Projection | None = None  # given if no sweep can change it


class State(NamedTuple):
    """One chain's position and tuning."""

    values: Tensor  # (T, m), completed
    log_gaps: Tensor  # (classes - 2,)
    log_tightness: Tensor
    equations: Tensor  # (k + m, m)
    log_step_size: Tensor
    metric: Metric
    tails: Tensor  # see `student.start_tails`


class _Point(NamedTuple):
    position: Array
    latent: Array
    factor: Array  # see `latent_gradient.log_density`


@dataclass(frozen=True)
class QualVARKernel:
    """The kernel for an indicator with this many classes."""

    classes: int
    sample_tightness: bool
    stationary: bool
    student: bool = False
    nowcasts: bool = False  # whether to record what the probabilities of unknown labels need

    def start(self, rng: np.random.Generator, problem: Problem) -> State:
        """Start from a path, cut points and persistence of a chain's own size."""
        series, labels, prior, _ = problem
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
        # Every shrunk coefficient pulls on the tightness. With many, a first step of the usual size
        # would throw it so far that the chain could not come back.
        of_tightness = [(1 + m * float(prior.shrunk)) ** -0.5] * self.sample_tightness
        metric = diagonal_metric(np.append(np.ones(len(labels) + len(log_gaps)), of_tightness))
        tails = student.start_tails(rng, series, self.student)
        return State(values, log_gaps, log_tightness, equations, np.log(0.1), metric, tails)

    def __call__(
        self, key: Array, state: State, problem: Problem, gain: Array
    ) -> tuple[State, dict]:
        """Make one sweep."""
        tail_key, missing_key, joint_key, parameter_key, choice_key = jax.random.split(key, 5)
        # Then the joint move never needs the parameters, and tuning can mostly do without them.
        self_contained = problem.projection is not None and not self.stationary
        tails = student.update_tails(
            tail_key, state.tails, state.values, state.equations, problem.series
        )
        series = student.weighted(problem.series, tails)
        values = draw_missing(missing_key, state.values, state.equations, series)
        state, problem = state._replace(values=values, tails=tails), problem._replace(series=series)
        if problem.projection is None:
            problem = problem._replace(
                projection=latent_gradient.project(values, series, problem.prior)
            )

        duration = jnp.where(gain > 0, _TUNING_DURATION, _DURATION)
        current, moved, record = self._joint_move(joint_key, state, problem, duration)
        # A chain that is still far out needs the Gibbs sweep to bring it in.
        settled = (record["n_steps"] <= _FEW_STEPS) & (record["acceptance_rate"] > _SOUND)
        chosen = jax.random.uniform(choice_key) < _BRIEF_SHARE
        brief = self_contained & (gain > 0) & settled & chosen
        state, record["stable_share"] = jax.lax.cond(
            brief,
            lambda: (self._placed(state, moved, problem), jnp.ones(())),
            lambda: self._given_parameters(parameter_key, state, current, moved, problem),
        )

        if self.nowcasts:
            record["site_mean"], record["site_sd"] = latent_gibbs.site_conditionals(
                state.values, state.equations, series
            )
        miss = record["acceptance_rate"] - _TARGET_ACCEPTANCE
        return state._replace(log_step_size=state.log_step_size + gain * miss), record | {
            "latent": state.values[:, 0],
            "tails": tails,
            "missing": state.values[series.missing_periods, series.missing_variables],
            "log_gaps": state.log_gaps,
            "log_tightness": state.log_tightness,
            "equations": state.equations,
            "step_size": jnp.exp(state.log_step_size),
        }

    def _tightness(self, position: Array, problem: Problem) -> Array:
        return position[-1] if self.sample_tightness else problem.prior.log_tightness_mean

    def _placed(self, state: State, point: _Point, problem: Problem) -> State:
        return state._replace(
            values=state.values.at[:, 0].set(point.latent),
            log_gaps=point.position[len(point.latent) :][: self.classes - 2],
            log_tightness=self._tightness(point.position, problem),
        )

    def _joint_move(
        self, key: Array, state: State, problem: Problem, duration: Array
    ) -> tuple[_Point, _Point, dict]:
        """Move the path, cut points and tightness together; return where from, and where to."""
        series, labels, prior, projection = problem
        assert projection is not None
        size = len(labels) + len(state.log_gaps)

        def pack(path: Array, tightness: Array) -> Array:
            return jnp.append(path, tightness) if self.sample_tightness else path

        # Any fixed field of force keeps a trajectory reversible, and the acceptance step is exact,
        # so the gradient can be taken in single precision, which is much quicker.
        single = jax.tree.map(lambda array: array.astype("float32"), projection)

        def gradient(position: Array) -> Array:
            (latent, _), pull_back = jax.vjp(
                lambda free: coordinates.constrain(free, labels), position[:size].astype("float32")
            )
            by_latent, by_tightness = latent_gradient.gradients(
                latent, self._tightness(position, problem), single, series, prior
            )
            by_free = pull_back((by_latent, jnp.ones((), "float32")))[0]
            return pack(by_free.astype(float), by_tightness)

        def evaluate(position: Array) -> tuple[Array, _Point]:
            latent, adjustment = coordinates.constrain(position[:size], labels)
            density, factor = latent_gradient.log_density(
                latent, self._tightness(position, problem), projection, series, prior
            )
            return density + adjustment, _Point(position, latent, factor)

        path_key, accept_key = jax.random.split(key)
        free = coordinates.unconstrain(state.values[:, 0], state.log_gaps, labels)
        start, step_size = pack(free, state.log_tightness), jnp.exp(state.log_step_size)
        path = trajectory(path_key, start, gradient, state.metric, step_size, duration)
        (before, current), (after, proposed) = evaluate(start), evaluate(path.end)
        moved, acceptance = accept(
            accept_key, after - before + path.kinetic_gain, proposed, current
        )
        # A trajectory that diverged has no finite end, and a fit refuses records that are not finite.
        probe, force = (jnp.where(acceptance > 0, a, 0.0) for a in (path.probe, path.force))
        record = {"probe": probe, "force": force, "n_steps": path.steps}
        return current, moved, record | {"acceptance_rate": acceptance}

    def _given_parameters(
        self, key: Array, state: State, current: _Point, moved: _Point, problem: Problem
    ) -> tuple[State, Array]:
        """Finish the joint move by drawing the parameters, then redraw each latent value given them."""
        series, labels, prior, projection = problem
        assert projection is not None
        parameter_key, gibbs_key = jax.random.split(key)
        equations, stands, stable_share = redraw_equations(
            parameter_key,
            current.factor,
            moved.factor,
            (projection.change, projection.change_back),
            state.equations,
            prior.degrees_of_freedom + series.size,
            series.lags if self.stationary else None,
        )
        state = self._placed(state, select(stands, moved, current), problem)
        bounds = coordinates.bounds(labels, state.log_gaps)
        values = latent_gibbs.sweep(gibbs_key, state.values, equations, series, *bounds)
        return state._replace(values=values, equations=equations), stable_share

    def adapt(self, states: list[State], records: Records, problem: Problem) -> list[State]:
        """Learn one metric from all chains."""
        sound = records["acceptance_rate"] > _SOUND
        points, gradients = records["probe"][sound], records["force"][sound]
        if len(points) < 40:
            return states
        metric = learn_metric(points, problem.series.lags)
        if isinstance(metric, DenseMetric):
            metric = sharpened(metric, points, gradients)
        return [state._replace(metric=metric) for state in states]
