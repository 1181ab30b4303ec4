"""Unconstrained coordinates for a latent path whose classes are known, and its cut points.

A position is ``[one number per period, log gaps between cut points]``. A period's number places
its latent value relative to the cut points around it, so moving a cut point carries the path along
instead of being trapped between its nearest values.
"""

import jax
import jax.numpy as jnp
from jax import Array

UNKNOWN = -1  # the label of a period whose class is not known

# Away from its bound a value equals its coordinate, so the path keeps its autoregressive shape.
# The bend is about as wide as one value's conditional deviation.

BEND = 0.5
_EDGE = 1e-12


def cut_points(log_gaps: Array) -> Array:
    """Return the cut points, the first of which is zero."""
    return jnp.concatenate([jnp.zeros(1, log_gaps.dtype), jnp.cumsum(jnp.exp(log_gaps))])


def bounds(labels: Array, log_gaps: Array) -> tuple[Array, Array]:
    """Return the interval in which each period's latent value lies."""
    edges = jnp.pad(cut_points(log_gaps), 1, constant_values=(-jnp.inf, jnp.inf))
    unknown = labels == UNKNOWN
    return jnp.where(unknown, -jnp.inf, edges[labels]), jnp.where(
        unknown, jnp.inf, edges[labels + 1]
    )


def bends(weights: Array, labels: Array, classes: int) -> Array:
    """Return each period's bend, as wide as the ``weights`` of its row and the next leave it room."""
    own = jnp.pad(
        jnp.where(weights > 0, weights, 1.0), (len(labels) - len(weights), 1), mode="edge"
    )
    outer = (labels == 0) | (labels == classes - 1)
    return BEND * jnp.where(outer, jax.lax.rsqrt(0.6 * own[:-1] + 0.4 * own[1:]), 1.0)


def constrain(position: Array, labels: Array, bend: Array | float = BEND) -> tuple[Array, Array]:
    """Return the path, and the log Jacobian plus the standard normal prior of the log gaps."""
    free, log_gaps = position[: len(labels)], position[len(labels) :]
    scaled = free / bend
    top = labels == len(log_gaps) + 1
    rising = jnp.where(labels == 0, -scaled, scaled)
    distance = jax.nn.softplus(rising)
    log_slope = rising - distance
    cuts = cut_points(log_gaps)
    latent = jnp.where(top, cuts[-1] + bend * distance, -bend * distance)
    if len(log_gaps):
        inner = (labels > 0) & ~top
        gap = jnp.clip(labels - 1, 0, len(log_gaps) - 1)
        latent = jnp.where(inner, cuts[gap] + jnp.exp(log_gaps[gap] + log_slope), latent)
        log_slope += jnp.where(inner, log_gaps[gap] - distance - jnp.log(bend), 0.0)
    known = labels != UNKNOWN
    log_jacobian = jnp.where(known, log_slope, 0.0).sum()
    return jnp.where(known, latent, free), log_jacobian - (log_gaps**2).sum() / 2


def unconstrain(latent: Array, log_gaps: Array, labels: Array, bend: Array | float = BEND) -> Array:
    """Return the position that `constrain` maps to this path."""
    lower, upper = bounds(labels, log_gaps)
    above, below = jnp.maximum(latent - lower, _EDGE), jnp.maximum(upper - latent, _EDGE)
    distance = jnp.minimum(above, below) / bend
    one_sided = (distance + jnp.log(-jnp.expm1(-distance))) * jnp.where(labels == 0, -1, 1)
    inner = (labels > 0) & (labels <= len(log_gaps))
    free = bend * jnp.where(inner, jnp.log(above / below), one_sided)
    return jnp.concatenate([jnp.where(labels == UNKNOWN, latent, free), log_gaps])
