"""The direct probit's forecasts: each horizon has its own equation, and nothing is iterated."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from bayesvar.data.periods import following
from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError
from bayesvar.models.probit.dynamics import origin_labels
from bayesvar.models.probit.history import ProbitHistory
from bayesvar.protocols import Dynamics, Projection, Start
from bayesvar.results.classes import log_class_probabilities
from bayesvar.results.draws import FORECAST_STREAM, taken
from bayesvar.results.predictive import equal_mixture


class DirectDynamics(Dynamics):
    """A start holds each horizon's index, and the periods of a path are independent."""

    def __init__(self, history: ProbitHistory) -> None:
        self._history, self._sampler = history, history.sampler
        self.reads_labels = self._sampler.structure.lagged_indicator

    def explained(self, sample: Sample) -> Sample:
        return replace(sample, observed=sample.observed.iloc[:, :0])

    def starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        sample.require_complete("DirectProbit")
        count = len(self._sampler.equations)
        # An index h periods on needs no later predictor; `project` adds the exogenous ones.
        index = sample.index.append(following(sample.index, count))
        observed, exogenous = (
            frame.reindex(index) for frame in (sample.observed, sample.exogenous)
        )
        longer = Sample(observed, exogenous, None, sample.lags, np.zeros(len(index), bool))
        distinct, places = np.unique(draws, return_inverse=True)
        origins = np.array(rows)
        ahead = np.empty((len(rows), len(distinct), count))
        for step in range(count):
            ahead[..., step] = self._history.index(longer, distinct, step + 1)[
                :, origins + step + 1
            ].T
        labels = origin_labels(self._history, sample, draws)
        jumps = np.column_stack([self._history.jump(draws, step + 1) for step in range(count)])
        for row, indices in zip(rows, ahead, strict=True):
            known = longer.exogenous.to_numpy()[row + 1 : row + 1 + count]
            yield Start(
                draws,
                indices[places] + jumps * labels[:, [row]] - self._exogenous_effect(draws, known),
            )

    def _exogenous_effect(self, draws: NDArray, regressors: NDArray) -> NDArray:
        """Return ``(n, horizon)``: what the exogenous values after the origin add to each index."""
        effect, q = np.zeros((len(draws), len(regressors))), regressors.shape[1]
        for step, equation in enumerate(self._sampler.equations[: len(regressors)] if q else []):
            _, slopes, persistence = taken(self._history.standard, (draws, step))
            own = slice(len(equation.terms), len(equation.terms) + q)
            standard = np.nan_to_num(
                (regressors[: step + 1] - equation.centre[own]) / equation.spread[own]
            )
            decay = persistence[:, None] ** np.arange(step, -1, -1)
            effect[:, step] = (slopes[:, own] @ standard.T * decay).sum(1)
        return effect

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        horizon = len(regressors)
        if horizon > len(self._sampler.equations):
            raise ModelError(
                f"horizon={horizon} needs an equation of its own, and this fit has them up to "
                f"max_horizon={len(self._sampler.equations)}. Raise that and fit again."
            )
        index = start.history[:, :horizon] + self._exogenous_effect(start.draws, regressors)
        noise = np.random.default_rng([seed, FORECAST_STREAM]).standard_normal(index.T.shape).T
        logs = log_class_probabilities(index, 1.0, np.zeros((len(index), 1)))
        mixture = equal_mixture(index[..., None], np.ones((*index.shape, 1)))
        return Projection(
            (index + noise)[..., None],
            mixture._replace(log_classes=logs, chances=ndtr(index)),
            joint=False,
        )
