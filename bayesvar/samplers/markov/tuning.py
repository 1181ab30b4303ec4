"""What a window of a Markov-switching VAR's draws says about the next."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from bayesvar.samplers.markov.moves import PLACES, Chart, guesses
from bayesvar.samplers.sweeps import Records

# A sweep has as many rounds as should bring the slowest coordinate's autocorrelation down to this.
_AUTOCORRELATION, _MOST_ROUNDS = 0.5, 8
_LAG = 8


def chart_of(points: NDArray, guessing: bool) -> Chart:
    """Fit it to ``(chain, draw, d)``. The places are the means of equal stretches of the chains."""
    size = points.shape[2]
    every = np.resize(
        np.concatenate(points[:PLACES]), (max(points[:PLACES, :, 0].size, PLACES), size)
    )
    places = np.array([stretch.mean(0) for stretch in np.array_split(every, PLACES)])
    units, guessed = every.std(0) + 1e-9, guesses(size)[1]
    late = np.concatenate(points[:, points.shape[1] // 4 :])  # a new start is forgotten by then
    centre = late.mean(0)
    apart = ((late - centre) / units)[:, :guessed]
    shrunk = (apart.T @ apart + np.eye(guessed)) / len(late)
    colour = np.linalg.cholesky(shrunk).T * units[:guessed]
    return Chart(places, units, centre, colour, np.linalg.inv(colour), np.array(guessing))


def rounds_for(points: NDArray, rounds: NDArray) -> NDArray:
    """Return how many rounds a sweep needs, given ``(chain, draw, d)`` that were made with so many."""
    if points.shape[1] <= PLACES:
        return rounds
    spread = points.var((0, 1)) + 1e-300

    def slowest(lag: int) -> float:
        return 1 - (((points[:, lag:] - points[:, :-lag]) ** 2).mean((0, 1)) / 2 / spread).min()

    # Quick moves within a mode can hide slow ones between modes, which show at a longer lag.
    lasting = max(slowest(_LAG) - 3 / np.sqrt(points[..., 0].size), 0) ** (1 / _LAG)
    worst = np.clip(max(slowest(1), lasting), 0.01, 0.99)
    return np.array(min(math.ceil(rounds * np.log(_AUTOCORRELATION) / np.log(worst)), _MOST_ROUNDS))


def shares_of(regimes: NDArray, count: int) -> NDArray:
    """Return ``(..., row, count)``: how often draws ``(..., draw, row)`` are in each regime."""
    return np.stack([(regimes == regime).mean(-2) for regime in range(count)], axis=-1)


def common_orders(regimes: NDArray, count: int) -> NDArray:
    """Return ``(chain, count)``: the order of each chain's regimes that best matches the first's."""
    shares = shares_of(regimes, count)
    return np.array([linear_sum_assignment(-shares[0].T @ own)[1] for own in shares])


def most_alike(records: Records) -> list[int]:
    """Return the half of the chains whose log densities are nearest another's."""
    heights, found = records["height"], []
    levels = pd.Series(heights[:, heights.shape[1] // 2 :].mean(1)).sort_values()
    for _ in range(len(levels) // 2):
        found.append(int(levels.diff(-1).abs().idxmin()))
        levels = levels.drop(found[-1])
    return found
