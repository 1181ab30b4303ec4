"""How a change-point VAR moves on: within a regime, or through regimes that are yet to come."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.periods import ordinals
from bayesvar.data.sample import Sample
from bayesvar.fitting.regimes import RegimeHistory
from bayesvar.forecasting.origins import observed_starts
from bayesvar.forecasting.past import from_the_prior, recent_past, window_of
from bayesvar.forecasting.projection import as_projection, project_linear
from bayesvar.forecasting.scenarios import known_lags
from bayesvar.models.changepoint.future import Outlook, Past, among, break_since, through_breaks
from bayesvar.models.changepoint.posterior import ChangePointPosterior
from bayesvar.protocols import Dynamics, Projection, Start
from bayesvar.results import laws
from bayesvar.results.draws import taken
from bayesvar.results.laws import Law
from bayesvar.samplers.changepoint.states import count_of
from bayesvar.samplers.changepoint.wishart import covariances

_NO_ROOM = (
    "regimes={0} is also max_regimes, which counts future regimes too, so this forecast allows for no "
    "break. Raise max_regimes, or say future_breaks=False."
)
_OUTDATED = (
    "The data after {0} point to a new regime, with probability {1:.2f}, but this forecast takes the "
    "last fitted regime to have lasted. Fit the model to the newer data."
)
_ESTABLISHED = 12  # periods of a regime, after which a scenario tells little more about it
_SUSPECT = 0.25  # the chance of a break that a forecast must not pass over in silence


@dataclass(frozen=True, eq=False)
class ChangePointDynamics(Dynamics):
    """From within the sample it holds the origin's regime; from its end, new ones may begin."""

    posterior: ChangePointPosterior
    history: RegimeHistory
    future_breaks: bool = True

    takes_conditions = is_linear = True

    def without_breaks(self) -> Self:
        return replace(self, future_breaks=False)

    def _regimes(self, sample: Sample, rows: NDArray, breaks: NDArray) -> NDArray:
        """Return the regimes ``(n, rows)`` of any sample's rows, given the fitted one's break rows."""
        shift = ordinals(sample.index)[0] - ordinals(self.posterior.contents.sample.index)[0]
        return ((rows + shift)[:, None] >= breaks[:, None]).sum(2)

    def _past(self, sample: Sample, breaks: NDArray) -> Past:
        draws, length = np.arange(len(breaks)), len(sample.index)
        (start,) = observed_starts(sample, [length - 1], draws)
        stretch = known_lags(start.history, sample.exogenous.shape[1])
        if np.isnan(start.history[0]).any():
            fitted = self.posterior.contents.sample
            stretch = recent_past(sample, fitted, xr.Dataset(), draws, window_of(sample, length))[0]
        rows = np.arange(length - len(stretch.unknown), length)
        return Past(stretch, self._regimes(sample, rows, breaks), sample.lags)

    def starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        breaks, seed = self.posterior.main_breaks[draws], self.posterior.contents.seed()
        for row, start in zip(rows, observed_starts(sample, rows, draws), strict=True):
            history = start.history
            if np.isnan(history[0]).any():
                history = self._past(sample.through(row), breaks).lags(
                    among(taken(self.history.law, draws)), seed
                )
            yield Start(draws, history, self._regimes(sample, np.array([row]), breaks)[:, 0])

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        law = taken(self.history.law, (start.draws, start.context))
        return project_linear(law, start.history, regressors, seed, None)._replace(
            broken=np.zeros(len(regressors))
        )

    def forecast(
        self, sample: Sample, draws: NDArray, regressors: NDArray, fixed: NDArray | None, seed: int
    ) -> Projection:
        if sample.index[-1] >= self.posterior.contents.sample.index[-1]:
            made = self._from_the_end(sample, regressors, fixed, seed)
        elif fixed is None:
            (start,) = self.starts(sample, [len(sample.index) - 1], draws)
            made = self.project(start, regressors, seed)
        else:
            breaks = self.posterior.main_breaks[draws]
            held = self._regimes(sample, np.full(len(fixed), len(sample.index) - 1), breaks)
            drawn = self._past(sample, breaks).before(
                among(taken(self.history.law, draws)), held, regressors, fixed, seed
            )
            made = as_projection(drawn.paths, None)._replace(broken=np.zeros(len(regressors)))
        return made._replace(caveats=made.caveats + from_the_prior(sample))

    def _from_the_end(
        self, sample: Sample, regressors: NDArray, fixed: NDArray | None, seed: int
    ) -> Projection:
        sampler, mixed = self.posterior.sampler, self.posterior.mixed(seed)
        model, end = sampler.model, sampler.sample.index[-1]

        def law_at(draws: NDArray, regimes: NDArray) -> Law:
            pairs, places = np.unique(draws * model.max_regimes + regimes, return_inverse=True)
            own = np.divmod(pairs, model.max_regimes)
            parameters = mixed["coefficients"][own], covariances(mixed["roots"][own])
            named = sampler.design.label(*parameters, ("pair",))
            return taken(laws.law_of(named), places)

        breaks, current = self.posterior.break_rows(mixed["edges"]), count_of(mixed["edges"]) - 1
        young = _young(sampler.sample, breaks)
        outlook = Outlook(law_at, mixed["leave"] * self.future_breaks, current, young)
        past = self._past(sample, breaks)
        made = through_breaks(past, outlook, regressors, fixed, model.min_regime_length, seed)
        caveats = list(made.caveats)
        if self.future_breaks and model.regimes == model.max_regimes > 1:
            caveats.append(_NO_ROOM.format(model.regimes))
        if (chance := break_since(sample, end, outlook)) > _SUSPECT:
            caveats.append(_OUTDATED.format(end, chance))
        return made._replace(caveats=tuple(caveats))


def _young(sample: Sample, breaks: NDArray) -> NDArray:
    """Mark the draws whose last regime has few whole periods, and fewer than in most draws."""
    whole = np.flatnonzero(sample.fitted & sample.observed.notna().all(axis=1).to_numpy())
    began = np.where(breaks < len(sample.index), breaks, 0).max(1, initial=0)
    ages = len(whole) - np.searchsorted(whole, began)
    return ages < min(_ESTABLISHED, np.median(ages))
