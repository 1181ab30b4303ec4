"""How a Markov-switching VAR sees each period of a sample from the one before, and moves on from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import stats

from bayesvar.data.sample import Sample
from bayesvar.fitting.gaps import pointwise
from bayesvar.forecasting.origins import observed_starts
from bayesvar.forecasting.projection import as_projection
from bayesvar.forecasting.simulation import regime_law, run_paths
from bayesvar.models.markov import filtering
from bayesvar.models.markov.posterior import MarkovPosterior
from bayesvar.protocols import Dynamics, History, Projection, Start
from bayesvar.results.draws import FORECAST_STREAM, REPLICATE_STREAM, taken
from bayesvar.results.laws import one_step_means
from bayesvar.samplers.markov.density import stationary


def chosen(rng: np.random.Generator, chances: NDArray) -> NDArray:
    """Draw a place along the last axis."""
    return (rng.random(chances.shape[:-1])[..., None] > chances.cumsum(-1)[..., :-1]).sum(-1)


def regime_sequences(
    rng: np.random.Generator, first: NDArray, transition: NDArray, length: int
) -> NDArray:
    """Draw ``(n, length)``, from the probabilities ``(n, regime)`` of the first."""
    sequences = [chosen(rng, first)]
    while len(sequences) < length:
        sequences.append(chosen(rng, transition[np.arange(len(first)), sequences[-1]]))
    return np.column_stack(sequences)


class MarkovHistory(History):
    """It judges and replicates each period without knowing its regime."""

    def __init__(self, posterior: MarkovPosterior) -> None:
        self.contents, self._posterior = posterior.contents, posterior
        self._fitted = posterior.sample.fitted[posterior.sample.lags :]

    def values(self) -> NDArray:
        return self._posterior.values()

    def regimes(self) -> NDArray:
        return self._posterior.regimes[..., None]

    def log_likelihood(self) -> xr.DataArray:
        logs = self._posterior.filtered.log_density[:, self._fitted]
        return pointwise(self.contents.sample, self.contents.by_chain(logs))

    def replicates(self) -> NDArray:
        rng, values, laws = (
            self.contents.rng(REPLICATE_STREAM),
            self.values(),
            self._posterior.draws.law,
        )
        regimes = chosen(rng, self._posterior.filtered.predicted[:, self._fitted])
        noise = rng.standard_normal((*regimes.shape, values.shape[2]))
        for regime in range(laws.root.shape[1]):
            law, holds = taken(laws, (slice(None), regime)), regimes == regime
            noise[holds] = (
                one_step_means(self.contents.sample, law, values) + noise @ law.root.mT
            )[holds]
        return self.contents.by_chain(noise)


@dataclass(frozen=True, eq=False)
class _FirstStep:
    """The next period's density with its regime summed out, so that a rare regime counts in full."""

    chances: NDArray  # (n, regime)
    mean: NDArray  # (n, regime, m)
    sd: NDArray

    def __call__(self, step: int, place: int, value: float) -> NDArray | None:
        if step:
            return None
        logs = stats.norm.logpdf(value, self.mean[..., place], self.sd[..., place])
        return (logs + np.log(self.chances / len(logs))).ravel()


@dataclass(frozen=True, eq=False)
class MarkovDynamics(Dynamics):
    """A start's context is the probability of each regime at its origin."""

    posterior: MarkovPosterior

    def starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        distinct, places = np.unique(draws, return_inverse=True)
        own = taken(self.posterior.draws, distinct)
        whole = len(sample.index) - filtering.ragged_rows(sample, len(self.posterior.numbers))
        known = (
            filtering.filtered(sample.through(whole - 1), own).filtered if rows[0] < whole else None
        )
        for row, start in zip(rows, observed_starts(sample, rows, draws), strict=True):
            if known is None or row >= whole:
                yield self._at_the_end(sample.through(row), draws, self.posterior.contents.seed())
            else:
                chances = (
                    known[:, row - sample.lags]
                    if row >= sample.lags
                    else stationary(own.transition)
                )
                yield start._replace(context=chances[places])

    def _at_the_end(self, sample: Sample, draws: NDArray, seed: int) -> Start:
        """Return the start after the last row, drawing any gaps together with their regimes."""
        count, last = len(self.posterior.numbers), len(sample.index) - 1
        if not (length := filtering.ragged_rows(sample, count)):
            return next(self.starts(sample, [last], draws))
        rng, own = (
            np.random.default_rng([seed, FORECAST_STREAM, 6]),
            taken(self.posterior.draws, draws),
        )
        paths = filtering.regime_paths(count, length)[
            chosen(rng, filtering.filtered(sample, own).paths)
        ]
        (before,) = observed_starts(sample, [last - length], draws)
        recent = np.hstack([before.history, filtering.completed_end(rng, sample, own.law, paths)])
        return Start(draws, recent[:, length:], np.eye(count)[paths[:, -1]])

    def at_rest(self, start: Start, values: pd.Series) -> Start:
        shares = stationary(self.posterior.draws.transition[start.draws])
        return super().at_rest(start, values)._replace(context=shares)

    def with_hindsight(self, start: Start, row: int) -> Start:
        regimes = self.posterior.regimes[start.draws, max(row - self.posterior.sample.lags, 0)]
        return start._replace(context=np.eye(len(self.posterior.numbers))[regimes])

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        law, transition = taken(self.posterior.draws, start.draws)
        chances = [start.context]
        for _ in regressors:
            chances.append(np.einsum("ni,nij->nj", chances[-1], transition))
        rng = np.random.default_rng([seed, FORECAST_STREAM, 5])
        sequences = regime_sequences(rng, chances[1], transition, len(regressors))
        paths = run_paths(regime_law, seed, (law, sequences), start.history, regressors)
        lags = start.history[:, ::-1].reshape(len(sequences), 1, law.slopes.shape[3], 1)
        mean = law.intercept + law.exogenous @ regressors[0] + (law.slopes @ lags)[..., 0]
        first = _FirstStep(chances[1], mean, np.linalg.norm(law.root, axis=3))
        return (
            as_projection(paths, None).refined(first)._replace(regimes=np.mean(chances[1:], axis=1))
        )

    def forecast(
        self, sample: Sample, draws: NDArray, regressors: NDArray, fixed: NDArray | None, seed: int
    ) -> Projection:
        return self.project(self._at_the_end(sample, draws, seed), regressors, seed)
