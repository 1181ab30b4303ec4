"""The global move: all break dates at once, with the covariances and Omega0 that suit them.

Given the regimes' parameters a break can only slide a little, so Chib's sampler stays in the mode
where it started. This move proposes a whole partition from the table of segments, and accepts it by
the exact ratio with the coefficients and stay probabilities integrated out.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.changepoint import hyperparameters, partitions, regimes, states
from bayesvar.samplers.changepoint.partitions import Guide
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.changepoint.regimes import InverseWishart, Meta
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg
from bayesvar.samplers.steps.metropolis import accept


class Point(NamedTuple):
    """What the move changes."""

    edges: Array
    roots: Array
    position: Array  # of the hyperparameters


class Carry(NamedTuple):
    """How Omega0 comes along: by ``share`` of the change in where it would settle in ``steps``."""

    share: Tensor
    steps: Tensor


def _suited_position(
    squares: Array, counts: Array, edges: Array, problem: Problem, guide: Guide, steps: Array
) -> Array:
    """Return the position that Omega0 reaches by EM steps from the guide's, given a partition."""
    seen, prior = jnp.diff(edges) > 0, problem.prior
    degrees = guide.meta.degrees_of_freedom + squares.shape[1]
    pull = jnp.maximum(seen.sum() * degrees - prior.covariance_degrees, 1.0)

    def inverted(matrix: Array) -> Array:
        inverse = linalg.inverse(linalg.cholesky(matrix))
        return inverse.T @ inverse

    def step(_: Array, scale: Array) -> Array:
        precision = jnp.tensordot(seen * (degrees + counts), jax.vmap(inverted)(scale + squares), 1)
        return pull * inverted(precision) + prior.covariance_scale / pull

    settled = jax.lax.fori_loop(0, steps, step, guide.meta.scale)
    return hyperparameters.position_of(settled, jnp.ones(3))


def global_move(
    key: Array, current: Point, meta: Meta, problem: Problem, guide: Guide, carry: Carry | None
) -> tuple[Point, Array]:
    """Make one attempt, and return its acceptance probability too.

    Omega0 is tied closely to the calmest regime, so some modes are reached only if it comes along.
    ``carry`` is ``None`` if it is fixed.
    """
    partition_key, root_key, accept_key = jax.random.split(key, 3)
    table, cap, edges = problem.table, len(current.roots), current.edges
    assert table is not None
    both = jnp.stack(
        [edges, partitions.draw(partition_key, table, guide.cells, problem.log_counts)]
    )
    moments = jnp.diff(problem.prefix[both], axis=1)
    squares, counts = jax.vmap(
        jax.vmap(partial(regimes.refined_fit, meta=meta, ridge=guide.ridge))
    )(moments)

    positions = jnp.stack([current.position] * 2)
    if carry is not None:
        settle = partial(_suited_position, problem=problem, guide=guide, steps=carry.steps)
        suited = jax.vmap(settle)(squares, counts, both)
        positions += carry.share * (suited - suited[0])

    def meta_at(position: Array) -> Meta:
        return meta if carry is None else hyperparameters.placed(meta, position)

    def propose(squares: Array, counts: Array, position: Array) -> InverseWishart:
        return jax.vmap(partial(regimes.covariance_posterior, meta=meta_at(position)))(
            squares, counts
        )

    proposals = jax.vmap(propose)(squares, counts, positions)
    of_new = InverseWishart(proposals.factor[1], proposals.degrees[1])
    fresh = jax.vmap(InverseWishart.draw)(of_new, jax.random.split(root_key, cap))
    # A segment that both partitions have keeps its covariance, which adds no noise to the ratio.
    same = (
        (both[1, :-1, None] == edges[:-1])
        & (both[1, 1:, None] == edges[1:])
        & (jnp.diff(edges) > 0)
    )
    kept = jnp.stack([same.any(0), same.any(1)])
    roots = jnp.where(kept[1, :, None, None], current.roots[same.argmax(1)], fresh)

    def log_weight(point: Point, moments: Array, proposals: InverseWishart, kept: Array) -> Array:
        own = meta_at(point.position)
        total = jax.vmap(partial(regimes.log_joint, meta=own))(moments, point.roots).sum()
        total -= jnp.where(
            kept, 0.0, jax.vmap(InverseWishart.log_density)(proposals, point.roots)
        ).sum()
        if carry is not None:
            total += hyperparameters.log_prior(point.position, problem.prior)
        total += states.log_prior(point.edges, problem.shortest, own.stay_alpha, own.stay_beta)
        return total - partitions.log_probability(point.edges, table, guide.cells)

    points = Point(both, jnp.stack([current.roots, roots]), positions)
    old, new = jax.vmap(log_weight)(points, moments, proposals, kept)
    return accept(accept_key, new - old, Point(both[1], roots, positions[1]), current)
