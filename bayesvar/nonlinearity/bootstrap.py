"""Data sets drawn under the null of a threshold or break test."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from bayesvar.models.threshold.grid import Grid
from bayesvar.nonlinearity.sup_statistics import Split, residuals
from bayesvar.results.laws import companion_roots

_BIAS_SAMPLES = 50


class Null(NamedTuple):
    """The null model, as estimated for all equations."""

    regressors: NDArray  # (n, k)
    coefficients: NDArray  # (k, m), or (2 k, m) with a threshold
    errors: NDArray  # (n, m)
    threshold: Split | None


def signed(rng: np.random.Generator, errors: NDArray, size: int) -> NDArray:
    """Keep each residual in its own period, with a random sign."""
    return errors * rng.choice([-1, 1], (size, len(errors), 1))


def scaled(rng: np.random.Generator, errors: NDArray, size: int) -> NDArray:
    """Multiply each residual by a standard normal; with fixed regressors, signs alone over-reject."""
    return errors * rng.standard_normal((size, len(errors), 1))


def resampled(rng: np.random.Generator, errors: NDArray, size: int) -> NDArray:
    """Draw residuals from any period."""
    return (errors - errors.mean(0))[rng.integers(len(errors), size=(size, len(errors)))]


def normal(rng: np.random.Generator, errors: NDArray, size: int) -> NDArray:
    """Draw normals with the residuals' covariance."""
    # An equation that is not tested may be an identity, without an error.
    root = np.linalg.cholesky(errors.T @ errors / len(errors) + 1e-12 * np.eye(errors.shape[1]))
    return rng.standard_normal((size, *errors.shape)) @ root.T


def variance_terms(regressors: NDArray) -> NDArray:
    """Return ``(n, 2 k)``: the regressors' squares, apart above and below their means.

    A variance need not be least at the sample's mean, above all that of a persistent regressor.
    """
    return np.hstack([np.maximum(regressors, 0), np.minimum(regressors, 0)]) ** 2


def variance_loadings(null: Null, robust: bool) -> NDArray:
    """Return ``(2 k, m)``: each equation's variance as a function of the `variance_terms`."""
    terms, squares = variance_terms(null.regressors), null.errors**2 + 1e-20  # even of an identity
    constant = loadings = np.eye(terms.shape[1], 1) * squares.mean(0)
    for _ in range(2 if robust else 0):  # each round is weighted by the last one's variances
        fitted = [
            scipy.optimize.nnls(terms / variance[:, None], own / variance)[0]
            for own, variance in zip(squares.T, (terms @ loadings).T, strict=True)
        ]
        # A little of the constant variance keeps it positive.
        loadings = 0.95 * np.column_stack(fitted) + 0.05 * constant
    return loadings


def regenerate(
    grid: Grid, null: Null, shocks: NDArray, loadings: NDArray
) -> tuple[NDArray, NDArray]:
    """Rebuild whole samples from standardised ``shocks (B, n, m)``; excluded periods keep their data.

    Returns the rows ``(B, n, k + m)`` and the transition variable ``(B, delays, n)``.
    """
    design, sample, k, (size, n, m) = grid.design, grid.sample, grid.k, shocks.shape
    centre, scale, delays = design.scaling.centre, design.scale, np.arange(1, len(grid.values) + 1)
    series = np.tile((sample.observed.to_numpy() - centre) / scale, (size, 1, 1))
    rows = np.empty((size, n, k + m))
    values = grid.values[None, :, grid.fitted].repeat(size, axis=0)
    # Variances that grow with the lags could feed on themselves, so keep to the range that was seen.
    largest = (variance_terms(null.regressors) @ loadings).max(0)
    for place, row in enumerate(np.flatnonzero(grid.fitted)):
        t = row + sample.lags
        lags = series[:, t - design.p : t][:, ::-1].reshape(size, -1)
        regressors = np.hstack([np.tile(design.deterministic[row], (size, 1)), lags])[:, grid.used]
        if grid.model.transition in sample.names:
            column = sample.names.index(grid.model.transition)
            values[..., place] = series[:, t - delays, column] * scale[column] + centre[column]
        mean = regressors @ null.coefficients[:k]
        if null.threshold is not None:
            above = values[:, null.threshold.key, place] > null.threshold.level
            mean = np.where(above, regressors @ null.coefficients[k:], mean)
        series[:, t] = (
            mean
            + np.sqrt(np.minimum(variance_terms(regressors) @ loadings, largest)) * shocks[:, place]
        )
        rows[:, place] = np.hstack([regressors, series[:, t]])
    return rows, values


def largest_root(grid: Grid, coefficients: NDArray) -> float:
    """Return the largest modulus among the roots of a linear VAR with ``coefficients (k, m)``."""
    design = grid.design
    full = np.zeros((design.k, design.m))
    full[grid.used] = coefficients
    return float(abs(companion_roots(full[1 + design.q :].T)[0]))


def unbiased(rng: np.random.Generator, grid: Grid, null: Null) -> Null:
    """Undo least squares' bias towards low persistence, short of an explosive root (Kilian 1998)."""
    if null.threshold is not None or largest_root(grid, null.coefficients) >= 1:
        return null
    unit = np.eye(2 * grid.k, 1) * np.ones(grid.design.m)
    rows = regenerate(grid, null, signed(rng, null.errors, _BIAS_SAMPLES), unit)[0]
    change = null.coefficients - residuals(rows, grid.k)[0].mean(0)
    # The deterministic terms are fitted again, so that the samples stay at the data's level.
    fixed = int(grid.used[: 1 + grid.design.q].sum())
    moved = null.regressors[:, fixed:] @ change[fixed:]
    change[:fixed] = -np.linalg.lstsq(null.regressors[:, :fixed], moved)[0]
    for share in np.linspace(1, 0.05, 20):
        if largest_root(grid, corrected := null.coefficients + share * change) < 1:
            return null._replace(coefficients=corrected)
    return null
