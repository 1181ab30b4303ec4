"""Coordinates in which a slow series' figures hold by construction.

The slot of a figure's pivot holds the figure, and every other slot its own cell. No pivot is in another
figure, so the way back to the path is one short sum.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bayesvar.data.mixed import Slow
from bayesvar.samplers.runtime import Tensor


class Slots(NamedTuple):
    """The figures of ``r`` hidden paths over ``T`` periods."""

    own: Tensor  # (r, T): the weight of a slot's own cell in what it holds
    others: Tensor  # (2 s + 1, r, T): that of the cells from s periods before it to s after
    given: Tensor  # (r, T): the slots whose figure is known
    figures: Tensor  # (r, T): and those figures

    @classmethod
    def of(cls, slow: Sequence[Slow | None], ends: NDArray, given: NDArray, paths: NDArray) -> Self:
        """Find them, from the rows ``(r, T)`` in which figures end, and paths that meet the known ones."""
        side = max(own.pivot for own in slow if own)
        weights, known = np.zeros((2 * side + 1, *ends.shape)), np.zeros(ends.shape, bool)
        weights[side] = 1.0
        for place, own in enumerate(slow):
            if own:
                pivots = np.flatnonzero(ends[place]) - own.pivot
                offsets = side + own.pivot - np.arange(own.reach + 1)
                weights[offsets[:, None], place, pivots] = own.weights[:, None]
                known[place, pivots] = given[place]
        own_weights, weights[side] = weights[side].copy(), 0.0
        slots = cls(own_weights, weights, known, 0 * paths)
        return slots._replace(figures=known * np.asarray(slots.filled(paths)))

    def rest(self, paths: Tensor) -> Tensor:
        """Return what the other cells add to each slot."""
        side, length = len(self.others) // 2, paths.shape[1]
        wide = paths.__array_namespace__().pad(paths, ((0, 0), (side, side)))
        terms = (
            weights * wide[:, j : j + length] for j, weights in enumerate(self.others) if j != side
        )
        return sum(terms, 0 * paths)

    def filled(self, paths: Tensor) -> Tensor:
        """Return the slots of ``paths (r, T)``."""
        return self.own * paths + self.rest(paths)

    def paths(self, slots: Tensor) -> Tensor:
        """Undo `filled`, with the known figures in their slots whatever those hold."""
        slots = slots * ~self.given + self.figures
        return (slots - self.rest(slots)) / self.own
