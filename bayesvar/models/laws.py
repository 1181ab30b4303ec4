"""From named parameters to a VAR's law of motion, and what follows from it in the sample."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import gammaln

from bayesvar.data import periods
from bayesvar.data.exogenous import exogenous_values
from bayesvar.data.sample import Sample
from bayesvar.errors import whole_number
from bayesvar.results.memory import require_room
from bayesvar.samplers.runtime import double_precision
from bayesvar.samplers.simulation import Law, Paths, Transition, simulate

# Streams of a seed, apart from those of the chains.
FORECAST_STREAM, PRIOR_STREAM, REPLICATE_STREAM, EVIDENCE_STREAM, ROTATION_STREAM = range(
    1000, 1005
)


def law_of(parameters: Mapping[Any, Any]) -> Law:
    """Return the law of parameters named as in a posterior, keeping their leading dims."""
    intercept = np.asarray(parameters["intercept"])
    none = np.zeros((*intercept.shape, 0))
    slopes = none
    if "coefficients" in parameters:
        slopes = np.swapaxes(np.asarray(parameters["coefficients"]), -2, -3)
        slopes = slopes.reshape(*intercept.shape, slopes.shape[-2] * slopes.shape[-1])
    exogenous = np.asarray(parameters.get("exogenous_coefficients", none))
    return Law(
        intercept, slopes, exogenous, np.linalg.cholesky(np.asarray(parameters["covariance"]))
    )


def pooled(tree: Any) -> Any:
    """Merge the leading ``chain, draw`` axes of some arrays."""
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), tree)


def completed(sample: Sample, posterior: xr.Dataset, first: int = 0) -> NDArray:
    """Return ``(chain, draw, time, m)`` from row ``first`` on: the data with each draw's unknowns."""
    observed = sample.observed.to_numpy()[first:]
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], len(observed), len(sample.names))
    values = np.empty(shape)
    values[..., : observed.shape[1]] = observed
    if sample.indicator:
        values[..., -1] = posterior["latent"].to_numpy()[..., first:]
    rows, columns = sample.missing
    if len(rows):
        kept = rows >= first
        values[..., rows[kept] - first, columns[kept]] = posterior["missing"].to_numpy()[..., kept]
    return values


def one_step_means(sample: Sample, law: Law, values: NDArray) -> NDArray:
    """Return ``(..., fitted periods, m)``: each period's mean given ``values (..., T, m)`` before."""
    (rows,) = np.nonzero(sample.fitted)
    m = values.shape[-1]
    means = law.intercept[..., None, :] + sample.exogenous.to_numpy()[rows] @ law.exogenous.mT
    for lag in range(sample.lags):
        means += values[..., rows - lag - 1, :] @ law.slopes[..., lag * m : (lag + 1) * m].mT
    return means


def log_normal_terms(errors: NDArray, root: NDArray) -> NDArray:
    """Return the log density of each of ``errors (..., time, m)`` given the variables before it."""
    shocks = errors @ np.linalg.inv(root).mT
    return (
        -(shocks**2 + np.log(2 * np.pi)) / 2
        - np.log(np.diagonal(root, axis1=-2, axis2=-1))[..., None, :]
    )


def log_normal(errors: NDArray, root: NDArray) -> NDArray:
    """Return the log densities ``(..., time)`` of errors whose covariance has the factor ``root``."""
    return log_normal_terms(errors, root).sum(-1)


def log_student(errors: NDArray, root: NDArray, degrees: NDArray) -> NDArray:
    """Return what `log_normal` does, for Student-t errors with ``degrees (..., 1)``."""
    m, at_zero = errors.shape[-1], log_normal(0 * errors[..., :1, :], root)
    distances = 2 * (at_zero - log_normal(errors, root))
    constant = (
        at_zero + gammaln((degrees + m) / 2) - gammaln(degrees / 2) - m * np.log(degrees / 2) / 2
    )
    return constant - (degrees + m) * np.log1p(distances / degrees) / 2


def draw_equations(
    rng: np.random.Generator, moments: NDArray, degrees: Any, m: int | None = None
) -> NDArray:
    """Do as `regression.draw_equations` does, in NumPy, for cross-products ``(..., k + m, k + m)``.

    Without regressors, the result is the upper triangular root of an inverse-Wishart's precision.
    """
    *batch, size, _ = moments.shape
    m = m or size
    noise = equation_noise(rng, tuple(batch), size, m, degrees)
    return np.triu(np.linalg.solve(np.linalg.cholesky(moments).mT, noise), m - size)


def equation_noise(
    rng: np.random.Generator, batch: tuple[int, ...], size: int, m: int, degrees: Any
) -> NDArray:
    """Return ``(*batch, size, m)``: what a transposed Cholesky factor turns into equations."""
    chi = np.sqrt(rng.chisquare(np.asarray(degrees)[..., None] - m + 1 + np.arange(m), (*batch, m)))
    noise = rng.standard_normal((*batch, size, m))
    noise[..., -m:, :] = np.triu(noise[..., -m:, :], 1) + chi[..., None, :] * np.eye(m)
    return noise


def future(sample: Sample, horizon: int, exogenous: object, paths: int) -> tuple[pd.Index, NDArray]:
    """Return a forecast's periods and its exogenous regressors."""
    shape = paths, whole_number("horizon", horizon, 1), len(sample.names)
    require_room("The forecast's paths", shape, "Use a shorter horizon or fewer draws.", copies=8)
    index = periods.following(sample.index, horizon)
    return index, exogenous_values(list(sample.exogenous.columns), index, exogenous)


def path_noise(seed: int, history: NDArray, horizon: int) -> NDArray:
    """Draw ``(n, horizon, m)`` period by period, so that a longer horizon continues the same paths."""
    shape = horizon, len(history), history.shape[2]
    return np.random.default_rng([seed, FORECAST_STREAM, 2]).standard_normal(shape).swapaxes(0, 1)


def run_paths(
    transition: Transition,
    seed: int,
    parameters: Any,
    history: NDArray,
    exogenous: NDArray,
    linear: bool = True,
) -> Paths:
    """Simulate one path for each row of ``parameters`` and ``history (n, p, m)``."""
    noise = path_noise(seed, history, len(exogenous))
    with double_precision():
        return jax.tree.map(
            np.asarray, simulate(transition, linear, noise, parameters, history, exogenous)
        )


def taken(tree: Any, index: Any) -> Any:
    """Index the first axis of some arrays."""
    return jax.tree.map(lambda array: array[index], tree)
