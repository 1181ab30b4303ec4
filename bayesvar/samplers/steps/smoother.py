"""Coordinates in which paths of log variance are nearly independent standard normals, whatever their law.

A path's persistence and its steps' size can hardly move given the path, nor given its steps where the data
say much. These coordinates whiten the posterior that the path would have if its likelihood were normal, so
they are centred where the data are strong and non-centred where they are weak. Their cost is linear in the
rows. The approximation only chooses them: densities are exact.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _recurrence(factors: Array, terms: Array, reverse: bool = False) -> Array:
    """Return each term plus its factor times the result before it."""

    # Scans this small are compiled as one loop; one that did all of the work would be ten times slower.
    def step(before: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        return (own[0] * before + own[1],) * 2

    return jax.lax.scan(step, jnp.zeros_like(terms[0]), (factors, terms), reverse=reverse)[1]


class Smoother(NamedTuple):
    """The factorised posterior of stationary paths ``(n, r)``, each about a mean with a flat prior."""

    pivots: Array
    links: Array  # of each period on the next
    pull: Array  # the data's on each period, and the mean's, after elimination
    of_mean: Array
    mean: Array  # (r,)
    mean_sd: Array

    @classmethod
    def of(cls, precision: Array, pull: Array, persistence: Array, deviation: Array) -> Self:
        """Factorise it, given each period's ``precision`` and that times the value which it points to."""
        inner = np.pad(np.ones((len(pull) - 2, 1)), ((1, 1), (0, 0)))
        diagonal = precision + (1 + inner * persistence**2) / deviation**2
        beside = persistence / deviation**2
        square = beside**2

        def eliminate(before: Array, own: Array) -> tuple[Array, Array]:
            pivot = own - square * before
            return 1 / pivot, pivot

        pivots = jax.lax.scan(eliminate, jnp.zeros_like(beside), diagonal)[1]
        links = beside / pivots
        own, of_mean = (_recurrence(jnp.roll(links, 1, 0), terms) for terms in (pull, precision))
        sharpness = (precision - of_mean**2 / pivots).sum(0)
        mean = (pull - own * of_mean / pivots).sum(0) / sharpness
        return cls(pivots, links, own, of_mean, mean, sharpness**-0.5)

    @property
    def log_jacobian(self) -> Array:
        """That of `paths`."""
        return jnp.log(self.mean_sd).sum() - jnp.log(self.pivots).sum() / 2

    def paths(self, noise: Array) -> tuple[Array, Array]:
        """Turn ``noise (n + 1, r)`` into the paths about their means, and those."""
        mean = self.mean + self.mean_sd * noise[-1]
        terms = (self.pull - self.of_mean * mean) / self.pivots + noise[:-1] * self.pivots**-0.5
        return _recurrence(self.links, terms, reverse=True), mean

    def noise(self, paths: Array, mean: Array) -> Array:
        """Undo `paths`."""
        terms = paths - self.links * jnp.pad(paths[1:], ((0, 1), (0, 0)))
        terms -= (self.pull - self.of_mean * mean) / self.pivots
        return jnp.vstack([terms * self.pivots**0.5, (mean - self.mean) / self.mean_sd])
