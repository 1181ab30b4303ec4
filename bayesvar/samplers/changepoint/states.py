"""The regimes' dates: their prior, and Chib's (1998) draw given every regime's parameters.

A partition of ``n`` rows is its ``edges (cap + 1,)``: regime ``r`` holds rows ``edges[r]`` up to
``edges[r + 1]``, and the regimes beyond the sample begin and end at ``n``. A regime cannot end in
its first ``shortest`` periods, and the one at the cap never ends.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bayesvar.samplers.steps.gamma import draw_gamma


def transitions(edges: Array, shortest: Array) -> tuple[Array, Array]:
    """Return how often each regime went on when it could have ended, and whether it ended."""
    stays = jnp.maximum(jnp.diff(edges) - shortest, 0).at[-1].set(0)
    return stays.astype(float), (edges[1:] < edges[-1]).astype(float)


def log_duration(stays: Array, ended: Array | float, alpha: Array, beta: Array) -> Array:
    """Return the log probability of a regime's transitions, its stay probability integrated out."""
    survival = (
        gammaln(alpha + stays)
        - gammaln(alpha)
        + gammaln(alpha + beta)
        - gammaln(alpha + beta + stays)
    )
    return survival + ended * jnp.log(beta / (alpha + beta + stays))


def log_prior(edges: Array, shortest: Array, alpha: Array, beta: Array) -> Array:
    """Return the log prior of a partition, which includes that of its number of regimes."""
    allowed = ((jnp.diff(edges) >= shortest) | (edges[:-1] == edges[-1])).all()
    return jnp.where(
        allowed, log_duration(*transitions(edges, shortest), alpha, beta).sum(), -jnp.inf
    )


def draw_leave_probabilities(
    key: Array, edges: Array, shortest: Array, alpha: Array, beta: Array
) -> Array:
    """Draw each regime's chance of ending; the last in the sample remembers how long it has run."""
    stays, ended = transitions(edges, shortest)
    stay, leave = draw_gamma(key, jnp.stack([alpha + stays, beta + ended]))
    return jnp.minimum(leave / (stay + leave + 1e-300), 1 - 1e-15).at[-1].set(0.0)


def choose(uniform: Array, log_weights: Array) -> Array:
    """Draw an index by inverting the cumulative weights."""
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return (cumulative < (1 - uniform) * cumulative[-1]).sum().astype(int)


def draw_edges(
    key: Array, log_likelihoods: Array, leave: Array, count: Array, shortest: Array, size: Array
) -> Array:
    """Draw a partition of the first ``size`` rows into ``count`` regimes from ``log_likelihoods (cap, n)``.

    Regimes only ever move forward, so the filter is one cumulative sum a regime, and sampling
    backwards is one draw a break.
    """
    cap, n = log_likelihoods.shape
    position = jnp.arange(n + 1)
    totals = jnp.pad(
        jnp.cumsum(log_likelihoods + jnp.log1p(-leave)[:, None], axis=1), ((0, 0), (1, 0))
    )

    def forward(regime: Array, starts: Array) -> Array:
        # starts[r, i], plus totals[r, j], weighs the paths on which regime r runs from i to j.
        reached = _cumulative_log_sum(starts[regime - 1])[jnp.maximum(position - shortest, 0)]
        ends = jnp.where(position >= shortest, totals[regime - 1] + reached, -jnp.inf)
        return starts.at[regime].set(ends - totals[regime])

    starts = jax.lax.fori_loop(
        1, count, forward, jnp.full((cap, n + 1), -jnp.inf).at[0, 0].set(0.0)
    )
    uniforms = jax.random.uniform(key, (cap,))

    def backward(step: Array, edges: Array) -> Array:
        regime = count - step
        allowed = jnp.where(position <= edges[regime + 1] - shortest, starts[regime], -jnp.inf)
        return edges.at[regime].set(choose(uniforms[regime], allowed))

    return jax.lax.fori_loop(1, count, backward, jnp.full(cap + 1, size, int).at[0].set(0))


def _cumulative_log_sum(logs: Array) -> Array:
    """Return `jax.lax.cumlogsumexp`, with one exponential an entry: several times faster on a CPU."""
    peaks = jnp.maximum(jax.lax.cummax(logs), -1e300)
    decays = jnp.exp(jnp.append(peaks[0], peaks[:-1]) - peaks)

    def add(total: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        total = total * step[0] + step[1]
        return total, total

    return peaks + jnp.log(jax.lax.scan(add, jnp.zeros(()), (decays, jnp.exp(logs - peaks)))[1])
