"""Probabilities of an indicator's classes, from normal distributions of its latent variable."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import log_ndtr, logsumexp

from bayesvar.data.sample import Indicator


def log_class_probabilities(mean: NDArray, sd: NDArray | float, cuts: NDArray) -> NDArray:
    """Average over ``n`` draws: ``mean`` and ``sd (n, time)``, ``cuts (n, classes - 1)``."""
    edges = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    columns = []
    for lower, upper in zip(edges.T[:-1], edges.T[1:], strict=True):
        low, high = (lower[:, None] - mean) / sd, (upper[:, None] - mean) / sd
        reflect = low > -high  # into the left tail, where small probabilities stay precise
        top, bottom = (
            log_ndtr(np.where(reflect, -low, high)),
            log_ndtr(np.where(reflect, -high, low)),
        )
        with np.errstate(divide="ignore"):
            columns.append(logsumexp(top + np.log(-np.expm1(bottom - top)), axis=0))
    return np.stack(columns, axis=1) - np.log(len(mean))


def probability_table(
    log_probabilities: NDArray, index: pd.Index, indicator: Indicator
) -> pd.Series | pd.DataFrame:
    """Return the higher class's probability if there are two, else a column a class."""
    probabilities = np.minimum(np.exp(log_probabilities), 1.0)
    if len(indicator.classes) == 2:
        return pd.Series(probabilities[:, 1], index, name=indicator.name)
    return pd.DataFrame(probabilities, index, pd.Index(indicator.classes, name=indicator.name))
