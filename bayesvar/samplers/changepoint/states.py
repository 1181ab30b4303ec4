"""The regimes' dates: their prior, and their draw given every regime's parameters.

A partition of ``n`` rows is its ``edges (cap + 1,)``: regime ``r`` holds rows ``edges[r]`` up to
``edges[r + 1]``, and the regimes beyond the sample begin and end at ``n``. A regime cannot end in
its first ``shortest`` periods, and the one at the cap never ends.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bayesvar.samplers.changepoint.wishart import log_diagonal
from bayesvar.samplers.runtime import Tensor

WINDOW = 16  # dates among which a break slides at once


def count_of(edges: Tensor) -> Tensor:
    """Return the number of regimes in the sample."""
    return (edges[..., :-1] < edges[..., -1:]).sum(-1)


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


def leave_shapes(edges: Array, shortest: Array, alpha: Array, beta: Array) -> Array:
    """Return the beta shapes ``(2, cap)`` of staying; the sample's last regime remembers its age too."""
    stays, ended = transitions(edges, shortest)
    return jnp.stack([alpha + stays, beta + ended])


def leave_probabilities(gammas: Array) -> Array:
    """Turn gammas with the `leave_shapes` into each regime's chance of ending."""
    leave = jnp.minimum(gammas[1] / (gammas.sum(0) + 1e-300), 1 - 1e-15)
    return jnp.where(np.arange(len(leave)) < len(leave) - 1, leave, 0.0)


def slide(
    uniforms: Array, edges: Array, rows: Array, equations: Array, leave: Array, shortest: Array
) -> Array:
    """Draw each break within a window placed at random around it, given the regimes' parameters.

    ``uniforms`` is ``(cap - 1, WINDOW + 1)``, and ``rows @ equations (cap, k + m, m)`` are shocks.
    """
    cap, _, m = equations.shape
    dates = edges[1:-1, None] - (uniforms[:, :1] * WINDOW).astype(int) + np.arange(WINDOW)
    near = rows[jnp.clip(dates - 1, 0, len(rows) - 1)]
    sides = np.arange(cap - 1) + np.arange(2)[:, None]
    logs = (
        near[..., 0] * log_diagonal(equations[:, -m:])[sides, None] + jnp.log1p(-leave)[sides, None]
    )
    logs -= ((near @ equations[sides]) ** 2).sum(-1) / 2
    scores = (logs[0] - logs[1]) @ np.tri(WINDOW).T - jnp.log(-jnp.log(uniforms[:, 1:]))
    # Breaks affect each other only by their order, so every second one can move at once.
    for parity in range(min(2, cap - 1)):
        allowed = (dates >= edges[:-2, None] + shortest) & (dates <= edges[2:, None] - shortest)
        drawn = dates[:, 0] + jnp.where(allowed, scores, -jnp.inf).argmax(1)
        moves = (np.arange(cap - 1) % 2 == parity) & (edges[1:-1] < edges[-1])
        edges = jnp.concatenate([edges[:1], jnp.where(moves, drawn, edges[1:-1]), edges[-1:]])
    return edges
