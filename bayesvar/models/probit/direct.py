"""The direct probit: one equation for each horizon, and no model of the predictors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.periods import following
from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError, switch, whole_number
from bayesvar.models import laws
from bayesvar.models.origins import Start
from bayesvar.models.probit.fit import ProbitFit
from bayesvar.models.probit.structure import BinaryModel, Structure
from bayesvar.priors import Probit
from bayesvar.results.classes import log_class_probabilities
from bayesvar.results.forecast import Forecast, Mixture, equal_mixture


class DirectProbitFit(ProbitFit):
    """The posterior of a `DirectProbit`. Its likelihoods are those of the one-period equation."""

    @property
    def _explained(self) -> Sample:
        return _indicator_alone(self._sample)

    def _starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        sample.require_complete("DirectProbit")
        count = len(self._equations)
        # An index h periods on needs no later predictor; `_project` adds the exogenous ones.
        index = sample.index.append(following(sample.index, count))
        observed, exogenous = (
            frame.reindex(index) for frame in (sample.observed, sample.exogenous)
        )
        longer = Sample(observed, exogenous, None, sample.lags, np.zeros(len(index), bool))
        distinct, places = np.unique(draws, return_inverse=True)
        origins = np.array(rows)
        ahead = np.empty((len(rows), len(distinct), count))
        for step in range(count):
            ahead[..., step] = self._index(longer, distinct, step + 1)[:, origins + step + 1].T
        for row, indices in zip(rows, ahead, strict=True):
            known = longer.exogenous.to_numpy()[row + 1 : row + 1 + count]
            yield Start(draws, indices[places] - self._exogenous_effect(draws, known))

    def _exogenous_effect(self, draws: NDArray, regressors: NDArray) -> NDArray:
        """Return ``(n, horizon)``: what the exogenous values after the origin add to each index."""
        effect, q = np.zeros((len(draws), len(regressors))), regressors.shape[1]
        for step, equation in enumerate(self._equations[: len(regressors)] if q else []):
            _, slopes, persistence = laws.taken(self._standard, (draws, step))
            standard = np.nan_to_num(
                (regressors[: step + 1] - equation.centre[-q:]) / equation.spread[-q:]
            )
            decay = persistence[:, None] ** np.arange(step, -1, -1)
            effect[:, step] = (slopes[:, -q:] @ standard.T * decay).sum(1)
        return effect

    def _project(self, start: Start, regressors: NDArray, seed: int) -> tuple[NDArray, Mixture]:
        horizon = len(regressors)
        if horizon > len(self._equations):
            raise ModelError(
                f"horizon={horizon} needs an equation of its own, and this fit has them up to "
                f"max_horizon={len(self._equations)}. Raise that and fit again."
            )
        index = start.history[:, :horizon] + self._exogenous_effect(start.draws, regressors)
        noise = np.random.default_rng([seed, laws.FORECAST_STREAM]).standard_normal(index.T.shape).T
        logs = log_class_probabilities(index, 1.0, np.zeros((len(index), 1)))
        mixture = equal_mixture(index[..., None], np.ones((*index.shape, 1)))
        return (index + noise)[..., None], mixture._replace(log_classes=logs)

    def _wrap(self, sample: Sample, index: pd.Index, paths: NDArray, mixture: Mixture) -> Forecast:
        forecast = Forecast(_indicator_alone(sample), index, paths, mixture)
        forecast._joint = False
        return forecast


def _indicator_alone(sample: Sample) -> Sample:
    return replace(sample, observed=sample.observed.iloc[:, :0])


@dataclass(frozen=True, kw_only=True)
class DirectProbit(BinaryModel[DirectProbitFit]):
    """A probit for each horizon, on the predictors as they stand at the origin.

    Periods whose label is unknown are not fitted, but their predictors are used to forecast. The
    horizons are separate models, so its simulated paths are independent from period to period.

    Parameters
    ----------
    indicator
        The binary column.
    probit_lags
        The predictors' lags, where 1 is the origin itself: a list for all variables, such as
        ``[1, 2]``, or a mapping from some of them to lists. By default, 1 to ``lags``.
    autoregressive
        Let each equation's index follow its own lag (Kauppi and Saikkonen 2008).
    max_horizon
        How many equations to fit, and so how far it can forecast.
    prior
        `priors.Probit`.
    variables, exogenous, exclude
        As for `BVAR`. Exogenous regressors enter at the period that is forecast.
    """

    autoregressive: bool = False
    max_horizon: int = 12

    _priors = (Probit,)

    def __post_init__(self) -> None:
        if self.probit_lags is None:
            self._set("probit_lags", self._checked_lags())
        super().__post_init__()
        self._set("autoregressive", switch("autoregressive", self.autoregressive))
        self._set("max_horizon", whole_number("max_horizon", self.max_horizon, 1))

    def _fit_type(self) -> type[DirectProbitFit]:
        return DirectProbitFit

    def _structure(self, names: list[str]) -> Structure:
        return Structure(
            self._terms(names), self.prior, (), "probit", self.autoregressive, self.max_horizon
        )
