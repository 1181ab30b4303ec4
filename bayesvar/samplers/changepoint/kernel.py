"""A draw of the change-point VAR: as many sweeps as tuning found it to need."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesvar.samplers.changepoint import hyperparameters, regimes, states
from bayesvar.samplers.changepoint.global_move import Point, global_move
from bayesvar.samplers.changepoint.noise import draw_noise
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.changepoint.tuning import Tuning, first_tuning, retuned
from bayesvar.samplers.changepoint.wishart import bartlett
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg
from bayesvar.samplers.steps.gamma import gamma_from
from bayesvar.samplers.steps.noise import cut
from bayesvar.samplers.steps.regression import equation_degrees
from bayesvar.samplers.sweeps import Records

_TARGET_ACCEPTANCE = 0.9  # high, or the steps are too coarse to stop near a quarter orbit


class State(NamedTuple):
    """One chain's position and tuning. All else is drawn afresh from these in every sweep."""

    point: Point
    cells: Tensor  # the missing ones
    made: Tensor  # sweeps so far
    tuning: Tuning


def _between_shapes(edges: Array, problem: Problem) -> Array:
    """Return the gamma shapes of W's conditional, in which regimes with no rows keep their prior."""
    seen = jnp.diff(edges) > 0
    before = problem.prior.spread_excess + 1 + np.arange(len(seen))
    return (before + len(problem.to_units) * seen) / 2


def _between_from(noise: Array, gram: Array, edges: Array) -> Array:
    """Return W, from a standard Wishart's root and the cross-products ``gram`` of the regimes' z."""
    factor = linalg.cholesky(jnp.eye(len(gram)) + gram)
    root = jnp.where(jnp.diff(edges) > 0, linalg.solve(factor, noise, transposed=True), noise)
    inverse = linalg.inverse(root.T)
    return inverse @ inverse.T


@dataclass(frozen=True)
class ChangePointKernel:
    """The kernel, with the hierarchy sampled or held fixed."""

    common: ClassVar[tuple[str, ...]] = ("tuning.metric", "tuning.guide", "tuning.sweeps")

    hierarchical: bool

    def start(self, rng: np.random.Generator, problem: Problem) -> State:
        """Start from any number of breaks anywhere, and a scattered hierarchy."""
        tuning, n = first_tuning(problem, self.hierarchical), int(problem.size)
        cap, shortest = len(problem.log_counts), int(problem.shortest)
        m = tuning.guide.mean.shape[1]
        count = 1 + rng.choice(np.flatnonzero(problem.log_counts > -np.inf))
        slack = np.sort(rng.integers(n - count * shortest + 1, size=count - 1))
        edges = np.concatenate(
            [[0], slack + shortest * np.arange(1, count), [n] * (cap - count + 1)]
        )
        position = tuning.guide.position.copy()
        for part in (slice(m), slice(-3, None)) * self.hierarchical:
            position[part] += 0.5 * rng.standard_normal(position[part].shape)
        roots, between = np.tile(np.eye(m), (cap, 1, 1)), tuning.guide.spread * np.eye(cap)
        cells = problem.gaps.guess + rng.standard_normal(len(problem.gaps.guess))
        return State(Point(edges.astype(np.int64), roots, between, position), cells, 0, tuning)

    def __call__(
        self, key: Array, state: State, problem: Problem, gain: Array
    ) -> tuple[State, dict]:
        """Make the sweeps of one draw, and record the last."""
        sweep = jax.jit(self.sweep)  # so that it is traced once, not also for its shapes
        shapes = jax.eval_shape(sweep, key, state, problem, gain)[1]
        return jax.lax.fori_loop(
            0,
            state.tuning.sweeps,
            lambda index, carry: sweep(jax.random.fold_in(key, index), carry[0], problem, gain),
            (state, jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)),
        )

    def sweep(self, key: Array, state: State, problem: Problem, gain: Array) -> tuple[State, dict]:
        """Move the partition and the coefficients, then draw all else given them."""
        prior, tuning, (uniforms, normals) = problem.prior, state.tuning, draw_noise(key, problem)
        (cap, m), b = state.point.roots.shape[:2], len(problem.to_units)

        (edges, roots, between, position), (_, mean, own), accepted = global_move(
            uniforms.move,
            normals.coefficients,
            state.point,
            state.cells,
            problem,
            self.hierarchical,
        )
        coefficients = (mean + own @ prior.spread_root.T).reshape(cap, -1, m)
        record = {"partition_acceptance_rate": accepted, "mean": mean.reshape(-1, m)}

        cells, rows = state.cells, problem.rows
        if cells.size:
            cells = problem.gaps.draw(normals.cells, rows, edges, _equations(coefficients, roots))
            rows = rows.at[problem.gaps.touched].set(problem.gaps.filled(rows, cells))
            record["cells"] = cells
        moments = problem.moments(edges, cells)
        squares = jax.vmap(regimes.residual_moments)(moments, coefficients)[1]
        counts = moments[:, 0, 0]
        if self.hierarchical:
            step_size = jnp.exp(tuning.log_step_size)
            given = squares, counts, states.transitions(edges, problem.shortest), prior
            position, moved = hyperparameters.update(
                normals.hyperparameters,
                uniforms.hyperparameters,
                position,
                *given,
                tuning.metric,
                step_size,
            )
            tuned = tuning.log_step_size + gain * (moved["acceptance_rate"] - _TARGET_ACCEPTANCE)
            tuning = tuning._replace(log_step_size=tuned)
            record |= moved | {"step_size": step_size, "position": position}
            record["scale"] = hyperparameters.scale_of(position, m)

        factors, degrees = regimes.covariance_given(squares, counts, position)
        shapes = [
            equation_degrees(degrees, m) / 2,
            states.leave_shapes(edges, problem.shortest, *jnp.exp(position[-2:])),
            _between_shapes(edges, problem),
            equation_degrees(prior.spread_excess + b + cap, b) / 2,
        ]
        gammas = gamma_from(
            normals.gammas, uniforms.gammas, jnp.concatenate([shape.ravel() for shape in shapes])
        )
        of_roots, of_leave, of_between, of_spread = cut(gammas, *(shape.shape for shape in shapes))
        roots = jnp.triu(linalg.solve(factors, bartlett(normals.roots, of_roots), transposed=True))
        leave = states.leave_probabilities(of_leave)
        if self.hierarchical:
            record["gram"] = own @ own.T
            between = _between_from(bartlett(normals.between, of_between), record["gram"], edges)
            factor = linalg.cholesky(jnp.eye(b) + own.T @ own)
            spread = linalg.solve(
                bartlett(normals.spread, of_spread).T, (problem.to_units @ factor).T, True
            )
            record["spread_sd"] = jnp.sqrt((spread**2).sum(0))

        if cap > 1:
            equations = _equations(coefficients, roots)
            edges = states.slide(uniforms.slide, edges, rows, equations, leave, problem.shortest)
        record |= {"edges": edges, "coefficients": coefficients, "roots": roots, "leave": leave}
        record["made"] = state.made + 1
        return State(Point(edges, roots, between, position), cells, record["made"], tuning), record

    def adapt(self, states: list[State], records: Records, problem: Problem) -> list[State]:
        """Give all chains one new tuning, but for their own step sizes."""
        tuning = retuned(states[0].tuning, records, problem)
        return [
            s._replace(tuning=tuning._replace(log_step_size=s.tuning.log_step_size)) for s in states
        ]


def _equations(coefficients: Array, roots: Array) -> Array:
    return jnp.concatenate([-coefficients @ roots, roots], axis=1)
