"""Rank-normalised R-hat and effective sample size (Vehtari et al. 2021), for many quantities.

These equal ArviZ's, which a test holds. ArviZ takes the quantities one at a time, and on a latent
path that costs about as much as the sampling, which every fit would pay.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import ndtri

from bayesvar.samplers.runtime import in_threads

MIN_DRAWS = 4  # a chain, below which neither is defined
_BATCH = 16


def rhat_and_ess(draws: NDArray) -> tuple[NDArray, NDArray]:
    """Return R-hat and bulk ESS of ``draws (quantity, chain, draw)``."""
    rhat, ess = np.full((2, len(draws)), np.nan)
    if draws.shape[2] < MIN_DRAWS:
        return rhat, ess

    def judge(start: int) -> None:
        batch = slice(start, start + _BATCH)
        halves = _split(draws[batch])
        bulk = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        rhat[batch], ess[batch] = np.fmax(_rhat(bulk), _rhat(folded)), _ess(bulk)

    in_threads(judge, range(0, len(draws), _BATCH))
    return rhat, ess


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


def _normal_scores(draws: NDArray) -> NDArray:
    flat = np.ascontiguousarray(draws.reshape(len(draws), -1))
    count = flat.shape[1]
    order = (np.argsort(flat, axis=1) + count * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    # Ties share the mean of their first and last rank.
    rises = np.append(True, ordered[1:] != ordered[:-1])
    rises[::count] = True
    (starts,) = np.nonzero(rises)
    lengths = np.diff(starts, append=len(ordered))
    scores = np.empty(flat.size)
    scores[order] = np.repeat(_score_table(count)[2 * (starts % count) + lengths - 1], lengths)
    return scores.reshape(draws.shape)


@lru_cache(4)
def _score_table(count: int) -> NDArray:
    """Return the normal score of every whole and half rank."""
    return ndtri((np.arange(2 * count) / 2 + 1 - 3 / 8) / (count + 1 / 4))


def _rhat(draws: NDArray) -> NDArray:
    length = draws.shape[2]
    within, between = draws.var(axis=2, ddof=1).mean(1), draws.mean(2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / within)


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
