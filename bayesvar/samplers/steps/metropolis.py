"""Accepting or rejecting a proposal."""

import jax.numpy as jnp
from jax import Array

_DIVERGENT = 1000.0  # an error in the energy, as in Stan and NumPyro


def acceptance(log_ratio: Array) -> Array:
    """Return the probability of accepting, which is zero for a NaN ratio."""
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))


def hamiltonian_record(log_density: Array, normals: Array, log_ratio: Array) -> dict[str, Array]:
    """Return what ArviZ reads of a trajectory.

    It began at this ``log_density``, with a velocity made of these standard ``normals``.
    """
    return {"energy": (normals**2).sum() / 2 - log_density, "diverging": ~(log_ratio > -_DIVERGENT)}
