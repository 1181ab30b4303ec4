"""From named parameters to a VAR's law of motion, and what follows from it in the sample."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import gammaln

from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError
from bayesvar.results.draws import pooled, taken
from bayesvar.samplers.runtime import Tensor


class Law(NamedTuple):
    """One period's normal distribution of ``m`` variables, given ``p`` lags."""

    intercept: Tensor  # (m,)
    slopes: Tensor  # (m, p * m), lag 1 first
    exogenous: Tensor  # (m, q)
    root: Tensor  # (m, m): the covariance's lower Cholesky factor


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


def regime_laws(posterior: xr.Dataset, lags: int, regime: Any = None) -> Law:
    """Return ``(n, regime, ...)`` with zeros out to ``lags``, for all regimes or the one given."""
    if lags:
        posterior = posterior.reindex(lag=1 + np.arange(lags), fill_value=0.0)
    labels = posterior.indexes.get("regime")
    if regime is not None and (labels is None or regime not in labels):
        choices = "this model has none" if labels is None else f"choose from {labels.tolist()}"
        raise ModelError(f"There is no regime {regime!r}: {choices}.")
    law = pooled(law_of(posterior if regime is None else posterior.sel(regime=regime)))
    return law if labels is not None and regime is None else taken(law, (slice(None), None))


def completed(sample: Sample, posterior: xr.Dataset, periods: slice = slice(None)) -> NDArray:
    """Return ``(chain, draw, time, m)``: the data of some ``periods``, with each draw's unknowns."""
    observed, (first, end, _) = (
        sample.observed.to_numpy()[periods],
        periods.indices(len(sample.index)),
    )
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], len(observed), len(sample.names))
    values = np.empty(shape)
    values[..., : observed.shape[1]] = observed
    if sample.indicator:
        values[..., -1] = posterior["latent"].to_numpy()[..., periods]
    rows, columns = sample.missing
    if len(rows):
        kept = (rows >= first) & (rows < end)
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


def propagate(slopes: NDArray, impact: NDArray, horizon: int) -> NDArray:
    """Return the responses ``(..., horizon + 1, m, shocks)`` to ``impact (..., m, shocks)``."""
    *lead, m, shocks = impact.shape
    size = slopes.shape[-1]
    backwards = np.zeros((*lead, (horizon + 1) * m + size, shocks))
    backwards[..., horizon * m : (horizon + 1) * m, :] = impact
    for row in range(horizon * m, 0, -m):
        backwards[..., row - m : row, :] = slopes @ backwards[..., row : row + size, :]
    return backwards[..., : (horizon + 1) * m, :].reshape(*lead, horizon + 1, m, shocks)[
        ..., ::-1, :, :
    ]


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


def companion_roots(slopes: NDArray) -> NDArray:
    """Return the eigenvalues ``(..., p * m)`` of the companion matrix, the largest in modulus first."""
    *lead, _, size = slopes.shape
    below = np.broadcast_to(np.eye(size), (*lead, size, size))
    roots = np.linalg.eigvals(np.concatenate([slopes, below], axis=-2)[..., :size, :]).astype(
        complex
    )
    return np.take_along_axis(roots, np.argsort(-np.abs(roots), kind="stable"), axis=-1)


def net_of_lags(slopes: NDArray) -> NDArray:
    """Return the identity less the sum of the lags' matrices, whose inverse adds up all responses."""
    *lead, m, size = slopes.shape
    return np.eye(m) - slopes.reshape(*lead, m, size // m, m).sum(-2)
