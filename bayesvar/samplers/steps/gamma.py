"""Gamma draws without a loop.

JAX's own run a rejection loop for each element in turn, which on a CPU was a third of a
change-point sweep and much of its compilation.
"""

import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.steps.noise import standard

ATTEMPTS = 10  # each succeeds at least 95 times in 100, so all fail less than once in 1e13


def draw_gamma(key: Array, shape: Array) -> Array:
    """Draw unit-scale gammas by Marsaglia and Tsang's (2000) method, making all attempts at once."""
    (uniforms,), (normals,) = standard(
        key, [(ATTEMPTS + 1, *shape.shape)], [(ATTEMPTS, *shape.shape)]
    )
    return gamma_from(normals, uniforms, shape)


def gamma_from(normals: Array, uniforms: Array, shape: Array) -> Array:
    """Do that with `ATTEMPTS` normals for each shape, and one more positive uniform."""
    small = shape < 1  # drawn with the shape raised by one, then shrunk
    centre = shape + small - 1 / 3
    cubes = jnp.maximum(1 + normals / jnp.sqrt(9 * centre), 1e-100) ** 3
    accepted = jnp.log(uniforms[1:]) < normals**2 / 2 + centre * (1 - cubes + jnp.log(cubes))
    value = jnp.ones_like(centre)
    for attempt in range(ATTEMPTS):
        value = jnp.where(accepted[attempt], cubes[attempt], value)
    return centre * value * jnp.where(small, uniforms[0] ** (1 / shape), 1.0)
