"""A VAR and a binary equation as one law of motion, with the index as its last variable."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray
from scipy.special import expit, ndtr

from bayesvar.data.sample import Sample
from bayesvar.forecasting.origins import observed_starts
from bayesvar.forecasting.projection import project_linear
from bayesvar.forecasting.simulation import run_paths
from bayesvar.models.probit.equation import draw_noise
from bayesvar.models.probit.history import ProbitHistory
from bayesvar.protocols import Dynamics, Projection, Start
from bayesvar.results.draws import FORECAST_STREAM, taken
from bayesvar.results.laws import Law
from bayesvar.results.predictive import Mixture
from bayesvar.samplers.runtime import in_threads


def with_index(
    var: Law, parameters: Mapping[Any, Any], terms: list[tuple[int, int]], lags: int
) -> Law:
    """Append the index, without its shock, to laws ``(n, ...)``; ``terms`` are (column, lag)."""
    n, m = var.intercept.shape
    slopes = np.zeros((n, m + 1, lags, m + 1))
    slopes[:, :m, : var.slopes.shape[2] // m, :m] = var.slopes.reshape(n, m, -1, m)
    coefficients = np.reshape(np.asarray(parameters["probit_coefficients"]), (n, -1))
    columns, distances = np.transpose(terms)
    slopes[:, m, distances - 1, columns] = coefficients[:, : len(terms)]
    slopes[:, m, 0, m] = np.ravel(parameters.get("probit_persistence", 0.0))
    return Law(
        np.column_stack([var.intercept, np.ravel(parameters["probit_intercept"])]),
        slopes.reshape(n, m + 1, -1),
        np.concatenate([var.exogenous, coefficients[:, None, len(terms) :]], axis=1),
        np.pad(var.root, ((0, 0), (0, 1), (0, 1))),
    )


def switching_law(
    parameters: tuple[list[Law], Array], step: Array, lags: Array, regressors: Array
) -> Law:
    """Return the last of the laws if the index plus its given shock is positive, else the first."""
    (first, *_), noise = parameters
    index = first.intercept[-1] + first.slopes[-1] @ lags + first.exogenous[-1] @ regressors
    above = index + noise[step] > 0
    return jax.tree.map(
        lambda one, zero: jax.numpy.where(above, one, zero), parameters[0][-1], first
    )


class JointDynamics(Dynamics):
    """That of a model which also forecasts its predictors."""

    def __init__(self, history: ProbitHistory) -> None:
        self.history, self.structure = history, history.sampler.structure
        self.remembers = self.structure.autoregressive

    @cached_property
    def laws(self) -> list[Law]:
        """Each VAR's law ``(n, ...)``, with the index as its last variable."""
        sample, posterior = self.history.sample, self.history.main.posterior
        terms = [(sample.names.index(name), lag) for name, lag in self.structure.terms]
        return [with_index(law, posterior, terms, sample.lags) for law in self.history.var_laws]

    def starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        sample.require_complete(self.history.contents.kind)
        distinct, places = np.unique(draws, return_inverse=True)
        index = self.history.index(sample, distinct)
        for row, start in zip(rows, observed_starts(sample, rows, draws), strict=True):
            own = index[places, row + 1 - sample.lags : row + 1, None]
            yield Start(draws, np.concatenate([start.history, own], axis=2))


class ProbVARDynamics(JointDynamics):
    """A linear VAR, one of whose variables is the latent one."""

    takes_conditions = is_linear = True

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        # With its shock the index is one more variable of a linear VAR, whose exact moments are
        # the paper's equation 2.11.
        law = taken(self.laws[0], start.draws)
        law.root[:, -1, -1] = 1.0
        return project_linear(law, start, regressors, seed, np.zeros((len(law.root), 1)))


class SwitchingDynamics(JointDynamics):
    """Each period's label is drawn from the index, and picks that period's law."""

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        link, n, horizon = self.structure.link, len(start.draws), len(regressors)
        noise = draw_noise(np.random.default_rng([seed, FORECAST_STREAM]), link, (horizon, n)).T
        both = taken(self.laws, start.draws)
        values = run_paths(
            switching_law, seed, (both, noise), start.history, regressors, linear=False
        ).values

        # Each period is a mixture over both regimes, given the path before it (equations 16, 17).
        p = start.history.shape[1]
        series = np.concatenate([start.history, values], axis=1)
        inputs = [series[:, p - lag : -lag] for lag in range(1, p + 1)]
        inputs += [
            np.broadcast_to(
                np.column_stack([regressors, np.ones(horizon)]),
                (n, horizon, regressors.shape[1] + 1),
            )
        ]
        stacked = np.concatenate(inputs, axis=2)

        def in_regime(law: Law) -> NDArray:
            effects = [law.slopes.mT, law.exogenous.mT, law.intercept[:, None]]
            return stacked @ np.ascontiguousarray(np.concatenate(effects, axis=1))

        means = np.concatenate(in_threads(in_regime, both))
        sd = np.linalg.norm(np.concatenate([law.root for law in both]), axis=2)
        sd[:, -1] = 1.0 if link == "probit" else np.pi / np.sqrt(3)
        index = values[..., -1]
        weights = np.stack(in_threads(ndtr if link == "probit" else expit, [-index, index])) / n
        log_classes = np.log(np.maximum(weights.sum(1).T, 1e-300))
        mixture = Mixture(
            means,
            np.broadcast_to(sd[:, None], means.shape),
            np.concatenate(weights),
            log_classes,
            n * weights[1],
        )
        return Projection(np.dstack([values[..., :-1], index + noise]), mixture)

    def at_rest(self, start: Start, values: pd.Series) -> NDArray:
        history, law = super().at_rest(start, values), taken(self.laws[0], start.draws)
        history[..., -1] = 0.0
        push = (law.slopes[:, -1] * history.reshape(len(history), -1)).sum(1)
        push += (
            law.intercept[:, -1]
            + law.exogenous[:, -1] @ self.history.sample.exogenous.mean().to_numpy()
        )
        history[..., -1] = (push / (1 - law.slopes[:, -1, len(values)]))[:, None]
        return history
