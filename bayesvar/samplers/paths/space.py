"""The space in which trajectories move: the hidden paths' free coordinates, cut points and tightness.

A position holds each period's slots in turn, as the metric needs, then the log gaps between the cut
points, then the log tightness if that is sampled.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers.paths import coordinates, marginal
from bayesvar.samplers.paths.slots import Slots
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps.series import Series


class Problem(NamedTuple):
    """The data, with any latent variable in column 0, and the prior."""

    series: Series
    labels: Tensor  # (T,): the class of the latent variable's slot, or UNKNOWN
    prior: ConjugatePrior
    projection: marginal.Projection | None = None  # given if sweeps change it little, or not at all
    slots: Slots | None = None  # given if any series is slow
    nowcasts: Tensor = None  # the periods whose latent values' normals are recorded
    bends: Tensor = coordinates.BEND


class Point(NamedTuple):
    """A position, and what follows from it."""

    position: Array
    paths: Array  # (r, T)
    density: Array
    factor: marginal.Factor


@dataclass(frozen=True)
class Space:
    """That of a VAR whose indicator has this many classes, or which has none."""

    classes: int
    sample_tightness: bool
    slow: tuple[int, ...] = ()  # the columns of the slow series

    @property
    def hidden(self) -> marginal.Hidden:
        """The variables whose paths a trajectory moves."""
        latent = bool(self.classes)
        return marginal.Hidden(tuple(sorted({*self.slow, *[0] * latent})), latent)

    @property
    def columns(self) -> NDArray:
        """Their places."""
        return np.array(self.hidden.columns)

    @property
    def gaps(self) -> int:
        """The number of gaps between cut points."""
        return max(self.classes - 2, 0)

    def log_tightness(self, position: Array, problem: Problem) -> Array:
        """Return a position's."""
        return position[-1] if self.sample_tightness else problem.prior.log_tightness_mean

    def paths(self, position: Array, problem: Problem) -> tuple[Array, Array]:
        """Return the hidden paths, with what their coordinates add to the log density."""
        r, length = len(self.columns), len(problem.labels)
        slots, adjustment = (
            position[: r * length].reshape(length, r).T,
            jnp.zeros((), position.dtype),
        )
        if self.classes:
            free = jnp.append(slots[0], position[r * length :][: self.gaps])
            latent, adjustment = coordinates.constrain(
                free, problem.labels, jnp.asarray(problem.bends, free.dtype)
            )
            slots = jnp.concatenate([latent[None], slots[1:]])
        return slots if problem.slots is None else problem.slots.paths(slots), adjustment

    def position(
        self, values: Array, log_gaps: Array, log_tightness: Array, problem: Problem
    ) -> Array:
        """Undo `paths`."""
        slots = values[:, self.columns].T
        if problem.slots is not None:
            slots = problem.slots.filled(slots) * ~problem.slots.given
        if self.classes:
            free = coordinates.unconstrain(slots[0], log_gaps, problem.labels, problem.bends)
            slots = slots.at[0].set(free[: slots.shape[1]])
        return jnp.concatenate(
            [slots.T.ravel(), log_gaps, log_tightness[None][: self.sample_tightness]]
        )

    def _arguments(self, paths: Array, position: Array, problem: Problem) -> tuple:
        tightness = self.log_tightness(position, problem)
        return self.hidden, paths, tightness, problem.projection, problem.series, problem.prior

    def point(self, position: Array, problem: Problem) -> Point:
        """Evaluate a position."""
        paths, adjustment = self.paths(position, problem)
        density, factor = marginal.log_density(*self._arguments(paths, position, problem))
        return Point(position, paths, density + adjustment, factor)

    def gradient(self, position: Array, problem: Problem) -> Array:
        """Return that of its log density, in the position's precision."""
        (paths, _), pull_back = jax.vjp(lambda free: self.paths(free, problem), position)
        by_paths, by_tightness = marginal.gradients(*self._arguments(paths, position, problem))
        (force,) = pull_back((by_paths, jnp.ones((), position.dtype)))
        last = self.sample_tightness & (np.arange(len(force)) == len(force) - 1)
        return jnp.where(last, by_tightness.astype(force.dtype), force)

    def noise_shares(self, points: NDArray, problem: Problem) -> NDArray:
        """Return ``(r, n)``: how freely each coordinate of ``points (count, n)`` follows a path's noise."""
        r, length = len(self.columns), len(problem.labels)
        # A known figure's slot is no coordinate at all, and a piston must not count its volume.
        shares = np.ones((length, r)) if problem.slots is None else 1.0 - problem.slots.given.T
        if self.classes:  # a value that keeps near a bound is held by that instead
            own = points[:, : r * length : r]
            far = -np.expm1(-(own.mean(0) ** 2) / (2 * own.var(0) + 1e-12))
            outer = np.isin(problem.labels, [0, self.classes - 1])
            shares[:, 0] = np.where(problem.labels == coordinates.UNKNOWN, 1.0, far * outer)
        by_path = (shares * np.eye(r)[:, None]).reshape(r, -1)
        return np.pad(by_path, ((0, 0), (0, points.shape[1] - r * length)))
