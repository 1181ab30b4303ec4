"""The proposal of Hamiltonian Monte Carlo: a jittered leapfrog trajectory under a metric."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.steps.metric import Metric

_MAX_STEPS = 200


class Trajectory(NamedTuple):
    """Where a trajectory ended. Accept it by the density's ratio times ``exp(kinetic_gain)``."""

    end: Array
    kinetic_gain: Array
    steps: Array
    probe: Array  # the last point at which the gradient was taken
    force: Array  # the gradient there


def jittered(uniforms: Array, step_size: Array, duration: Array | float) -> tuple[Array, Array]:
    """Return a trajectory's own step and number of steps, from two uniforms."""
    stretch, shrink = uniforms
    # Varying the length avoids periodic orbits; varying the step lets a chain leave stiff corners.
    step = step_size * (0.6 + 0.6 * shrink)
    return step, jnp.clip(jnp.ceil(duration * (0.5 + stretch) / step), 1, _MAX_STEPS).astype(int)


def trajectory(
    first: Array,
    uniforms: Array,
    position: Array,
    gradient: Callable[[Array], Array],
    metric: Metric,
    step_size: Array,
    duration: Array | float,
) -> Trajectory:
    """Follow the ``gradient`` of a log density for about ``duration``, from a ``first`` velocity."""
    step, steps = jittered(uniforms, step_size, duration)

    # Half a drift at each end, rather than half a kick, saves one gradient.
    def leap(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point, velocity, impulse, _ = carry
        force = gradient(point)
        velocity += step * metric.multiply(force)
        return point + step * velocity, velocity, impulse + force, force

    none = jnp.zeros_like(first)
    start = position + step / 2 * first, first, none, none
    point, last, impulse, force = jax.lax.fori_loop(0, steps, leap, start)
    # The change of kinetic energy, written so that the metric is never inverted.
    gain = -step * impulse @ (first + last) / 2
    return Trajectory(point - step / 2 * last, gain, steps, point - step * last, force)
