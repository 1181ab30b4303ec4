"""Paths of a model whose laws do not depend on them, with or without conditions."""

import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import ndtr

from bayesvar.models import laws, scenarios
from bayesvar.models.origins import Start
from bayesvar.results.classes import log_class_probabilities
from bayesvar.results.forecast import Mixture, equal_mixture
from bayesvar.samplers.simulation import Law


def scaled_law(parameters: tuple[Law, Array], step: Array, lags: Array, regressors: Array) -> Law:
    """Return one law, with its errors stretched by a given factor in each period."""
    law, scales = parameters
    return law._replace(root=law.root * scales[step])


def error_scales(
    rng: np.random.Generator, degrees: NDArray | None, shape: tuple[int, int]
) -> NDArray:
    """Return the factors ``(n, periods)`` that make normal errors Student-t with ``degrees (n,)``."""
    return (
        np.ones(shape)
        if degrees is None
        else np.sqrt(degrees / rng.chisquare(degrees, shape[::-1])).T
    )


def project_linear(
    law: Law,
    start: Start,
    regressors: NDArray,
    seed: int,
    cuts: NDArray | None,
    degrees: NDArray | None = None,
) -> tuple[NDArray, Mixture]:
    """Project one law a path; with ``cuts (n, classes - 1)``, its last variable is latent."""
    shape = len(start.draws), len(regressors)
    scales = error_scales(np.random.default_rng([seed, laws.FORECAST_STREAM, 1]), degrees, shape)
    paths = laws.run_paths(scaled_law, seed, (law, scales), start.history, regressors)
    if start.conditions is not None:
        slopes = np.broadcast_to(law.slopes[:, None], shape + law.slopes.shape[1:])
        root = law.root[:, None] * scales[..., None, None]
        paths = scenarios.condition(paths, slopes, root, start.conditions, cuts, seed)
    values, mean, sd = paths
    mixture = equal_mixture(mean, sd)
    if cuts is not None:
        logs = log_class_probabilities(mean[..., -1], sd[..., -1], cuts)
        mixture = mixture._replace(log_classes=logs, chances=ndtr(mean[..., -1] / sd[..., -1]))
    return values, mixture
