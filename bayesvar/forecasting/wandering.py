"""Paths of log variance given the shocks, for many draws at once whose parameters are held.

Arrays are ``(n, rows, r)``. Any Student-t weights are integrated out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from bayesvar.forecasting.scales import Drift

_NEWTON_STEPS = 10
_DURATION = 1.4


class Wandering:
    """The prior of some rows' paths, after a row whose log variance may be known."""

    def __init__(self, drift: Drift, before: NDArray | None, rows: int) -> None:
        self._persistence = drift.persistence[:, None]
        # A path's steps are its values, less the persistence times the one before, less these.
        self._pushes = np.tile(drift.expected(0 * drift.mean)[:, None], (1, rows, 1))
        self._pushes[:, 0] = drift.mean if before is None else drift.expected(before)
        self._deviations = np.tile(drift.deviation[:, None], (1, rows, 1))
        self._deviations[:, 0] = drift.spread if before is None else drift.deviation

    def steps(self, paths: NDArray) -> NDArray:
        """Return the standard normals that make some paths."""
        steps = paths - self._pushes
        steps[:, 1:] -= self._persistence * paths[:, :-1]
        return steps / self._deviations

    def paths(self, steps: NDArray) -> NDArray:
        """Undo `steps`."""
        paths = self._pushes + self._deviations * steps
        for row in range(1, paths.shape[1]):
            paths[:, row] += self._persistence[:, 0] * paths[:, row - 1]
        return paths

    def _pulled(self, steps: NDArray) -> NDArray:
        """Return the slope in the paths of half the sum of their ``steps``' squares."""
        slope = steps / self._deviations
        slope[:, :-1] -= self._persistence * slope[:, 1:]
        return slope

    def _factorised(self, precision: NDArray) -> "_Tridiagonal":
        """Return the prior's precision, with more on its diagonal."""
        own, beside = self._deviations**-2, np.zeros(self._pushes.shape)
        beside[:, :-1] = -self._persistence * own[:, 1:]
        diagonal = own + precision - self._persistence * beside
        return _Tridiagonal(
            *lapack.dpttrf(diagonal.mT.ravel(), beside.mT.ravel()[: max(own.size - 1, 1)])[:2]
        )

    def _kick(self, rng: np.random.Generator, precision: NDArray) -> NDArray:
        """Draw a normal whose covariance is that `_factorised` precision."""
        noise = rng.standard_normal((2, *self._pushes.shape))
        return self._pulled(noise[0]) + np.sqrt(precision) * noise[1]

    def guess(self, rng: np.random.Generator, shocks: "Shocks") -> NDArray:
        """Draw from a normal about the posterior's mode."""
        paths = self.paths(0 * self._pushes)
        for _ in range(_NEWTON_STEPS):
            seen = shocks.weighed(paths)
            precision = np.maximum(seen / 2, shocks.information)
            matrix = self._factorised(precision)
            paths += matrix.solve((seen - shocks.counts) / 2 - self._pulled(self.steps(paths)))
        return paths + matrix.solve(self._kick(rng, precision))

    def moved(self, rng: np.random.Generator, paths: NDArray, shocks: "Shocks") -> NDArray:
        """Make one step of Hamiltonian Monte Carlo."""
        matrix, first = self._factorised(shocks.information), self._kick(rng, shocks.information)

        def energy(at: NDArray, momentum: NDArray) -> NDArray:
            squares = self.steps(at) ** 2 + momentum * matrix.solve(momentum)
            return squares.sum((1, 2)) / 2 - shocks.log_density(at)

        count = int(np.ceil(_DURATION / min(0.5, 1.2 * paths[0].size ** -0.25)))
        step = _DURATION / count * rng.uniform(0.6, 1.2, (len(paths), 1, 1))
        end, last = paths + step / 2 * matrix.solve(first), first.copy()
        with np.errstate(over="ignore", invalid="ignore"):  # a trajectory that diverges is rejected
            for left in range(count, 0, -1):
                last += step * (
                    (shocks.weighed(end) - shocks.counts) / 2 - self._pulled(self.steps(end))
                )
                end += (
                    step
                    / (1 + (left == 1))
                    * matrix.solve(np.nan_to_num(last, nan=0.0, posinf=0.0))
                )
            accepted = rng.exponential(size=len(paths)) > energy(
                end, np.nan_to_num(last).clip(-1e50, 1e50)
            ) - energy(paths, first)
        return np.where(accepted[:, None, None], end, paths)


class _Tridiagonal(NamedTuple):
    """The factor of all draws' paths' precision, as one long matrix."""

    pivots: NDArray
    links: NDArray

    def solve(self, values: NDArray) -> NDArray:
        """Divide by the matrix."""
        return lapack.dpttrs(*self, values.mT.ravel())[0].reshape(values.mT.shape).mT


class Shocks(NamedTuple):
    """What is seen of some rows' shocks, by the path that governs them."""

    squares: NDArray  # (n, rows, r): their sums
    counts: NDArray  # (rows, r)
    degrees: NDArray | None  # (n, 1, 1)

    def gammas(self, paths: NDArray) -> tuple[NDArray, NDArray]:
        """Return twice the shape and twice the rate ``(n, rows, 1)`` of the rows' Student-t weights."""
        assert self.degrees is not None
        distances = (self.squares * np.exp(-paths)).sum(2, keepdims=True)
        return self.degrees + self.counts.sum(1, keepdims=True), self.degrees + distances

    def weighed(self, paths: NDArray) -> NDArray:
        """Return the squares in the paths' units, times their rows' expected weights."""
        scaled = self.squares * np.exp(-paths)
        if self.degrees is None:
            return scaled
        return scaled * (
            (self.degrees + self.counts.sum(1, keepdims=True))
            / (self.degrees + scaled.sum(2, keepdims=True))
        )

    @property
    def information(self) -> NDArray:
        """What a row is expected to tell of each log variance."""
        if self.degrees is None:
            return self.counts / 2
        whole = self.degrees + self.counts.sum(1, keepdims=True)
        return self.counts * (whole - self.counts) / (whole + 2) / 2

    def log_density(self, paths: NDArray) -> NDArray:
        """Return theirs ``(n,)``, up to a constant."""
        if self.degrees is None:
            return -(self.counts * paths + self.weighed(paths)).sum((1, 2)) / 2
        shape, rate = self.gammas(paths)
        return -((self.counts * paths).sum((1, 2)) + (shape * np.log(rate)).sum((1, 2))) / 2
