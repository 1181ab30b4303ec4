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

_BEND = 0.5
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


def constrain(position: Array, labels: Array) -> tuple[Array, Array]:
    """Return the path, and the log Jacobian plus the standard normal prior of the log gaps."""
    free, log_gaps = position[: len(labels)], position[len(labels) :]
    scaled = free / _BEND
    top = labels == len(log_gaps) + 1
    rising = jnp.where(labels == 0, -scaled, scaled)
    distance = jax.nn.softplus(rising)
    log_slope = rising - distance
    cuts = cut_points(log_gaps)
    latent = jnp.where(top, cuts[-1] + _BEND * distance, -_BEND * distance)
    if len(log_gaps):
        inner = (labels > 0) & ~top
        gap = jnp.clip(labels - 1, 0, len(log_gaps) - 1)
        latent = jnp.where(inner, cuts[gap] + jnp.exp(log_gaps[gap] + log_slope), latent)
        log_slope += jnp.where(inner, log_gaps[gap] - distance - jnp.log(_BEND), 0.0)
    known = labels != UNKNOWN
    log_jacobian = jnp.where(known, log_slope, 0.0).sum()
    return jnp.where(known, latent, free), log_jacobian - (log_gaps**2).sum() / 2


def unconstrain(latent: Array, log_gaps: Array, labels: Array) -> Array:
    """Return the position that `constrain` maps to this path."""
    lower, upper = bounds(labels, log_gaps)
    above, below = jnp.maximum(latent - lower, _EDGE), jnp.maximum(upper - latent, _EDGE)
    distance = jnp.minimum(above, below) / _BEND
    one_sided = (distance + jnp.log(-jnp.expm1(-distance))) * jnp.where(labels == 0, -1, 1)
    inner = (labels > 0) & (labels <= len(log_gaps))
    free = _BEND * jnp.where(inner, jnp.log(above / below), one_sided)
    return jnp.concatenate([jnp.where(labels == UNKNOWN, latent, free), log_gaps])
