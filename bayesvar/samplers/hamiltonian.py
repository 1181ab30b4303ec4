"""The proposal of Hamiltonian Monte Carlo: a jittered leapfrog trajectory under a metric."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.metric import Metric

_MAX_STEPS = 200


class Trajectory(NamedTuple):
    """Where a trajectory ended. Accept it by the density's ratio times ``exp(kinetic_gain)``."""

    end: Array
    kinetic_gain: Array
    steps: Array


def trajectory(
    key: Array,
    position: Array,
    gradient: Callable[[Array], Array],
    metric: Metric,
    step_size: Array,
    duration: Array | float,
) -> Trajectory:
    """Follow the ``gradient`` of a log density for about ``duration``."""
    velocity_key, uniform_key = jax.random.split(key)
    first = metric.draw(velocity_key)
    stretch, shrink = jax.random.uniform(uniform_key, (2,))
    # Varying the length avoids periodic orbits; varying the step lets a chain leave stiff corners.
    step = step_size * (0.6 + 0.6 * shrink)
    steps = jnp.clip(jnp.ceil(duration * (0.5 + stretch) / step), 1, _MAX_STEPS).astype(int)

    # Half a drift at each end, rather than half a kick, saves one gradient.
    def leap(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, velocity, impulse = carry
        kick = step * gradient(point)
        velocity += metric.multiply(kick)
        return point + step * velocity, velocity, impulse + kick

    start = position + step / 2 * first, first, jnp.zeros_like(first)
    point, last, impulse = jax.lax.fori_loop(0, steps, leap, start)
    # The change of kinetic energy, written so that the metric is never inverted.
    return Trajectory(point - step / 2 * last, -impulse @ (first + last) / 2, steps)
