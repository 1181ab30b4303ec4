"""How a change-point VAR moves on: within a regime, or through regimes that are yet to come."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logsumexp, softmax

from bayesvar.data.periods import ordinals
from bayesvar.data.sample import Sample
from bayesvar.fitting.regimes import RegimeHistory
from bayesvar.forecasting.origins import observed_starts
from bayesvar.forecasting.projection import as_projection, project_linear
from bayesvar.forecasting.scenarios import known_lags, under_scenario
from bayesvar.forecasting.simulation import regime_law, run_paths
from bayesvar.models.changepoint.posterior import ChangePointPosterior
from bayesvar.protocols import Dynamics, Projection, Start
from bayesvar.results import laws
from bayesvar.results.draws import FORECAST_STREAM, REPLICATE_STREAM, pooled, taken
from bayesvar.results.laws import Law
from bayesvar.results.predictive import Mixture

_NO_ROOM = (
    "regimes={0} is also max_regimes, which counts future regimes too, so this forecast allows for no "
    "break. Raise max_regimes, or say future_breaks=False."
)
_OUTDATED = (
    "The data after {0} point to a new regime, with probability {1:.2f}, but this forecast takes the "
    "last fitted regime to have lasted. Fit the model to the newer data."
)
_SUSPECT = 0.25  # the chance of a break that a forecast must not pass over in silence
_FEW = 20  # effective draws of a break


class Outlook(NamedTuple):
    """For each of ``n`` draws, all ``cap`` regimes and the one that the sample ends in."""

    laws: Law  # (n, cap, ...)
    leave: NDArray  # (n, cap)
    current: NDArray  # (n,)


@dataclass(frozen=True, eq=False)
class ChangePointDynamics(Dynamics):
    """From within the sample it holds the origin's regime; from its end, new ones may begin."""

    posterior: ChangePointPosterior
    history: RegimeHistory
    future_breaks: bool = True

    takes_conditions = is_linear = True

    def starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        sample.require_complete("A change-point VAR")
        breaks = self.posterior.break_rows(self.posterior.count)[draws]
        shift = ordinals(sample.index)[0] - ordinals(self.posterior.contents.sample.index)[0]
        for row, start in zip(rows, observed_starts(sample, rows, draws), strict=True):
            yield start._replace(context=(row + shift >= breaks).sum(1))

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        law = taken(self.history.law, (start.draws, start.context))
        return project_linear(law, start.history, regressors, seed, None)._replace(
            broken=np.zeros(len(regressors))
        )

    def forecast(
        self, sample: Sample, draws: NDArray, regressors: NDArray, fixed: NDArray | None, seed: int
    ) -> Projection:
        model, end = self.posterior.sampler.model, self.posterior.contents.sample.index[-1]
        if sample.index[-1] >= end:
            sample.require_complete("A change-point VAR")
            outlook = self._outlook(seed)
            made = through_breaks(sample, outlook, regressors, fixed, model.min_regime_length, seed)
            caveats = list(made.caveats)
            if self.future_breaks and model.regimes == model.max_regimes > 1:
                caveats.append(_NO_ROOM.format(model.regimes))
            if (chance := break_since(sample, end, outlook)) > _SUSPECT:
                caveats.append(_OUTDATED.format(end, chance))
            return made._replace(caveats=tuple(caveats))
        (start,) = self.starts(sample, [len(sample.index) - 1], draws)
        if fixed is None:
            return self.project(start, regressors, seed)
        law = taken(self.history.law, (draws[:, None], start.context[:, None]))
        past = known_lags(start.history, regressors.shape[1])
        paths = under_scenario(past, law, regressors, fixed, seed).paths
        return as_projection(paths, None)._replace(broken=np.zeros(len(regressors)))

    def _outlook(self, seed: int) -> Outlook:
        """Give each number of regimes its share of the draws, to within one, at random places."""
        posterior, sampler, size = (
            self.posterior,
            self.posterior.sampler,
            self.posterior.contents.size,
        )
        rng = np.random.default_rng([seed, REPLICATE_STREAM])
        places = (rng.permutation(size) + rng.random()) / size
        chosen = np.searchsorted(posterior.weights.cumsum().to_numpy()[:-1], places)
        coefficients, roots, leave = (
            np.stack([posterior.auxiliary(count, name) for count in sampler.counts])[
                chosen, np.arange(size)
            ]
            for name in ("coefficients", "roots", "leave")
        )
        law = pooled(laws.law_of(sampler.regimes(coefficients[None], roots[None])))
        return Outlook(law, leave * self.future_breaks, np.array(sampler.counts)[chosen] - 1)


def break_since(sample: Sample, end: object, outlook: Outlook) -> float:
    """Return the chance of a break after ``end``, given the data since, summing over its date."""
    unseen = int((sample.index > end).sum())
    newer = sample.part(slice(max(len(sample.index) - unseen - sample.lags, 0), None))
    if not newer.fitted.any():
        return 0.0
    by_regime, leave, current = outlook
    draws, values = np.arange(len(current)), newer.observed.to_numpy()
    logs = np.zeros((2, len(draws), len(values)))
    for ahead in (0, 1):
        law = taken(by_regime, (draws, np.minimum(current + ahead, leave.shape[1] - 1)))
        errors = values[newer.fitted] - laws.one_step_means(newer, law, values)
        logs[ahead][:, newer.fitted] = laws.log_normal(errors, law.root)
    old, new = logs[..., sample.lags :]
    hazard = leave[draws, current, None]
    stays = old + np.log1p(-hazard)
    with np.errstate(divide="ignore"):
        ends = stays.cumsum(1) - stays + np.log(hazard) + new[:, ::-1].cumsum(1)[:, ::-1]
    return float(expit(logsumexp(ends) - logsumexp(stays.sum(1))))


def sequences_with_a_break(
    rng: np.random.Generator, leave: NDArray, current: NDArray, horizon: int, shortest: int
) -> NDArray:
    """Draw the regimes ``(n, horizon)`` given that the current one ends within the horizon."""
    rows, cap = np.arange(len(leave)), leave.shape[1]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        log_stay = np.log1p(-leave)
        own = log_stay[rows, current]
        start = np.floor(np.log1p(rng.random(len(rows)) * np.expm1(horizon * own)) / own)
        sequence = np.tile(current[:, None], horizon)
        for ahead in range(1, cap):
            sequence += np.arange(horizon) >= start[:, None]  # a start of NaN never comes
            own = log_stay[rows, np.minimum(current + ahead, cap - 1)]
            start = start + shortest + np.floor(rng.exponential(size=len(rows)) / np.abs(own))
    return sequence


def through_breaks(
    sample: Sample,
    outlook: Outlook,
    regressors: NDArray,
    fixed: NDArray | None,
    shortest: int,
    seed: int,
) -> Projection:
    """Simulate each draw twice, without a break and with one, and mix by their exact probabilities.

    Breaks are rare, so leaving them to chance would rest a density's tails on a handful of draws.
    """
    horizon = len(regressors)
    rng = np.random.default_rng([seed, FORECAST_STREAM])
    by_regime, leave, current = outlook
    n = len(current)
    broken = -np.expm1(np.outer(np.log1p(-leave[np.arange(n), current]), np.arange(1, horizon + 1)))
    sequences = [
        np.tile(current[:, None], horizon),
        sequences_with_a_break(rng, leave, current, horizon, shortest),
    ]
    recent = sample.observed.to_numpy()[len(sample.index) - sample.lags :]
    twice = jax.tree.map(lambda array: np.concatenate([array, array]), by_regime)
    history = np.broadcast_to(recent, (2 * n, *recent.shape))
    sequence = np.concatenate(sequences)
    weights = np.concatenate([1 - broken[:, -1], broken[:, -1]]) / n
    sources = np.arange(n) + n * (rng.random(n) < broken[:, -1])
    if fixed is None:
        values, mean, sd = run_paths(regime_law, seed, (twice, sequence), history, regressors)
        return Projection(
            values[sources], Mixture(mean, sd, weights[:, None]), broken=broken.mean(0)
        )

    regimes = np.pad(sequence, ((0, 0), (sample.lags, 0)), "edge")
    law = taken(twice, (np.arange(2 * n)[:, None], regimes))
    past = known_lags(history, regressors.shape[1])
    (values, mean, sd), logs = under_scenario(past, law, regressors, fixed, seed)
    logs = logs - np.log(np.diagonal(law.root[:, sample.lags :], axis1=2, axis2=3)).sum((1, 2))
    caveats: tuple[str, ...] = ()
    if weights[n:].any():
        weights, sources = _given_scenario(rng, weights, logs)
        share = weights[n:].sum()
        if share > 0.05 and share**2 / (weights[n:] ** 2).sum() < min(_FEW, n / 20):
            caveats = (
                "The scenario points to a break, and only a few draws of one fit it. Draw more.",
            )
    begun = weights @ (sequence > np.tile(current, 2)[:, None])
    return Projection(values[sources], Mixture(mean, sd, weights[:, None]), True, begun, caveats)


def _given_scenario(
    rng: np.random.Generator, weights: NDArray, logs: NDArray
) -> tuple[NDArray, NDArray]:
    """Weigh ``n`` paths without a break and ``n`` with one by the scenario's log density, and pick ``n``.

    A new regime is a draw from a prior, which the scenario informs. The current regime's parameters are
    held, as in every model, so those paths share their total as they did before.
    """
    n = len(weights) // 2
    with np.errstate(divide="ignore"):
        updated = softmax(np.log(weights) + logs)
    updated[:n] = weights[:n] / weights[:n].sum() * updated[:n].sum()
    sources, share = np.arange(n), updated[n:].sum()
    if (breaks := rng.random(n) < share).any():
        sources[breaks] = n + rng.choice(n, breaks.sum(), p=updated[n:] / share)
    return updated, sources
