"""Hamiltonian Monte Carlo with a jittered trajectory, under a `Metric`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.metric import Metric

_MAX_STEPS = 200


class HamiltonianInfo(NamedTuple):
    """What one trajectory did."""

    acceptance_rate: Array
    steps: Array


def hamiltonian_step(
    key: Array,
    position: Array,
    density: Callable[[Array], tuple[Array, Array]],
    metric: Metric,
    step_size: Array,
    duration: float,
) -> tuple[Array, HamiltonianInfo]:
    """Follow one trajectory and accept or reject its end; ``density`` gives value and gradient."""
    momentum_key, uniform_key = jax.random.split(key)
    momentum = jax.random.normal(momentum_key, (metric.size,))
    accept, stretch, shrink = jax.random.uniform(uniform_key, (3,))
    # Varying the length avoids periodic orbits; varying the step lets a chain leave stiff corners.
    step = step_size * (0.6 + 0.6 * shrink)
    steps = jnp.clip(jnp.ceil(duration * (0.5 + stretch) / step), 1, _MAX_STEPS).astype(int)

    def leap(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point, velocity, first, _ = carry
        value, gradient = density(point)
        velocity += jnp.where((index == 0) | (index == steps), step / 2, step) * metric.pull(
            gradient
        )
        point += jnp.where(index == steps, 0.0, step) * metric.push(velocity)
        return point, velocity, jnp.where(index == 0, value, first), value

    # Both half steps sit inside the loop so that the density is compiled once.
    zero = jnp.zeros(())
    end, velocity, first, last = jax.lax.fori_loop(
        0, steps + 1, leap, (position, momentum, zero, zero)
    )
    gain = last - first + (momentum @ momentum - velocity @ velocity) / 2
    probability = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0.0)), 0.0)
    return jnp.where(accept < probability, end, position), HamiltonianInfo(probability, steps)
