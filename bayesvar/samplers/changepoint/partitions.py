"""A distribution over whole partitions that is close to the posterior, from a table of segments.

Each possible segment has an approximate marginal likelihood, and a partition is drawn from their
products by dynamic programming.

The table is quadratic in its size, so break dates are grouped into a bounded number of cells,
which tuning makes narrow where breaks are likely.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from numpy.typing import NDArray

from bayesvar.samplers.changepoint import regimes, states
from bayesvar.samplers.changepoint.regimes import Meta
from bayesvar.samplers.runtime import Tensor

_TEMPER = 0.8  # flattens the table, so that it also covers what it underrates
# A regime of a few periods suits a small Omega0, which the table, made at a typical one, cannot see.
# So the odds of proposing one are raised towards a floor, by at most a factor.
_BRIEF, _BRIEF_ODDS, _BRIEF_FACTOR = 5, 0.4, 20.0
_TRUST = 10.0  # the visits to a cell at which they count as much as the table does


class Guide(NamedTuple):
    """The typical meta-distribution at which the table is computed, and the table's cells."""

    meta: Meta
    ridge: Tensor  # the prior precision of a regime's coefficients, averaged over equations
    cells: Tensor  # (G + 1,): cell c holds the break dates from cells[c] up to cells[c + 1]
    visits: Tensor  # (G,): breaks in each cell among the tuning draws
    draws: Tensor  # how many of those there were


class Table(NamedTuple):
    """Log weights over nodes: 0 is the sample's start, and node ``c + 1`` a break in cell ``c``."""

    segments: Tensor  # (G + 1, G + 1): of a regime between two nodes
    last: Tensor  # (cap, G + 1): of regime r from a node to the sample's end
    forward: Tensor  # (cap, G + 1): of all the ways for regime r to start at a node


def place_cells(n: int, rows: int, breaking: int, visited: NDArray) -> NDArray:
    """Cut the break dates 1 to ``n - 1`` into cells, half of them around ``visited`` dates.

    Their number depends only on the ``rows``, spare ones included, so the last may be empty.
    """
    count = min(rows - 1, 256 if breaking <= 20 else 128)
    if count >= n - 1:
        return np.minimum(1 + np.arange(count + 1), n)
    even = np.linspace(1, n, count + 1).round().astype(int)
    if not visited.size:
        return even
    # Scoring each boundary by its best claim gives sharp modes single dates, and the rest a grid.
    visits = np.bincount(visited, minlength=n + 1)
    claims = (visits + np.roll(visits, 1)).astype(float)
    quantiles = np.quantile(visited, np.linspace(0, 1, count // 4), method="nearest")
    claims[even] += 0.5
    claims[np.concatenate([even[::2], quantiles, [n]])] = np.inf
    return np.sort(1 + np.argsort(-claims[1:], kind="stable")[: count + 1])


@jax.jit
def tabulate(prefix: Array, guide: Guide, shortest: Array, log_counts: Array) -> Table:
    """Score every segment, from the rows' cumulative cross-products ``prefix``."""
    meta, ridge, cells, visits, draws = guide
    size, cap = len(cells), len(log_counts)
    dates = jnp.concatenate([jnp.zeros(1, int), (cells[:-1] + cells[1:] - 1) // 2, cells[-1:]])

    def score(pair: Array) -> Array:
        moments = prefix[dates[pair[1]]] - prefix[dates[pair[0]]]
        proposal = regimes.covariance_posterior(*regimes.ridge_fit(moments, meta, ridge), meta)
        root = proposal.typical()
        return regimes.log_joint(moments, root, meta) - proposal.log_density(root)

    pairs = np.transpose(np.triu_indices(size + 1, 1))
    batches = np.resize(pairs, (-(-len(pairs) // 64), 64, 2))
    scores = jax.lax.map(jax.vmap(score), batches).ravel()[: len(pairs)]
    scores = jnp.zeros((size, size + 1)).at[pairs[:, 0], pairs[:, 1]].set(scores)
    stays = dates - dates[:-1, None] - shortest
    scores = jnp.where((stays >= 0) & jnp.isfinite(scores), scores, -jnp.inf)

    ended = jnp.arange(size + 1) < size
    durations = states.log_duration(jnp.maximum(stays, 0), ended, meta.stay_alpha, meta.stay_beta)
    segments = _TEMPER * (scores + durations)[:, :-1]
    last = _TEMPER * (scores[:, -1] + (jnp.arange(cap) < cap - 1)[:, None] * durations[:, -1])
    log_widths = jnp.log(jnp.append(1.0, jnp.diff(cells)))

    def boosted(boost: Array, segments: Array) -> Table:
        def extend(reached: Array, _: None) -> tuple[Array, Array]:
            return logsumexp(reached[:, None] + segments, axis=0) + boost + log_widths, reached

        forward = jax.lax.scan(extend, jnp.full(size, -jnp.inf).at[0].set(0.0), length=cap)[1]
        return Table(segments + boost, last, forward)

    brief = (stays < _BRIEF)[:, :-1]
    whole, without = (
        log_total(boosted(jnp.zeros(size), own), log_counts)
        for own in (segments, jnp.where(brief, -jnp.inf, segments))
    )
    segments += brief * jnp.log(
        jnp.clip(_BRIEF_ODDS / jnp.expm1(whole - without), 1, _BRIEF_FACTOR)
    )

    # The table cannot know how the hierarchy shifts with the dates, but the tuning run saw it:
    # nudge each cell's probability towards how often it was visited.
    def calibrate(_: Array, boost: Array) -> Array:
        expected = draws * _break_probabilities(boosted(boost, segments), log_widths, log_counts)
        return boost.at[1:].add(jnp.log((visits + _TRUST) / (expected + _TRUST)) / 2)

    return boosted(jax.lax.fori_loop(0, 3 * (draws > 0), calibrate, jnp.zeros(size)), segments)


def _break_probabilities(table: Table, log_widths: Array, log_counts: Array) -> Array:
    """Return the probability that `draw` puts a break in each cell."""

    def retreat(onward: Array, ending: Array) -> tuple[Array, Array]:
        onward = jnp.logaddexp(ending, logsumexp(table.segments + log_widths + onward, axis=1))
        return onward, onward

    never = jnp.full(len(log_widths), -jnp.inf)
    backward = jax.lax.scan(retreat, never, table.last + log_counts[:, None], reverse=True)[1]
    return jnp.exp(table.forward + backward - log_total(table, log_counts)).sum(0)[1:]


def draw(key: Array, table: Table, cells: Array, log_counts: Array) -> Array:
    """Draw a partition; ``log_counts (cap,)`` is 0 for the numbers of regimes that are allowed."""
    cap, size = table.last.shape
    picks, offsets = jax.random.uniform(key, (2, cap))
    choice = states.choose(picks[0], (table.forward + table.last + log_counts[:, None]).ravel())
    final = choice // size

    def backward(step: Array, nodes: Array) -> Array:
        regime = final - step
        weights = table.forward[regime] + table.segments[:, nodes[regime + 1]]
        return nodes.at[regime].set(states.choose(picks[regime], weights))

    nodes = jax.lax.fori_loop(1, final, backward, jnp.zeros(cap, int).at[final].set(choice % size))
    dates = cells[nodes - 1] + (offsets * (cells[nodes] - cells[nodes - 1])).astype(int)
    return jnp.append(jnp.where(jnp.arange(cap) <= final, dates, cells[-1]).at[0].set(0), cells[-1])


def log_probability(edges: Array, table: Table, cells: Array) -> Array:
    """Return the log probability that `draw` gives ``edges``, less `log_total`."""
    nodes = (cells[:-1] <= edges[:-1, None]).sum(1)
    ended = edges[1:-1] < edges[-1]
    final = ended.sum()
    return (
        jnp.where(ended, table.segments[nodes[:-1], nodes[1:]], 0.0).sum()
        + table.last[final, nodes[final]]
    )


def log_total(table: Table, log_counts: Array) -> Array:
    """Return the normalising constant of `log_probability`."""
    return logsumexp(table.forward + table.last + log_counts[:, None])
