"""Slice sampling of one number (Neal 2003), which needs no tuning and is reversible."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_MAX_SHRINKS = 30
UNIFORMS = _MAX_SHRINKS + 2


def slice_step(
    key: Array, position: Array, log_density: Callable[[Array], Array], width: float | Array
) -> Array:
    """Move ``position`` by shrinking a randomly placed interval of the given width."""
    return slice_from(jax.random.uniform(key, (UNIFORMS,)), position, log_density, width)


def slice_from(
    uniforms: Array, position: Array, log_density: Callable[[Array], Array], width: float | Array
) -> Array:
    """Do that with so many `UNIFORMS`."""
    level = log_density(position) + jnp.log(uniforms[-1])
    left = position - width * uniforms[-2]

    def searching(carry: tuple[Array, ...]) -> Array:
        tries, found = carry[:2]
        return ~found & (tries < _MAX_SHRINKS)

    def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, _, _, left, right = carry
        point = left + uniforms[tries] * (right - left)
        below = point < position
        left, right = jnp.where(below, point, left), jnp.where(below, right, point)
        return tries + 1, log_density(point) > level, point, left, right

    start: tuple[Array, ...] = (jnp.array(0), jnp.array(False), position, left, left + width)
    _, found, point, _, _ = jax.lax.while_loop(searching, shrink, start)
    return jnp.where(found, point, position)
