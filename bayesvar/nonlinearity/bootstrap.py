"""Data sets drawn under the null of a threshold or break test."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from bayesvar.models.threshold.grid import Grid
from bayesvar.nonlinearity.sup_statistics import Split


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
    root = np.linalg.cholesky(errors.T @ errors / len(errors))
    return rng.standard_normal((size, *errors.shape)) @ root.T


def variance_loadings(null: Null, robust: bool) -> NDArray:
    """Return ``(k, m)``: each equation's variance as a function of its squared regressors."""
    k, m = null.regressors.shape[1], null.errors.shape[1]
    loadings = np.eye(k, 1) * (null.errors**2).mean(0)
    if not robust:
        return loadings
    fitted = np.column_stack(
        [nnls(null.regressors**2, null.errors[:, j] ** 2)[0] for j in range(m)]
    )
    # A little of the constant variance keeps it positive.
    return 0.95 * fitted + 0.05 * loadings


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
    largest = (null.regressors**2 @ loadings).max(0)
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
            mean + np.sqrt(np.minimum(regressors**2 @ loadings, largest)) * shocks[:, place]
        )
        rows[:, place] = np.hstack([regressors, series[:, t]])
    return rows, values
