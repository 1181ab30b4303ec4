"""Rank-normalised R-hat and effective sample size (Vehtari et al. 2021), for many quantities.

These equal ArviZ's, which a test holds. ArviZ takes the quantities one at a time, and on a latent
path that costs about as much as the sampling, which every fit would pay.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import ndtri

from bayesvar.samplers.runtime import in_threads

MIN_DRAWS = 4  # a chain, below which neither is defined
_BATCH = 16
_FORGETTING = 10  # times a chain's memory, after which nothing of its start is left


class Nesting(NamedTuple):
    """Chains that take turns among some groups, each with one start."""

    groups: int
    tuned: float  # how long they ran before their first draw, in draws


def rhat_and_ess(draws: NDArray, nesting: Nesting | None = None) -> tuple[NDArray, NDArray]:
    """Return R-hat and bulk ESS of ``draws (quantity, chain, draw)``.

    With a ``nesting``, R-hat is the nested one for each quantity of which that can be trusted.
    """
    ratio = partial(_nested_rhat, nesting=nesting) if nesting else _rhat
    rhat, ess = np.full((2, len(draws)), np.nan)
    if draws.shape[2] < MIN_DRAWS:
        return rhat, ess

    def judge(start: int) -> None:
        batch = slice(start, start + _BATCH)
        halves = _split(draws[batch])
        bulk, median = _normal_scores(halves)
        folded, _ = _normal_scores(np.abs(halves - median[:, None, None]))
        rhat[batch], ess[batch] = np.fmax(ratio(bulk), ratio(folded)), _ess(bulk)

    in_threads(judge, range(0, len(draws), _BATCH))
    return rhat, ess


def tail_ess(draws: NDArray) -> NDArray:
    """Return the smaller ESS of the 5% and the 95% quantile of ``draws (quantity, chain, draw)``."""
    if draws.shape[2] < MIN_DRAWS:
        return np.full(len(draws), np.nan)

    def judge(start: int) -> NDArray:
        own = draws[start : start + _BATCH]
        below = own <= np.quantile(own, [0.05, 0.95], axis=(1, 2), keepdims=True)
        return np.minimum(*(_ess(_split(side).astype("float32")) for side in below))

    return np.concatenate([[], *in_threads(judge, range(0, len(draws), _BATCH))])


def mean_error(draws: NDArray) -> NDArray:
    """Return the Monte Carlo standard error of the mean of ``draws (quantity, chain, draw)``."""
    if draws.shape[2] < MIN_DRAWS:
        return np.full(len(draws), np.nan)
    batches = np.array_split(draws, -(-len(draws) // _BATCH))
    return draws.std(axis=(1, 2), ddof=1) / np.sqrt(
        np.concatenate([_ess(_split(b)) for b in batches])
    )


def _split(draws: NDArray) -> NDArray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: NDArray) -> tuple[NDArray, NDArray]:
    """Return those of each quantity's ranks, and its median."""
    flat = np.ascontiguousarray(draws.reshape(len(draws), -1))
    count, table = flat.shape[1], _score_table(flat.shape[1])
    order = np.argsort(flat, axis=1)
    order += count * np.arange(len(flat))[:, None]
    ordered, scores = flat.take(order), np.empty(flat.size)
    scores[order] = table[::2]
    # Ties share the mean of their first and last rank.
    tied = np.zeros(flat.shape, bool)
    tied[:, :-1] = ordered[:, 1:] == ordered[:, :-1]
    if len(places := np.flatnonzero(tied)):
        begins = np.diff(places, prepend=-2) > 1
        first, last = places[begins] % count, places[np.roll(begins, -1)] % count + 1
        shared = table[first + last][begins.cumsum() - 1]
        scores[order.take(places)] = scores[order.take(places + 1)] = shared
    return scores.reshape(draws.shape), (ordered[:, count // 2 - 1] + ordered[:, count // 2]) / 2


@lru_cache(4)
def _score_table(count: int) -> NDArray:
    """Return the normal score of every whole and half rank."""
    return ndtri((np.arange(2 * count) / 2 + 1 - 3 / 8) / (count + 1 / 4))


def _rhat(draws: NDArray) -> NDArray:
    length = draws.shape[2]
    within, between = draws.var(axis=2, ddof=1).mean(1), draws.mean(2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / within)


def _nested_rhat(halves: NDArray, nesting: Nesting) -> NDArray:
    """Compare groups of whole chains, each too short to be judged alone (Margossian et al. 2024).

    That misses a bias which all the groups share. So a drift between the halves is added to it; and
    chains that move too slowly to have left their starts behind keep the usual R-hat.
    """
    (first, second), usual, half = np.split(halves, 2, axis=1), _rhat(halves), halves.shape[2]
    chains = np.concatenate([first, second], axis=2)
    means, variances = chains.mean(2), chains.var(axis=2, ddof=1)
    own = [np.s_[:, group :: nesting.groups] for group in range(nesting.groups)]
    between = np.var([means[group].mean(1) for group in own], axis=0, ddof=1)
    between += (first - second).mean((1, 2)) ** 2 / 2
    within = np.mean([means[g].var(axis=1, ddof=1) + variances[g].mean(1) for g in own], axis=0)
    # For an autoregression this is between one and one and a half times its time constant.
    memory = half * (usual**2 - 1) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        nested = np.sqrt(1 + between / within)
    return np.where(nesting.tuned + half >= _FORGETTING * memory, nested, usual)


def _ess(draws: NDArray) -> NDArray:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    _, chains, length = draws.shape
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - draws.mean(2, keepdims=True), size)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), size)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + draws.mean(2).var(axis=1, ddof=1)[:, None]
    rho = 1 - (within - covariance) / np.where(total > 0, total, 1.0)
    rho[:, 0] = 1
    count = max((length - 1) // 2, 1)
    pairs = rho[:, : 2 * count].reshape(len(rho), count, 2).sum(2)
    used = np.minimum(np.cumprod(pairs > 0, axis=1).sum(1), count - 1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < used[:, None])
    rows = np.arange(len(rho))
    last = np.where(pairs[rows, used] >= 0, rho[rows, 2 * used], np.maximum(rho[rows, 2 * used], 0))
    time = np.maximum(2 * kept.sum(1) - 1 + last, 1 / np.log10(chains * length))
    return chains * length / np.where(total[:, 0] > 0, time, 1.0)
