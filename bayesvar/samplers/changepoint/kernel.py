"""One sweep of the change-point VAR: the hierarchy, the dates, then every regime's parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.samplers.changepoint import hyperparameters, partitions, regimes, states
from bayesvar.samplers.changepoint.global_move import Carry, Point, global_move
from bayesvar.samplers.changepoint.partitions import Guide
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.changepoint.regimes import InverseWishart, Meta
from bayesvar.samplers.driver import Records
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg
from bayesvar.samplers.steps.metric import DenseMetric, dense_metric, sample_metric

_TARGET_ACCEPTANCE = 0.9  # high, or the steps are too coarse to stop near a quarter orbit
# Three attempts at the global move. The last two reach, and leave, the mode in which a regime of a
# few periods and a calm one together draw Omega0 towards singularity; it is the slowest to mix.
_CARRIES = Carry(share=np.array([1.0, 2.0, 2.0]), steps=np.array([2, 16, 16]))


class State(NamedTuple):
    """One chain's position and tuning."""

    edges: Tensor  # (cap + 1,)
    deviations: Tensor  # (cap, b): from the common coefficients
    roots: Tensor  # (cap, m, m)
    leave: Tensor  # (cap,): one less the stay probability
    meta: Meta
    position: Tensor  # of the hyperparameters without a conjugate update
    log_step_size: Tensor
    metric: DenseMetric
    guide: Guide


def coefficients_of(state: State) -> Array:
    """Return each regime's coefficients, ``(cap, k, m)``."""
    cap, b = state.deviations.shape
    flat = state.meta.mean + jnp.pad(state.deviations, ((0, 0), (0, len(state.meta.mean) - b)))
    return flat.reshape(cap, -1, state.roots.shape[1])


def _guide(meta: Meta, problem: Problem, edges: NDArray) -> Guide:
    """Return the guide for a meta-distribution and the partitions ``(draws, cap + 1)`` seen so far."""
    m, b, n = len(meta.scale), len(meta.spread_root), int(problem.size)
    precision = (meta.spread_root @ meta.spread_root.T).reshape(b // m, m, b // m, m)
    visited = edges[(edges > 0) & (edges < n)]
    cells = partitions.place_cells(n, len(problem.rows), b, visited)
    visits = np.histogram(visited, cells)[0].astype(float)
    return Guide(meta, np.einsum("ijkj->ik", precision) / m, cells, visits, float(len(edges)))


def _root_of(covariance: NDArray) -> NDArray:
    return np.triu(np.linalg.inv(np.linalg.cholesky(covariance)).T)


@dataclass(frozen=True)
class ChangePointKernel:
    """The kernel, with the hierarchy sampled or held fixed."""

    hierarchical: bool

    def first_guide(self, problem: Problem) -> Guide:
        """Guess the meta-distribution from one regression on the whole sample."""
        prior, moments = problem.prior, problem.prefix[-1]
        m = len(prior.covariance_scale)
        k = len(moments) - m
        cross = moments[:k, k:] - moments[:k, :k] @ prior.mean.reshape(k, m)
        information = prior.mean_root.T @ np.kron(moments[:k, :k], np.eye(m)) @ prior.mean_root
        shift = np.linalg.solve(
            information + np.eye(len(information)), cross.ravel() @ prior.mean_root
        )
        mean = prior.mean + prior.mean_root @ shift
        spread, scale = prior.spread_scale, prior.covariance_scale
        gammas = prior.gamma_shapes * prior.gamma_scales
        if self.hierarchical:
            spread = spread / (prior.spread_degrees - len(spread) + 1)
            residuals = problem.rows[:, k:] - problem.rows[:, :k] @ mean.reshape(k, m)
            scale, gammas[0] = (residuals.T @ residuals + scale) / moments[0, 0], 2.0
        return _guide(Meta(mean, _root_of(spread), scale, *gammas), problem, np.zeros((0, 1), int))

    def start(self, rng: np.random.Generator, problem: Problem) -> State:
        """Start from break dates anywhere, and a scattered hierarchy."""
        guide, n, cap = self.first_guide(problem), int(problem.size), len(problem.log_counts)
        meta, shortest = guide.meta, int(problem.shortest)
        count = 1 + rng.choice(np.flatnonzero(problem.log_counts == 0))
        slack = np.sort(rng.integers(n - count * shortest + 1, size=count - 1))
        edges = np.concatenate(
            [[0], slack + shortest * np.arange(1, count), [n] * (cap - count + 1)]
        )
        position = hyperparameters.position_of(meta.scale, np.array(meta[3:]))
        m, b = len(meta.scale), len(meta.spread_root)
        for part in (slice(m), slice(-3, None)):
            position[part] += 0.5 * rng.standard_normal(position[part].shape)
        return State(
            edges=edges.astype(np.int64),
            deviations=0.01 * rng.standard_normal((cap, b)),
            roots=np.tile(np.eye(m), (cap, 1, 1)),
            leave=np.full(cap, count / (n + count)),
            meta=meta,
            position=position,
            log_step_size=np.log(0.1),
            metric=dense_metric(np.eye(len(position))),
            guide=guide,
        )

    def __call__(
        self, key: Array, state: State, problem: Problem, gain: Array
    ) -> tuple[State, dict]:
        """Make one sweep."""
        keys = jax.random.split(key, 6)
        prefix, prior, shortest = problem.prefix, problem.prior, problem.shortest
        record: dict[str, Array] = {}

        moments = jnp.diff(prefix[state.edges], axis=0)
        coefficients = coefficients_of(state)
        squares = jax.vmap(regimes.residual_moments)(moments, coefficients)[1]
        if self.hierarchical:
            state, record = self._update_hierarchy(
                keys[0], state, squares, moments[:, 0, 0], problem, gain
            )
        meta = state.meta
        conditionals = jax.vmap(regimes.covariance_posterior, (0, 0, None))(
            squares, moments[:, 0, 0], meta
        )
        roots = jax.vmap(InverseWishart.draw)(conditionals, jax.random.split(keys[1], len(squares)))

        def attempt(point: Point, inputs: tuple[Array, Carry | None]) -> tuple[Point, Array]:
            return global_move(inputs[0], point, meta, problem, state.guide, inputs[1])

        (edges, roots, position), acceptance = jax.lax.scan(
            attempt,
            Point(state.edges, roots, state.position),
            (
                jax.random.split(keys[2], len(_CARRIES.share) if self.hierarchical else 1),
                _CARRIES if self.hierarchical else None,
            ),
        )
        record["partition_acceptance_rate"] = acceptance.mean()
        if self.hierarchical:
            meta = hyperparameters.placed(meta, position)
        mean, deviations = regimes.draw_coefficients(
            keys[3], jnp.diff(prefix[edges], axis=0), roots, meta, prior.mean, prior.mean_root
        )
        leave = states.draw_leave_probabilities(
            keys[4], edges, shortest, meta.stay_alpha, meta.stay_beta
        )
        state = state._replace(
            deviations=deviations,
            roots=roots,
            leave=leave,
            position=position,
            meta=meta._replace(mean=mean),
        )
        coefficients = coefficients_of(state)
        count = (edges[:-1] < edges[-1]).sum()
        logs = row_log_likelihoods(problem.rows, coefficients, roots)
        edges = states.draw_edges(keys[5], logs, leave, count, shortest, problem.size)

        record |= {
            "edges": edges,
            "coefficients": coefficients,
            "roots": roots,
            "leave": leave,
            "mean": mean,
        }
        if self.hierarchical:
            whitened = linalg.solve(linalg.cholesky(prior.spread_scale), deviations.T)
            in_units = linalg.solve(meta.spread_root.T, problem.to_units.T, transposed=True)
            record |= {"position": position, "scale": meta.scale}
            record |= {
                "gram": whitened.T @ whitened,
                "spread_sd": jnp.linalg.norm(in_units, axis=0),
            }
        return state._replace(edges=edges), record

    def _update_hierarchy(
        self, key: Array, state: State, squares: Array, counts: Array, problem: Problem, gain: Array
    ) -> tuple[State, dict]:
        """Update all but b0 given the regimes in the sample; the others are then redrawn."""
        move_key, spread_key = jax.random.split(key)
        prior, step_size = problem.prior, jnp.exp(state.log_step_size)
        transitions = states.transitions(state.edges, problem.shortest)
        position, acceptance = hyperparameters.update(
            move_key, state.position, squares, counts, transitions, prior, state.metric, step_size
        )
        seen = jnp.diff(state.edges) > 0
        deviations = jnp.where(seen[:, None], state.deviations, 0.0)
        scale = prior.spread_scale + deviations.T @ deviations
        spread_root = InverseWishart(
            linalg.cholesky(scale), prior.spread_degrees + seen.sum()
        ).draw(spread_key)
        meta = hyperparameters.placed(state.meta._replace(spread_root=spread_root), position)
        log_step_size = state.log_step_size + gain * (acceptance - _TARGET_ACCEPTANCE)
        return state._replace(meta=meta, position=position, log_step_size=log_step_size), {
            "acceptance_rate": acceptance,
            "step_size": step_size,
        }

    def adapt(self, states: list[State], records: Records, problem: Problem) -> list[State]:
        """Centre the guide on the latest draws, and learn the hyperparameters' covariance."""
        draws = {name: np.concatenate(values) for name, values in records.items()}
        state = states[0]
        if len(draws["edges"]) < 40:
            return states
        meta, metric = state.guide.meta._replace(mean=draws["mean"].mean(0)), state.metric
        if self.hierarchical:
            prior, position = problem.prior, draws["position"]
            # The conditional mean of B0's inverse, in the directions that no regime has taken.
            own = np.diagonal(draws["gram"], axis1=1, axis2=2)[np.diff(draws["edges"]) > 0]
            size = (1 + own.mean()) / (prior.spread_degrees + 1)
            gammas = np.exp(position[:, -3:].mean(0))
            meta = Meta(
                meta.mean, _root_of(size * prior.spread_scale), draws["scale"].mean(0), *gammas
            )
            metric = sample_metric(position)
        guide = _guide(meta, problem, draws["edges"])
        return [state._replace(guide=guide, metric=metric) for state in states]


def row_log_likelihoods(rows: Array, coefficients: Array, roots: Array) -> Array:
    """Return ``(cap, n)``: each row's log likelihood in each regime, to a constant."""
    cap, m = roots.shape[:2]
    equations = jnp.concatenate([-coefficients @ roots, roots], axis=1)
    shocks = (equations.mT.reshape(cap * m, -1) @ rows.T).reshape(cap, m, -1)
    return rows[:, 0] * regimes.log_diagonal(roots)[:, None] - (shocks**2).sum(1) / 2
