"""The proposal of whole partitions: a Markov chain from the sample's start to its end.

Break dates are grouped into ``G`` bins. The chain's nodes are the start (0), a break in each bin,
and the end (``G + 1``), where it stays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.runtime import Tensor

_FEW = 7  # regimes, up to which whole partitions are accepted often enough
_WHOLE = 0.25  # the share of proposals that are whole beyond that


class Table(NamedTuple):
    """That chain, and a rough fit of the segment between any two nodes; see `pair`."""

    log_steps: Tensor  # (cap - 1, G + 2, G + 2): from regime r's first node to its successor's
    cumulative: Tensor  # the same, as cumulative probabilities
    node_of: Tensor  # (n + 1,): of each date
    log_shares: Tensor  # (n + 1,): each date's probability within its node
    ladder: Tensor  # (n + 1,): each date's node, plus the probabilities there up to its own
    coefficients: Tensor  # (pairs, k, m)
    spent: Tensor  # (pairs,): the degrees of freedom that they take
    window: Tensor  # so many dates hold a few breaks
    slopes: Tensor  # (2,): of log alpha0 and log beta0 on the log number of regimes
    position: Tensor  # the hyperparameters at which all this was worked out


def pair(first: Tensor, second: Tensor) -> Tensor:
    """Return the place of the segment between two nodes."""
    return second * (second + 1) // 2 + first


def draw(uniforms: Array, table: Table) -> Array:
    """Turn ``uniforms (2, cap - 1)`` into a partition's edges."""

    def step(node: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        regime, uniform = inputs
        node = (table.cumulative[regime, node] <= uniform).sum()
        return node, node

    regimes = jnp.arange(uniforms.shape[1])
    nodes = regimes
    if regimes.size:
        nodes = jax.lax.scan(step, jnp.array(0), (regimes, uniforms[0]), unroll=4)[1]
    # An offset so near one that the sum rounds up would step beyond its node.
    places = jnp.concatenate(
        [jnp.zeros(1), nodes + uniforms[1] * (1 - 1e-12), table.ladder[-1:] - 1]
    )
    return (table.ladder <= places[:, None]).sum(1)


def log_probability(edges: Array, table: Table) -> Array:
    """Return the log probability that `draw` gives ``edges``."""
    nodes, regimes = table.node_of[edges[:-1]], jnp.arange(len(edges) - 2)
    if not regimes.size:
        return jnp.zeros(())
    return (table.log_steps[regimes, nodes[:-1], nodes[1:]] + table.log_shares[edges[1:-1]]).sum()


def _spliced(outside: Array, inside: Array, first: Array, end: Array) -> tuple[Array, Array]:
    """Return one partition with another's breaks from ``first`` up to ``end``, and whether they fit."""
    n, cap = outside[-1], len(outside) - 1
    kept = jnp.where((outside >= first) & (outside < end), n, outside)[1:]
    breaks = jnp.sort(
        jnp.append(kept, jnp.where((inside >= first) & (inside < end), inside, n)[1:])
    )
    return jnp.append(0, breaks[:cap]), breaks[cap - 1] == n


def propose(uniforms: Array, edges: Array, table: Table) -> tuple[Array, Array]:
    """Turn ``uniforms (2, cap)`` into new edges, and the proposal's part in the log acceptance ratio.

    With many regimes the table's errors add up. So mostly the current partition and a draw only exchange
    their breaks within a window, which is its own reverse.
    """
    drawn = draw(uniforms[:, 1:], table)
    new, left, possible = drawn, edges, jnp.array(True)
    if len(edges) - 1 > _FEW:
        n, place = edges[-1], (uniforms[1, 0] - _WHOLE) / (1 - _WHOLE)
        end = jnp.where(place < 0, n, place * (n + table.window))
        first = jnp.where(place < 0, 0, end - table.window)
        (new, fits), (left, fits_too) = (
            _spliced(edges, drawn, first, end),
            _spliced(drawn, edges, first, end),
        )
        possible = fits & fits_too & ((jnp.diff(drawn) > 0) | (drawn[:-1] == n)).all()
        new = jnp.where(possible, new, edges)
    back, forth = jax.vmap(log_probability, (0, None))(jnp.stack([left, drawn]), table)
    return new, jnp.where(possible, back - forth, -jnp.inf)
