"""Draws of everything, under the names of the hierarchy's records."""

from collections.abc import Sequence
from functools import cached_property

import jax
import numpy as np
from numpy.typing import NDArray

from bayesvar.samplers.changepoint.states import count_of
from bayesvar.samplers.runtime import T, in_threads
from bayesvar.samplers.segmentation.ragged import inexact_rows
from bayesvar.samplers.segmentation.summation import Partitions, Summation
from bayesvar.samplers.steps.exact import draw_equations
from bayesvar.samplers.steps.sums import prefix_of
from bayesvar.samplers.sweeps import Records

_BLOCK_NUMBERS = 1_000_000
_STEPS = 4  # Metropolis steps for each draw, where a deep ragged end needs them


class Drawer:
    """It draws in blocks, each from a stream of its own, so that an extended fit equals a longer one."""

    def __init__(self, summation: Summation) -> None:
        self._summation, self._grid, self._ragged = summation, summation.grid, summation.ragged
        each = max(summation.hazard.cap, len(self._ragged.rows)) * summation.whole.shape[1] ** 2
        self._length = int(np.clip(_BLOCK_NUMBERS // each, 1, 250))
        self._late = self._ragged.gaps.touched
        self._guessed = len(inexact_rows(self._ragged.gaps, self._grid.mean.shape[1])) > 0

    @cached_property
    def _prefix(self) -> NDArray:
        return prefix_of(self._summation.whole)

    def _posteriors(
        self, drawn: Partitions, starts: NDArray, ends: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return the cross-products and degrees of freedom given some segments' whole rows."""
        moments = self._prefix[ends] - self._prefix[starts]
        degrees = self._grid.degrees[drawn.point, None] + moments[..., 0, 0]
        moments += self._grid.moments(drawn.tight, drawn.point)[:, None]
        return moments, degrees

    def _late_regimes(self, edges: NDArray) -> NDArray:
        return (edges[:, None, 1:-1] <= self._late[:, None]).sum(2)

    def _cells(self, rng: np.random.Generator, drawn: Partitions) -> tuple[NDArray, NDArray]:
        """Draw the ragged end's cells, with the log weights that correct the sums' guess."""
        regimes = self._late_regimes(drawn.edges)
        starts, ends = (np.take_along_axis(drawn.edges, regimes + side, 1) for side in (0, 1))
        same = regimes[:, None] == regimes[..., None]
        cells, logs = self._ragged.completed(rng, *self._posteriors(drawn, starts, ends), same)
        places = drawn.tight[:, None], drawn.point[:, None], np.arange(len(self._late)), starts
        return cells, logs - self._summation.sums.guessed[places].sum(1)

    def _candidates(
        self, rngs: Sequence[np.random.Generator], tilt: NDArray
    ) -> tuple[Partitions, NDArray, NDArray]:
        """Return a block for each generator, with the cells and their log weights."""
        uniforms = np.concatenate(
            [rng.random((self._length, self._summation.hazard.cap)) for rng in rngs]
        )
        drawn = self._summation.draw(uniforms, tilt)
        if not len(self._ragged.gaps.guess):
            return drawn, np.zeros((len(uniforms), 0)), np.zeros(len(uniforms))
        found = in_threads(lambda b: self._cells(rngs[b], self._block(drawn, b)), range(len(rngs)))
        cells, logs = map(np.concatenate, zip(*found, strict=True))
        return drawn, cells, logs

    def _block(self, arrays: T, block: int) -> T:
        return jax.tree.map(lambda a: a[block * self._length : (block + 1) * self._length], arrays)

    def log_weights(self, stream: Sequence[int], count: int, tilt: NDArray) -> NDArray:
        """Return the log importance weights of at least ``count`` independent draws."""
        blocks = range(-(-count // self._length))
        return self._candidates([np.random.default_rng([*stream, b]) for b in blocks], tilt)[2]

    def parameters(self, rng: np.random.Generator, drawn: Partitions, cells: NDArray) -> Records:
        """Draw each regime's parameters; a regime with no rows has the prior's."""
        edges, hazard, m = drawn.edges, self._summation.hazard, self._grid.mean.shape[1]
        moments, degrees = self._posteriors(drawn, edges[:, :-1], edges[:, 1:])
        if cells.size:
            rows = self._ragged.filled(cells)[:, None]
            within = self._late_regimes(edges)[:, None] == np.arange(edges.shape[1] - 1)[:, None]
            moments, degrees = (
                moments + (within[..., None] * rows).mT @ rows,
                degrees + within.sum(2),
            )
        equations = draw_equations(rng, moments, degrees, m)
        roots, breaks = equations[..., -m:, :], np.maximum(count_of(edges) - 1, 0)
        shapes = hazard.shapes(breaks, edges[np.arange(len(edges)), breaks], edges[:, -1])
        chance = np.asarray(rng.beta(*shapes))
        return {
            "coefficients": self._grid.mean - equations[..., :-m, :] @ np.linalg.inv(roots),
            "roots": roots,
            "leave": chance[:, None] * (np.arange(edges.shape[1] - 1) < hazard.cap - 1),
        }

    def records(self, stream: Sequence[int], chains: int, span: slice, tilt: NDArray) -> Records:
        """Return a ``span`` of each chain's draws, with ``tilt`` added to each number's log prior."""
        blocks, steps = -(-span.stop // self._length), _STEPS if self._guessed else 1
        rngs = [
            np.random.default_rng([*stream, c, b])
            for c in range(chains)
            for b in range(steps * blocks)
        ]
        drawn, cells, logs = self._candidates(rngs, tilt)
        kept = np.arange(len(logs))
        if steps > 1:
            levels = np.concatenate([rng.exponential(size=self._length) for rng in rngs])
            for place in kept[kept % (len(kept) // chains) > 0].tolist():  # independence Metropolis
                if logs[kept[place - 1]] - logs[place] > levels[place]:
                    kept[place] = kept[place - 1]
        accepted = (kept == np.arange(len(kept))).reshape(-1, steps).mean(1)
        kept, rngs = kept[steps - 1 :: steps], rngs[::steps]
        drawn, cells = jax.tree.map(lambda array: array[kept], (drawn, cells))
        rest = (
            drawn._asdict()
            | {"acceptance_rate": accepted}
            | ({"cells": cells} if cells.size else {})
        )
        made = {
            name: array.reshape(chains, -1, *array.shape[1:])[:, span]
            for name, array in rest.items()
        }
        (k, m), shape = self._grid.mean.shape, (*made["point"].shape, self._summation.hazard.cap)
        made |= {
            "coefficients": np.empty((*shape, k, m)),
            "roots": np.empty((*shape, m, m)),
            "leave": np.empty(shape),
        }

        def fill(block: int) -> None:
            places = block % blocks * self._length + np.arange(self._length) - span.start
            if (wanted := (places >= 0) & (places < shape[1])).any():
                for name, values in self.parameters(
                    rngs[block], *self._block((drawn, cells), block)
                ).items():
                    made[name][block // blocks, places[wanted]] = values[wanted]

        in_threads(fill, range(len(rngs)))
        return made
