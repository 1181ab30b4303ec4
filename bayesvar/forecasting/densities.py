"""Predictive densities that stay precise in the tails, where a mixture of normals rests on a few draws.

Each is a `Density`: it gives the logs of terms that add up to one cell's density, or None.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

from bayesvar.data.design import Design
from bayesvar.data.sample import Sample
from bayesvar.priors.moments import ConjugatePrior
from bayesvar.results.draws import DENSITY_STREAM
from bayesvar.results.laws import Law, propagate

_TIGHTNESSES = 100  # quantiles that stand for its posterior


class StudentDensity:
    """Student-t errors' scales, integrated out: exactly one period ahead, and then by importance.

    A far-off value comes from one large scale. So each draw takes its scales from their prior, or one
    of them from its posterior were that shock the only one, and is weighted for the mixture of these.
    """

    def __init__(
        self, law: Law, degrees: NDArray, spreads: NDArray, mean: NDArray, seed: int
    ) -> None:
        self._spreads = spreads  # (n or 1, horizon, r): the other factors on the shocks' deviations
        self._law, self._degrees, self._mean, self._seed = law, degrees[:, None], mean, seed

    @cached_property
    def _variances(self) -> NDArray:
        """The variance that a period's shocks add so many periods on, ``(n, horizon, m, r)``."""
        law, horizon = self._law, self._mean.shape[1] - 1
        groups = np.split(np.arange(law.root.shape[2]), self._spreads.shape[2])
        each = [
            sum(propagate(law.slopes, law.root[..., [j]], horizon) ** 2 for j in own)
            for own in groups
        ]
        return np.concatenate(each, axis=3)

    def __call__(self, step: int, place: int, value: float) -> NDArray:
        """Return a term for each draw."""
        errors, degrees = value - self._mean[:, step, place, None], self._degrees
        parts = (self._variances[:, : step + 1, place] * self._spreads[:, step::-1] ** 2).sum(2)
        parts = np.maximum(parts, 1e-300)
        alone, n = scipy.stats.t.logpdf(errors, degrees, scale=np.sqrt(parts)), len(errors)
        if step == 0:
            return alone[:, 0] - np.log(n)
        rng = np.random.default_rng([self._seed, DENSITY_STREAM, step, place])
        tilted = rng.integers(step + 2, size=(n, 1)) == np.arange(step + 1)
        variances = (degrees * parts + tilted * errors**2) / rng.chisquare(degrees + tilted)
        ratios = np.pad(_log_normal(errors, variances) - alone, ((0, 0), (0, 1)))
        whole = _log_normal(errors[:, 0], variances.sum(1))
        return whole - logsumexp(ratios, axis=1) + np.log((step + 2) / n)


def _log_normal(errors: NDArray, variances: NDArray) -> NDArray:
    return -(errors**2 / variances + np.log(2 * np.pi * variances)) / 2


class Students(NamedTuple):
    """A mixture of ``g`` Student-t distributions for each of ``m`` variables, each array ``(g, m)``."""

    log_weights: NDArray
    degrees: NDArray
    centre: NDArray
    scale: NDArray


class FirstStep:
    """The closed form that conjugate regressions have one period ahead; it is made when first needed."""

    def __init__(self, students: Callable[[], Students]) -> None:
        self._make = students

    @cached_property
    def _students(self) -> Students:
        return self._make()

    def __call__(self, step: int, place: int, value: float) -> NDArray | None:
        """Return a term for each component."""
        if step or place >= self._students.centre.shape[1]:
            return None
        log_weights, *shape = (array[:, place] for array in self._students)
        return log_weights + scipy.stats.t.logpdf(value, *shape)


def next_row(design: Design, sample: Sample, regressors: NDArray) -> NDArray:
    """Return the standardised regressors ``(k,)`` of the period after a sample."""
    lags = sample.observed.to_numpy()[len(sample.index) - design.p :][::-1]
    return (
        np.concatenate([[1.0], regressors[0], lags.ravel()])
        @ design.transform[: design.k, : design.k]
    )


def student_step(moments: NDArray, degrees: NDArray | float, row: NDArray) -> Students:
    """Predict from ``row (k,)``, under standardised posterior cross-products ``(g, k + m, k + m)``."""
    factor, k = np.linalg.cholesky(moments), len(row)
    reach = np.linalg.solve(factor[:, :k, :k], np.tile(row[:, None], (len(factor), 1, 1)))
    centre = (factor[:, k:, :k] @ reach)[..., 0]
    own = np.reshape(degrees, (-1, 1)) - centre.shape[1] + 1 + 0 * centre
    variance = (factor[:, k:, k:] ** 2).sum(2) * (1 + (reach**2).sum(1)) / own
    return Students(np.full(centre.shape, -np.log(len(centre))), own, centre, np.sqrt(variance))


def in_data_units(students: Students, design: Design) -> Students:
    """Undo the standardisation of all the variables."""
    centre, scale = design.scaling[:2]
    return students._replace(centre=centre + scale * students.centre, scale=scale * students.scale)


def conjugate_step(
    design: Design,
    prior: ConjugatePrior,
    weights: NDArray,
    tightness: xr.DataArray | None,
    row: NDArray,
) -> Students:
    """Predict from one VAR, fitted to the rows that have ``weights``, over any draws of its tightness."""
    logs = np.array([prior.log_tightness_mean])
    if tightness is not None:
        logs = np.quantile(np.log(tightness), (np.arange(_TIGHTNESSES) + 0.5) / _TIGHTNESSES)
    rows = design.rows[weights > 0]
    moments = rows.T @ rows + prior.fixed + np.exp(-2 * logs)[:, None, None] * prior.shrinkage
    return in_data_units(student_step(moments, prior.degrees_of_freedom + len(rows), row), design)
