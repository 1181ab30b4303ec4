"""Accepting or rejecting a proposal."""

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.runtime import T, select


def acceptance(log_ratio: Array) -> Array:
    """Return the probability of accepting, which is zero for a NaN ratio."""
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))


def accept(key: Array, log_ratio: Array, proposed: T, current: T) -> tuple[T, Array]:
    """Return the next state and the probability of `acceptance`."""
    probability = acceptance(log_ratio)
    return select(jax.random.uniform(key) < probability, proposed, current), probability
