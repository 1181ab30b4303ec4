"""Probabilities of an indicator's classes, from normal distributions of its latent variable."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from bayesvar.data.sample import Indicator


def _left_tail(low: NDArray, high: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Reflect intervals to where small probabilities stay precise; return log(cdf) and log(mass)."""
    reflect = low > -high
    top, bottom = log_ndtr(np.where(reflect, -low, high)), log_ndtr(np.where(reflect, -high, low))
    with np.errstate(divide="ignore"):
        return reflect, bottom, top + np.log(-np.expm1(bottom - top))


def draw_within(rng: np.random.Generator, low: NDArray, high: NDArray) -> tuple[NDArray, NDArray]:
    """Draw standard normals within intervals, and return the intervals' log probabilities too."""
    reflect, bottom, mass = _left_tail(low, high)
    # A value rises with its random number, reflected or not, so that like intervals give like draws.
    uniforms = rng.uniform(2.0**-53, 1.0, mass.shape)
    values = ndtri_exp(
        np.logaddexp(bottom, mass + np.log(np.where(reflect, 1 - uniforms, uniforms)))
    )
    return np.where(reflect, -values, values), mass


def class_edges(cuts: NDArray) -> NDArray:
    """Return ``(n, classes + 1)``: the cut points, between minus and plus infinity."""
    return np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))


def log_class_probabilities(mean: NDArray, sd: NDArray | float, cuts: NDArray) -> NDArray:
    """Average over ``n`` draws: ``mean`` and ``sd (n, time)``, ``cuts (n, classes - 1)``."""
    standard = (class_edges(cuts).T[..., None] - mean) / sd
    return logsumexp(_left_tail(standard[:-1], standard[1:])[2], axis=1).T - np.log(len(mean))


def probability_table(
    log_probabilities: NDArray, index: pd.Index, indicator: Indicator
) -> pd.Series | pd.DataFrame:
    """Return the higher class's probability if there are two, else a column a class."""
    probabilities = np.minimum(np.exp(log_probabilities), 1.0)
    if len(indicator.classes) == 2:
        return pd.Series(probabilities[:, 1], index, name=indicator.name)
    return pd.DataFrame(probabilities, index, pd.Index(indicator.classes, name=indicator.name))


def draw_in_box(
    rng: np.random.Generator,
    mean: NDArray,
    covariance: NDArray,
    bounds: tuple[NDArray, NDArray],
    start: NDArray | None,
    sweeps: int,
) -> NDArray:
    """Draw ``(n, c)`` normals within bounds by Gibbs steps, from a ``start`` inside them if given.

    Steps in one value at a time free those that lie on a bound. Steps along the response to each
    value's own shock move a persistent run of them together, which the first would be slow to do.
    """
    root, size = np.linalg.cholesky(covariance), mean.shape[1]
    unmix = np.linalg.inv(root)
    # With the draws last, every slice below is contiguous.
    precision, root, unmix = (np.ascontiguousarray(a.T) for a in (unmix.mT @ unmix, root, unmix.mT))
    low, high = (np.ascontiguousarray((bound - mean).T) for bound in bounds)

    def step(centre: NDArray, sd: NDArray, below: NDArray, above: NDArray) -> NDArray:
        drawn = centre + sd * draw_within(rng, (below - centre) / sd, (above - centre) / sd)[0]
        return np.clip(drawn, below, above)

    if start is None or size == 1:
        values = np.zeros(low.shape)
        for j in range(size):
            shock = (step(values[j], root[j, j], low[j], high[j]) - values[j]) / root[j, j]
            values[j:] += shock * root[j, j:]
    else:
        values = np.ascontiguousarray((start - mean).T)
    for _ in range(sweeps):
        for j in range(size):
            centre = values[j] - (precision[j] * values).sum(0) / precision[j, j]
            values[j] = step(centre, precision[j, j] ** -0.5, low[j], high[j])
        for j in range(size):
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                ends = (low[j:] - values[j:]) / root[j, j:], (high[j:] - values[j:]) / root[j, j:]
            back, on = np.fmax.reduce(np.minimum(*ends)), np.fmin.reduce(np.maximum(*ends))
            shock = (unmix[j] * values).sum(0)
            move = step(-shock, np.ones(1), np.minimum(back, -1e-12), np.maximum(on, 1e-12))
            values[j:] += move * root[j, j:]
    return mean + values.T
