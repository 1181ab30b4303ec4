"""Forecasts through regimes that have not happened yet."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.models import laws, scenarios
from bayesvar.results.forecast import Forecast, Mixture
from bayesvar.samplers.simulation import Law


class Outlook(NamedTuple):
    """For each of ``n`` draws, all ``cap`` regimes and the one that the sample ends in."""

    laws: Law  # (n, cap, ...)
    leave: NDArray  # (n, cap)
    current: NDArray  # (n,)


class ChangePointForecast(Forecast):
    """A `Forecast` that allows for breaks within its horizon."""

    # From an origin within the sample, the regime is held.
    _break_probability: NDArray | float = 0.0

    def break_probability(self) -> pd.Series:
        """Return the probability that a new regime has begun by each period of the forecast."""
        return pd.Series(self._break_probability, self._index, name="break_probability")

    def _probability_columns(self) -> pd.DataFrame:
        return self.break_probability().to_frame("P(break by then)")


def regime_law(parameters: tuple[Law, Array], step: Array, lags: Array, regressors: Array) -> Law:
    """Return the law of the regime that a given sequence has at this step."""
    by_regime, sequence = parameters
    return jax.tree.map(lambda array: array[sequence[step]], by_regime)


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


def forecast(
    sample: Sample,
    outlook: Outlook,
    shape: tuple[int, int],
    horizon: int,
    exogenous: object,
    shortest: int,
    seed: int,
    conditions: object = None,
) -> ChangePointForecast:
    """Simulate each draw twice, without a break and with one, and mix by their exact probabilities.

    Breaks are rare, so leaving them to chance would rest a density's tails on a handful of draws.
    """
    index, regressors = laws.future(sample, horizon, exogenous, 2 * len(outlook.current))
    fixed = scenarios.read_conditions(conditions, sample, index)
    rng = np.random.default_rng([seed, laws.FORECAST_STREAM])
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
    simulated = laws.run_paths(regime_law, seed, (twice, sequence), history, regressors)
    if fixed is not None:
        slopes, root = laws.taken((twice.slopes, twice.root), (np.arange(2 * n)[:, None], sequence))
        simulated = scenarios.condition(simulated, slopes, root, fixed, None, seed)
    values, mean, sd = simulated

    paths = values[np.arange(n) + n * (rng.random(n) < broken[:, -1])]
    mixture = Mixture(mean, sd, np.concatenate([1 - broken[:, -1:], broken[:, -1:]]) / n)
    result = ChangePointForecast(sample, index, paths.reshape(*shape, *paths.shape[1:]), mixture)
    result._fixed = result._fixed if fixed is None else fixed[:2]
    result._break_probability = broken.mean(0)
    return result
