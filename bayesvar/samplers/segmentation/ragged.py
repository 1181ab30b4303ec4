"""A ragged end under conjugate regimes.

The published cells of its first row are Student-t given any segment, so that row is exact. Later
rows have unknown lags. The sums then take a guess for those, and importance weights correct them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from bayesvar.priors.grid import RegimeGrid
from bayesvar.samplers.changepoint.gaps import Gaps
from bayesvar.samplers.segmentation.segments import Regressions

_UNKNOWN_LAGS = 0.5  # what they add to a guess's variance, in shocks' variances


class Student(NamedTuple):
    """Errors ``(..., m)`` that are normal given an inverse-Wishart covariance, of which some are seen."""

    log_density: NDArray
    factor: NDArray  # of the scale, with the seen ones first
    whitened: NDArray
    degrees: NDArray  # given those

    def unseen(self, normals: NDArray, chi_squares: NDArray) -> NDArray:
        """Draw the other errors."""
        spread = np.sqrt((1 + (self.whitened**2).sum(-1)) / chi_squares)
        standard = np.concatenate([self.whitened, normals * spread[..., None]], -1)
        return (self.factor @ standard[..., None])[..., self.whitened.shape[-1] :, 0]


def student(errors: NDArray, scale: NDArray, degrees: NDArray, seen: NDArray) -> Student:
    """Observe the ``seen (m,)`` errors, given the inverse-Wishart's scale and degrees of freedom."""
    order, count = np.argsort(~seen, kind="stable"), seen.sum()
    factor = np.linalg.cholesky(scale[..., order[:, None], order])
    own, before = factor[..., :count, :count], degrees - len(seen) + 1
    whitened = np.linalg.solve(own, errors[..., seen, None])[..., 0]
    logs = gammaln((before + count) / 2) - gammaln(before / 2) - count * np.log(np.pi) / 2
    logs = logs - np.log(np.diagonal(own, axis1=-2, axis2=-1)).sum(-1)
    logs -= (before + count) / 2 * np.log1p((whitened**2).sum(-1))
    return Student(logs, factor, whitened, before + count)


def inexact_rows(gaps: Gaps, m: int) -> NDArray:
    """Return the rows with gaps whose density the sums only guess: all, but for a first with known lags."""
    return gaps.touched[int((gaps.cell_at[:1, :-m] == len(gaps.guess)).all()) :]


class Ragged(NamedTuple):
    """The ``R`` rows that have gaps, after which no other has any weight."""

    rows: NDArray  # (R, k + m), zero where missing
    gaps: Gaps
    grid: RegimeGrid

    def _seen(self, row: int) -> NDArray:
        return self.gaps.cell_at[row, len(self.grid.mean) :] == len(self.gaps.guess)

    def filled(self, cells: NDArray) -> NDArray:
        """Return the centred rows ``(N, R, k + m)`` for ``cells (N, c)``."""
        return (
            self.rows + np.pad(cells, ((0, 0), (0, 1)))[:, self.gaps.cell_at]
        ) @ self.grid.centring

    def guessed_densities(self, last: Regressions, counts: NDArray) -> NDArray:
        """Return ``(J, R, starts)``: each row's log density given those from each start, as guessed.

        Each start's regression goes on through these rows, with its own forecasts in their gaps.
        """
        k, grid, gaps = len(self.grid.mean), self.grid, self.gaps
        root, coefficients = (np.moveaxis(array, -1, 0) for array in last[:2])
        inverses = np.linalg.inv(last.scale_roots.transpose(2, 3, 0, 1))
        spread, scales, logs = root @ root.mT, inverses.mT @ inverses, []
        cells = np.tile((gaps.anchor_precision > 0) * gaps.guess, (len(counts), 1))
        for row, date in enumerate(gaps.touched):
            regressors, responses = np.split(self.filled(cells)[:, row, None], [k], 2)
            errors, gain, seen = (
                (responses - regressors @ coefficients)[:, 0],
                spread @ regressors.mT,
                self._seen(row),
            )
            ratio = (
                1
                + regressors @ gain
                + _UNKNOWN_LAGS * (gaps.cell_at[row, :k] < len(gaps.guess)).any()
            )
            found = student(
                errors, ratio * scales[grid.scale_of], grid.degrees[:, None] + counts, seen
            )
            logs.append(found.log_density)
            begun, unseen = np.arange(len(counts)) <= date, errors[:, ~seen]
            errors[:, ~seen] = found.unseen(
                np.zeros((len(grid.degrees), *unseen.shape)), np.ones(1)
            ).mean(0)
            guesses = errors[:, ~seen] - unseen
            cells[:, gaps.cell_at[row, k:][~seen]] = np.where(
                begun[:, None], guesses, guesses[date]
            )
            weight, errors, counts = begun[:, None, None] / ratio, errors[:, None], counts + begun
            spread, scales = spread - weight * gain @ gain.mT, scales + weight * errors.mT @ errors
            coefficients = coefficients + weight * gain @ errors
        return np.stack(logs, 1)

    def completed(
        self, rng: np.random.Generator, moments: NDArray, degrees: NDArray, same: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Draw the cells ``(N, c)`` row by row, and return the published ones' log density too.

        ``moments (N, R, k + m, k + m)`` and ``degrees (N, R)`` are of each row's regime, from the prior
        and the whole rows; ``same (N, R, R)`` marks the rows that share a regime.
        """
        k, precision, logs = len(self.grid.mean), self.gaps.anchor_precision, np.zeros(len(moments))
        spread = np.sqrt(np.divide(1, precision, out=0 * precision, where=precision > 0))
        cells = (precision > 0) * self.gaps.guess + spread * rng.standard_normal(
            (len(logs), len(spread))
        )
        for row in range(len(self.rows)):
            rows, seen = self.filled(cells), self._seen(row)
            earlier = rows[:, :row] * same[:, row, :row, None]
            factor = np.linalg.cholesky(moments[:, row] + earlier.mT @ earlier)
            whitened = np.linalg.solve(factor[:, :k, :k], rows[:, row, :k, None])
            errors = rows[:, row, k:] - (factor[:, k:, :k] @ whitened)[..., 0]
            scale = (1 + whitened.mT @ whitened) * factor[:, k:, k:] @ factor[:, k:, k:].mT
            found = student(errors, scale, degrees[:, row] + same[:, row, :row].sum(1), seen)
            drawn = found.unseen(
                rng.standard_normal(errors[:, ~seen].shape), rng.chisquare(found.degrees)
            )
            cells[:, self.gaps.cell_at[row, k:][~seen]] = drawn - errors[:, ~seen]
            logs += found.log_density
        return cells, logs
