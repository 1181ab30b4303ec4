"""Sums over all partitions and the whole grid, by dynamic programming in logarithms."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from bayesvar.priors.grid import RegimeGrid
from bayesvar.samplers.changepoint.gaps import Gaps
from bayesvar.samplers.runtime import in_threads
from bayesvar.samplers.segmentation import segments
from bayesvar.samplers.segmentation.hazard import Hazard
from bayesvar.samplers.segmentation.ragged import Ragged
from bayesvar.samplers.steps.sums import log_sum

_KEPT_NUMBERS = 16_000_000  # of the segments' scores; those beyond are worked out again when needed
_BLOCK_NUMBERS = 60_000  # which stay in the processor's cache
_NEGLIGIBLE = 1e-15


class Sums(NamedTuple):
    """At each point of the grid, and for each row as the start of a regime."""

    forward: (
        NDArray  # (L, J, breaks, n): the log evidence of the rows before, cut at so many breaks
    )
    last: NDArray  # (L, J, n): that of the rows from there on
    guessed: NDArray  # (L, J, R, n): the ragged rows' part in a segment's score


class Partitions(NamedTuple):
    """Draws of the grid's point and of the dates."""

    tight: NDArray  # (N,)
    point: NDArray  # (N,)
    edges: NDArray  # (N, cap + 1)


def _blocks(points: int, n: int) -> Iterator[slice]:
    """Cut the ends 1 to ``n`` into runs."""
    step = max(_BLOCK_NUMBERS // (points * n), 8)
    return (slice(first, min(first + step, n + 1)) for first in range(1, n + 1, step))


class Summation:
    """The posterior of ``rows (n + spare, k + m)``, for up to ``most`` regimes."""

    def __init__(
        self, rows: NDArray, gaps: Gaps, grid: RegimeGrid, hazard: Hazard, most: int
    ) -> None:
        self.grid, self.hazard, self.most, self.n = grid, hazard, most, hazard.periods
        self.ragged = Ragged(rows[gaps.touched], gaps, grid)
        self.whole = rows @ grid.centring
        self.whole[gaps.touched] = 0.0
        self._kept: dict[int, NDArray] = {}

    def __getstate__(self) -> dict:
        return vars(self) | {"_kept": {}}

    def _segments(self, tight: int, shortest: int) -> tuple[NDArray, NDArray]:
        """Return the scores ``(J, end, start)``, minus infinity if too short; and `Sums.guessed`."""
        n, late = self.n, self.ragged.gaps.touched
        scores, last = segments.log_evidence(self.whole, n, self.grid, tight)
        guessed = np.zeros((len(scores), 0, n))
        if len(late):
            guessed = self.ragged.guessed_densities(last, self.whole[:n, 0][::-1].cumsum()[::-1])
        for row, date in enumerate(late):
            scores[:, date + 1 :, : date + 1] += guessed[:, None, row, : date + 1]
        np.copyto(scores, -np.inf, where=~np.tri(n + 1, n, -shortest, bool))
        return scores, guessed

    def _scores(self, tight: int) -> NDArray:
        return (
            self._kept[tight]
            if tight in self._kept
            else self._segments(tight, self.hazard.shortest)[0]
        )

    def _forward(self, scores: NDArray, most: int) -> NDArray:
        forward = np.full((len(scores), most, self.n + 1), -np.inf)
        forward[:, 0, 0], forward[:, 1:2] = 0.0, scores[:, None, :, 0]
        for ends in _blocks(len(scores), self.n):
            for breaks in range(2, most):
                logs = (
                    forward[:, breaks - 1, None, : ends.stop - 1] + scores[:, ends, : ends.stop - 1]
                )
                forward[:, breaks, ends] = log_sum(logs, 2)
        return forward[..., :-1]

    @cached_property
    def sums(self) -> Sums:
        """The forward pass."""
        best: dict[int, float] = {}

        def add_up(tight: int) -> Sums:
            scores, guessed = self._segments(tight, self.hazard.shortest)
            found = Sums(self._forward(scores, self.most), scores[:, -1].copy(), guessed)
            best[tight], self._kept[tight] = (found.forward[:, -1] + found.last).max(), scores
            for worse in sorted(best.copy(), key=lambda own: -best[own])[
                _KEPT_NUMBERS // scores.size :
            ]:
                self._kept.pop(worse, None)
            return found

        return Sums._make(
            map(np.stack, zip(*in_threads(add_up, range(len(self.grid.tightness))), strict=True))
        )

    @cached_property
    def _joint(self) -> NDArray:
        """The log density ``(L, J, breaks, start)`` of the data, the grid's point and the last regime."""
        priors = [
            self.hazard.log_prior(breaks, np.arange(self.n), self.n) for breaks in range(self.most)
        ]
        weights = self.grid.log_weights[:, None, None, None] - np.log(len(self.grid.degrees))
        return self.sums.forward + self.sums.last[:, :, None] + np.array(priors) + weights

    @cached_property
    def log_counts(self) -> NDArray:
        """The log density of the data and each number of regimes."""
        return log_sum(np.moveaxis(self._joint, 2, 0).reshape(self.most, -1), 1)

    def log_counts_up_to(self, most: int) -> NDArray:
        """Return ``(2, most)``: `log_counts` under a higher cap, and with each number as the cap.

        That is to a constant, and at the likeliest of the ``L`` priors alone.
        """
        scores = self._scores(int(self._joint.max((1, 2, 3)).argmax()))
        ending, starts = log_sum(self._forward(scores, most) + scores[:, -1:], 0), np.arange(self.n)
        priors = [
            [
                self.hazard._replace(cap=breaks + room).log_prior(breaks, starts, self.n)
                for breaks in range(most)
            ]
            for room in (2, 1)
        ]
        return log_sum(ending + np.array(priors), 2)

    def _last_regime(self, tilt: NDArray) -> NDArray:
        """Return the posterior of `_joint`'s axes, with ``tilt`` added to each number's log prior."""
        return softmax(self._joint + tilt[: self.most, None])

    def _before(
        self, scores: NDArray, tight: int, points: NDArray, breaks: int, ends: NDArray
    ) -> NDArray:
        """Return the probabilities of where the regimes begin that have these ``ends``."""
        logs = self.sums.forward[tight, points, breaks] + scores[points, ends]
        weights = np.exp(np.maximum(logs - logs.max(1, keepdims=True), -700.0)) * (logs > -np.inf)
        return weights / weights.sum(1, keepdims=True)

    def dates(self, tilt: NDArray) -> NDArray:
        """Return ``(most - 1, n)``: the probability of a first, second, ... break at each row."""
        mass = self._last_regime(tilt)

        def pass_back(tight: int) -> None:
            own = mass[tight]
            if own[:, 2:].max(initial=0) > _NEGLIGIBLE:
                scores = self._scores(tight)
                for point, breaks in itertools.product(
                    range(len(own)), range(self.most - 1, 1, -1)
                ):
                    (ends,) = np.nonzero(own[point, breaks] > _NEGLIGIBLE)
                    before = self._before(scores, tight, np.array(point), breaks - 1, ends)
                    own[point, breaks - 1] += own[point, breaks, ends] @ before

        in_threads(pass_back, range(len(mass)))
        return mass.sum((0, 1))[1:]

    def draw(self, uniforms: NDArray, tilt: NDArray) -> Partitions:
        """Turn ``uniforms (N, cap)`` into independent draws, from the last break to the first."""
        mass = self._last_regime(tilt)
        cumulative = mass.cumsum()
        picks = np.searchsorted(cumulative, uniforms[:, 0] * cumulative[-1], side="right")
        tight, point, counts, starts = np.unravel_index(picks, mass.shape)
        edges = np.full((len(picks), self.hazard.cap + 1), self.n)
        edges[np.arange(len(picks)), counts], edges[:, 0] = starts, 0

        def go_back(own: int) -> None:
            scores = self._scores(own)
            for breaks in range(self.most - 2, 0, -1):
                (going,) = np.nonzero((tight == own) & (counts > breaks))
                keys, place = np.unique(
                    point[going] * self.n + edges[going, breaks + 1], return_inverse=True
                )
                ladder = self._before(scores, own, keys // self.n, breaks, keys % self.n).cumsum(1)
                ladder = ladder / ladder[:, -1:] + np.arange(len(keys))[:, None]
                wanted = place + uniforms[going, breaks] * (1 - 1e-10)
                edges[going, breaks] = (
                    np.searchsorted(ladder.ravel(), wanted, side="right") % self.n
                )

        in_threads(go_back, np.unique(tight[counts > 1]).tolist())
        return Partitions(tight, point, edges)

    def current_starts(self, tilt: NDArray) -> NDArray:
        """Return ``(end, start)``: where the running regime began, given only the rows before ``end``.

        It may be younger than ``shortest``, since it can still last that long.
        """
        n, total = self.n, np.full((self.n + 1, self.n), -np.inf)
        for tight, forward in enumerate(self.sums.forward):
            scores = self._segments(tight, 1)[0]

            def add(
                ends: slice,
                tight: int = tight,
                forward: NDArray = forward,
                scores: NDArray = scores,
            ) -> None:
                starts, last = slice(ends.stop - 1), np.arange(n + 1)[ends, None]
                priors = [
                    self.hazard.log_prior(r, np.arange(n)[starts], last) + tilt[r]
                    for r in range(self.most)
                ]
                logs = (
                    forward[:, :, None, starts] + np.array(priors) + scores[:, None, ends, starts]
                )
                own = log_sum(logs.reshape(-1, *logs.shape[2:]), 0) + self.grid.log_weights[tight]
                total[ends, starts] = np.logaddexp(total[ends, starts], own)

            in_threads(add, _blocks(len(scores), n))
        total[0, 0] = 0.0
        return softmax(total, 1)
