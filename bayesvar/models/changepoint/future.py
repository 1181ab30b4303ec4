"""Paths through regimes that are yet to come, and the chance that one has come already."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logsumexp, softmax

from bayesvar.data.sample import Sample
from bayesvar.forecasting.banded import Stretch
from bayesvar.forecasting.conditioning import Conditioned, condition
from bayesvar.forecasting.scenarios import past_noise, under_scenario
from bayesvar.forecasting.simulation import regime_law, run_paths
from bayesvar.protocols import Projection
from bayesvar.results import laws
from bayesvar.results.draws import FORECAST_STREAM, taken
from bayesvar.results.laws import Law
from bayesvar.results.predictive import Mixture

_FEW = 20  # effective draws of a break

# Draws and regimes, which broadcast together, to their laws. All of a high cap's would fill the memory.
LawAt = Callable[[NDArray, NDArray], Law]


def among(by_regime: Law) -> LawAt:
    """Return what picks from laws ``(n, regime, ...)``."""
    return lambda draws, regimes: taken(by_regime, (draws, regimes))


class Outlook(NamedTuple):
    """For each of ``n`` draws, all ``cap`` regimes and the one that the sample ends in."""

    laws: LawAt
    leave: NDArray  # (n, cap)
    current: NDArray  # (n,)
    young: NDArray | bool = (
        False  # (n,): whether that one is still little more than a draw of its prior
    )


class Past(NamedTuple):
    """The last ``W`` periods, which bear on the future, and each draw's regimes ``(n, W)`` in them."""

    stretch: Stretch
    regimes: NDArray
    order: int  # p

    def lags(self, law_at: LawAt, seed: int) -> NDArray:
        """Return the lags ``(n, p, m)`` at its end, with their unknown cells drawn."""
        past, values = self.stretch, self.stretch.values
        if past.unknown.any():
            law = law_at(np.arange(len(values))[:, None], self.regimes)
            values = condition(past, law, past_noise(seed, past), seed, moments=False).paths.values
        return values[:, len(past.unknown) - self.order :]

    def before(
        self, law_at: LawAt, sequences: NDArray, regressors: NDArray, fixed: NDArray, seed: int
    ) -> Conditioned:
        """Draw a scenario, with its log density, under one or more ``sequences`` of regimes a draw."""
        draws, length = np.arange(len(sequences)) % len(self.regimes), self.regimes.shape[1]
        past = self.stretch._replace(values=self.stretch.values[draws])
        law = law_at(draws[:, None], np.hstack([self.regimes[draws], sequences]))
        paths, logs = under_scenario(past, law, regressors, fixed, seed)
        logs -= np.log(np.diagonal(law.root[:, length:], axis1=2, axis2=3)).sum((1, 2))
        if past.unknown.any():  # what is known of the past is no news
            earlier = taken(law, np.s_[:, :length])
            logs -= condition(past, earlier, 0 * past.values, seed, moments=False).log_density
        return Conditioned(paths, logs)


def break_since(sample: Sample, end: object, outlook: Outlook) -> float:
    """Return the chance of a break after ``end``, given the data since, summing over its date."""
    unseen = int((sample.index > end).sum())
    newer = sample.part(slice(max(len(sample.index) - unseen - sample.lags, 0), None))
    if not newer.fitted.any():
        return 0.0
    law_at, leave, current, _ = outlook
    draws, values = np.arange(len(current)), newer.observed.to_numpy()
    logs = np.zeros((2, len(draws), len(values)))
    # At the cap no regime is left to come. The earlier ones are from the same distribution, so stand in.
    last = leave.shape[1] - 1
    coming = np.where(current < last, current + 1, draws % max(last, 1))
    for ahead, regimes in enumerate([current, coming]):
        law = law_at(draws, regimes)
        errors = values[newer.fitted] - laws.one_step_means(newer, law, values)
        # A period counts by its published cells, and not at all if a lag is missing.
        patterns, pattern_of = np.unique(~np.isnan(errors[0]), axis=0, return_inverse=True)
        for place, seen in enumerate(patterns):
            own, root = pattern_of == place, law.root[:, seen]
            rows = np.flatnonzero(newer.fitted)[own]
            logs[ahead][:, rows] = laws.log_normal(
                errors[:, own][..., seen], np.linalg.cholesky(root @ root.mT)
            )
    old, new = logs[..., sample.lags :]
    hazard = leave[draws, np.where(current < last, current, coming), None]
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
    past: Past,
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
    law_at, leave, current, _ = outlook
    n = len(current)
    broken = -np.expm1(np.outer(np.log1p(-leave[np.arange(n), current]), np.arange(1, horizon + 1)))
    sequences = [
        np.tile(current[:, None], horizon),
        sequences_with_a_break(rng, leave, current, horizon, shortest),
    ]
    sequence, draws = np.concatenate(sequences), np.tile(np.arange(n), 2)
    weights = np.concatenate([1 - broken[:, -1], broken[:, -1]]) / n
    sources = np.arange(n) + n * (rng.random(n) < broken[:, -1])
    if fixed is None:
        # Only the next few regimes are reached. Taking at least four spares a compilation for each number.
        steps, last = sequence - current[draws, None], leave.shape[1] - 1
        near = np.minimum(
            current[draws, None] + np.arange(min(max(steps.max(), 3), last) + 1), last
        )
        given = law_at(draws[:, None], near), steps
        values, mean, sd = run_paths(
            regime_law, seed, given, past.lags(law_at, seed)[draws], regressors
        )
        return Projection(
            values[sources], Mixture(mean, sd, weights[:, None]), broken=broken.mean(0)
        )

    (values, mean, sd), logs = past.before(law_at, sequence, regressors, fixed, seed)
    caveats: tuple[str, ...] = ()
    if weights[n:].any():
        new = np.append(np.broadcast_to(outlook.young, n), np.ones(n, bool))
        weights, sources = _given_scenario(rng, weights, logs, new)
        share = weights[new].sum()
        if share > 0.05 and share**2 / (weights[new] ** 2).sum() < min(_FEW, n / 20):
            caveats = (
                "The scenario points to a break, and only a few draws of one fit it. Draw more.",
            )
    begun = weights @ (sequence > np.tile(current, 2)[:, None])
    return Projection(values[sources], Mixture(mean, sd, weights[:, None]), True, begun, caveats)


def _given_scenario(
    rng: np.random.Generator, weights: NDArray, logs: NDArray, new: NDArray
) -> tuple[NDArray, NDArray]:
    """Weigh ``n`` paths without a break and ``n`` with one by the scenario's log density, and pick ``n``.

    A ``new`` regime is a draw from a prior, which the scenario informs. An established one's parameters
    are held, as in every model, so those paths share their total as they did before.
    """
    n = len(weights) // 2
    with np.errstate(divide="ignore"):
        updated = softmax(np.log(weights) + logs)
    held = weights[~new] / weights[~new].sum()
    updated[~new] = held * updated[~new].sum()
    sources, share = np.arange(n), updated[new].sum()
    if (breaks := rng.random(n) < share).any():
        sources[breaks] = rng.choice(np.flatnonzero(new), breaks.sum(), p=updated[new] / share)
    vacant = new[:n] & ~breaks
    sources[vacant] = rng.choice(np.flatnonzero(~new), vacant.sum(), p=held)
    return updated, sources
