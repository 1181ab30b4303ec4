"""The global move: all break dates at once, and so their number, with whatever must suit them.

Given the regimes' parameters a break can only slide a little, so Chib's sampler stays in the mode
where it started. This move proposes a partition from the table, and accepts it by the exact
ratio with the coefficients and stay probabilities integrated out.

Each new regime takes over from the old one that it most resembles: its row of W, and its covariance's
place within an approximate posterior. Errors of that approximation then mostly cancel in the ratio.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesvar.samplers.changepoint import collapsed, hyperparameters, partitions, regimes, states
from bayesvar.samplers.changepoint.collapsed import Integral
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.changepoint.wishart import inverted, log_diagonal
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg
from bayesvar.samplers.steps.metropolis import acceptance
from bayesvar.samplers.steps.regression import equation_degrees

_SETTLING = 3  # EM steps


class Point(NamedTuple):
    """What the move changes."""

    edges: Tensor
    roots: Tensor
    between: Tensor  # W
    position: Tensor  # of the hyperparameters


def rough_fits(edges: Array, moments: Array, problem: Problem) -> tuple[Array, Array]:
    """Return each regime's `regimes.rough_residuals`, from the table's fits."""
    table = problem.table
    assert table is not None
    nodes = table.node_of[edges]
    pairs = partitions.pair(nodes[:-1], nodes[1:])
    return jax.vmap(regimes.rough_residuals)(moments, table.coefficients[pairs], table.spent[pairs])


def _suited_position(squares: Array, counts: Array, edges: Array, problem: Problem) -> Array:
    """Return a position that suits a partition, to a constant; Omega0 takes EM steps from the table's."""
    assert problem.table is not None
    seen, prior, m = jnp.diff(edges) > 0, problem.prior, squares.shape[1]
    degrees = jnp.exp(problem.table.position[-3]) + m
    pull = jnp.maximum(seen.sum() * degrees - prior.covariance_degrees, 1.0)

    def step(_: Array, scale: Array) -> Array:
        precision = jnp.tensordot(seen * (degrees + counts), inverted(scale + squares), 1)
        return pull * inverted(precision) + prior.covariance_scale / pull

    settled = jax.lax.fori_loop(
        0, _SETTLING, step, hyperparameters.scale_of(problem.table.position, m)
    )
    return hyperparameters.position_of(settled, seen.sum() ** jnp.append(0.0, problem.table.slopes))


def predecessors(old: Array, new: Array) -> Array:
    """Return the old regime that each new one takes over from; the reverse move undoes it.

    Two regimes are paired if each overlaps the other most. The rest are paired in order.
    """
    shared = jnp.minimum(old[1:, None], new[1:]) - jnp.maximum(old[:-1, None], new[:-1])
    likeness = shared / (jnp.diff(old)[:, None] + jnp.diff(new) + 1.0)
    order = np.arange(len(shared))
    mutual = (likeness.argmax(1)[:, None] == order) & (likeness.argmax(0) == order[:, None])
    mutual &= shared > 0
    up_to = order[:, None] >= order
    old_rank, new_rank = (
        jnp.where(paired, flag, (up_to & ~paired).sum(1))
        for paired, flag in ((mutual.any(1), -1), (mutual.any(0), -2))
    )
    return (mutual | (old_rank[:, None] == new_rank)).argmax(0)


def global_move(
    uniforms: Array,
    noise: Array,
    current: Point,
    cells: Array,
    problem: Problem,
    hierarchical: bool,
) -> tuple[Point, Integral, Array]:
    """Make one attempt from ``uniforms (2, cap)``, with ``noise`` for `collapsed.integrate`.

    It returns the next point, its integral and the probability of acceptance.
    """
    table, m = problem.table, current.roots.shape[1]
    assert table is not None
    proposed, log_odds = partitions.propose(uniforms, current.edges, table)
    both = jnp.stack([current.edges, proposed])
    moments = jax.vmap(problem.moments, (0, None))(both, cells)
    squares, counts = jax.vmap(rough_fits, (0, 0, None))(both, moments, problem)

    # Omega0 is tied closely to the calmest regime, so some modes are reached only if it comes along.
    positions = jnp.stack([current.position] * 2)
    if hierarchical:
        suited = jax.vmap(_suited_position, (0, 0, 0, None))(squares, counts, both, problem)
        positions += suited - suited[0]

    # A standard Wishart's root is all but independent normals of fixed spread, so shift their means.
    factors, degrees = jax.vmap(regimes.covariance_given)(squares, counts, positions)
    centres = jnp.sqrt(equation_degrees(degrees, m) - 0.5)[..., None] * np.eye(m)
    sources, standard = predecessors(*both), factors[0].mT @ current.roots
    standard = jnp.stack([standard, (standard - centres[0])[sources] + centres[1]])
    roots = jnp.triu(linalg.solve(factors[1], standard[1], transposed=True))
    points = Point(
        both,
        jnp.stack([current.roots, roots]),
        jnp.stack([current.between, current.between[sources[:, None], sources]]),
        positions,
    )

    def log_weight(point: Point, standard: Array) -> Array:
        excess, alpha, beta = jnp.exp(point.position[-3:])
        factor = hyperparameters.factor_of(point.position, m)
        # The covariances' prior, as a density of the standard roots.
        total = (excess + m) * (log_diagonal(factor) + log_diagonal(point.roots)).sum()
        total -= ((factor.T @ point.roots) ** 2).sum() / 2
        total += (jnp.log(jnp.diagonal(standard, axis1=1, axis2=2)) * (np.arange(m) - m)).sum()
        if hierarchical:
            total += hyperparameters.log_prior(point.position, problem.prior)
        total += states.log_prior(point.edges, problem.shortest, alpha, beta)
        return total + problem.log_counts[states.count_of(point.edges) - 1]

    def integral(inputs: tuple[Point, Array]) -> Integral:
        (edges, roots, between, _), moments = inputs
        return collapsed.integrate(moments, roots, between, states.count_of(edges), noise, problem)

    integrals = collapsed.for_each(integral, (points, moments), problem)
    old, new = integrals.log_likelihood + jax.vmap(log_weight)(points, standard)
    probability = acceptance(new - old + log_odds)
    chosen = (uniforms[0, 0] < probability).astype(int)
    return *jax.tree.map(lambda pair: pair[chosen], (points, integrals)), probability
