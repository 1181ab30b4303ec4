"""Hamiltonian trajectories that also change the size and the smoothness of each hidden path's noise.

To widen the noise of a path of ``T`` periods takes an energy of the order of ``T``, and fresh velocities
bring about its square root. Plain trajectories therefore move the shocks' variances, and a path's own
lags, by a slow random walk. A piston, like Andersen's (1980) in molecular dynamics, is one more velocity,
which transforms a whole path about its centre. Each path has two. One scales it, and the volume that is
gained pays for the energy; the other adds to each value some of its neighbours'.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps.hamiltonian import Trajectory, jittered
from bayesvar.samplers.steps.metric import Metric

_HASTE = 1.5  # how much faster than a coordinate a smoothing piston swings


class Pistons(NamedTuple):
    """Those of ``r`` paths, whose periods take turns among the ``n`` coordinates."""

    centre: Tensor  # (n,)
    rates: Tensor  # (r, n): at which a path's first piston scales each coordinate
    links: Tensor  # (r, n): and its second mixes each with the next period's

    @classmethod
    def at_rest(cls, r: int, n: int) -> Self:
        """Return some that move nothing."""
        return cls(np.zeros(n), np.zeros((r, n)), np.zeros((r, n)))

    @classmethod
    def learnt(cls, shares: NDArray, points: NDArray, gradients: NDArray) -> Self:
        """Return those that move ``shares (r, n)`` of the coordinates, at speeds that suit their forces."""
        r, centre = len(shares), points.mean(0)
        raw = cls(centre, shares, np.sqrt(shares * _next(shares, r)))
        sizes = np.sqrt(1 + (raw.forces(points - centre, gradients) ** 2).mean(0))[:, None]
        return cls(centre, raw.rates / sizes[:r], _HASTE * raw.links / sizes[r:])

    def forces(self, offset: Tensor, force: Tensor) -> Tensor:
        """Return ``(..., 2 r)``: theirs, at an offset from the centre where the gradient is ``force``."""
        r = len(self.rates)
        scaling = (offset * force) @ self.rates.T + self.rates.sum(1)
        smoothing = (offset * _next(force, r) + force * _next(offset, r)) @ self.links.T
        return scaling.__array_namespace__().concatenate([scaling, smoothing], axis=-1)

    def drift(self, offset: Array, shift: Array, strokes: Array) -> tuple[Array, Array]:
        """Add a ``shift`` while the pistons make their ``strokes``; return the log of the volume gained.

        The steps read the same backwards, so the opposite shift and strokes undo them.
        """
        r = len(self.rates)
        half = jnp.exp(sum(strokes[j] / 2 * self.rates[j] for j in range(r)))
        links = sum(strokes[r + j] * self.links[j] for j in range(r))
        even = np.arange(len(offset)) // r % 2 == 0
        offset *= half
        for share in (even / 2, ~even, even / 2):  # each moves some periods by the others' values
            neighbours = links * _next(offset, r) + jnp.pad((links * offset)[:-r], (r, 0))
            offset += share.astype(offset.dtype) * (shift + neighbours)
        return half * offset, strokes[:r] @ self.rates.sum(1)


def _next(values: Tensor, r: int) -> Tensor:
    """Return the next period's values, along the last axis."""
    return values.__array_namespace__().pad(
        values[..., r:], [(0, 0)] * (values.ndim - 1) + [(0, r)]
    )


def trajectory(
    normals: Array,
    uniforms: Array,
    position: Array,
    gradient: Callable[[Array], Array],
    tuned: tuple[Metric, Pistons],
    step_size: Array,
    duration: Array,
) -> Trajectory:
    """Do as `hamiltonian.trajectory` does, with pistons, in the precision of the ``normals``."""
    (metric, pistons), (step, steps) = tuned, jittered(uniforms, step_size, duration)
    step, first_speeds = step.astype(normals.dtype), normals[metric.noise_size :]
    first = metric.velocity(normals[: metric.noise_size])

    def leap(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        offset, velocity, speeds, impulse, volume, *_ = carry
        force, time = gradient(pistons.centre + offset), jnp.where(done + 1 < steps, step, step / 2)
        velocity += step * metric.multiply(force)
        speeds += step * pistons.forces(offset, force)
        moved, more = pistons.drift(offset, time * velocity, time * speeds)
        return moved, velocity, speeds, impulse + force, volume + more, offset, force

    start, none = (position - pistons.centre).astype(normals.dtype), jnp.zeros_like(first)
    offset, volume = pistons.drift(start, step / 2 * first, step / 2 * first_speeds)
    offset, last, speeds, impulse, volume, probe, force = jax.lax.fori_loop(
        0, steps, leap, (offset, first, first_speeds, none, volume, none, none)
    )
    twice = (first_speeds**2 - speeds**2).sum() - step * (
        impulse.astype(float) * (first + last)
    ).sum()
    return Trajectory(
        position + (offset - start), twice / 2 + volume, steps, pistons.centre + probe, force
    )
