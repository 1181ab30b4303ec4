"""A linear VAR's unknown lags at each origin, given only the data up to it: a particle filter.

A fit's latent path is informed by the whole sample, so a forecast that started from it would know
the answer. Here each of some posterior draws filters the data forward, its parameters held. A slow
series' path is not sampled, since few particles would meet its figures: each carries a Kalman filter.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from bayesvar.data.anchors import anchor_spread
from bayesvar.data.mixed import PLAIN, Slow, longest_reach
from bayesvar.data.sample import Sample
from bayesvar.protocols import Start
from bayesvar.results.classes import class_edges, draw_within
from bayesvar.results.draws import taken
from bayesvar.results.laws import Law

_FILTERS, _PARTICLES = 250, 96


def filtered_starts(
    rng: np.random.Generator,
    sample: Sample,
    rows: Sequence[int],
    draws: NDArray,
    law: Law,
    cuts: NDArray | None,
    degrees: NDArray | None,
    anchor: NDArray,
) -> Iterator[Start]:
    """Yield the start at each of ``rows``; ``anchor (2, m)`` is for cells that have no equation."""
    count = min(_FILTERS, len(draws))
    filters = draws[np.arange(count) * len(draws) // count]
    owner, slot = np.arange(len(draws)) % count, np.arange(len(draws)) // count % _PARTICLES
    law, edges = taken(law, filters), None if cuts is None else class_edges(cuts[filters])
    known, exogenous, seen = (
        sample.numbers().to_numpy(),
        sample.exogenous.to_numpy(),
        sample.observed.shape[1],
    )
    p, m, slow = sample.lags, known.shape[1], sample.slow_columns
    size, offsets = longest_reach(slow, p) * m, np.arange(count)[:, None]
    lags, wide = np.zeros((count, _PARTICLES, size)), anchor_spread(sample, *anchor)
    plain = np.setdiff1d(np.arange(m), list(slow))
    kalman = _Kalman(slow, m, size, count)

    for row, fitted in enumerate(sample.fitted[: rows[-1] + 1]):
        mean, root = np.tile(anchor[0], (count, _PARTICLES, 1)), np.diag(wide[row])[None]
        if fitted:
            level = law.intercept + law.exogenous @ exogenous[row]
            mean, root = level[:, None] + lags[..., : p * m] @ law.slopes.mT, law.root
        scales, log_prior = np.ones(mean.shape[:2]), np.zeros(())
        if fitted and degrees is not None:
            errors = (np.where(np.isin(np.arange(m), plain), known[row], np.nan) - mean)[..., :seen]
            scales, log_prior = _propose_scales(rng, errors, root, degrees[filters, None])
        # What is known comes first, so that the rest is drawn given it and no particle is wasted.
        given = [
            j
            for j in np.flatnonzero(~np.isnan(known[row])).tolist()
            if row >= slow.get(j, PLAIN).reach
        ]
        order = np.array([*given, *(j for j in plain if j not in given)], int)
        draw = partial(
            _complete,
            rng,
            known[row, order],
            None if edges is None or m - 1 not in given else (len(given) - 1, edges),
        )
        lags = np.concatenate([mean, lags], axis=2)
        if slow:
            shared = degrees is None or not fitted
            covariance = (root @ root.mT)[:, None] * (
                1.0 if shared else scales[..., None, None] ** 2
            )
            log_weights = kalman.advance(lags, law.slopes * fitted, covariance, order, draw)
        else:
            factor = np.linalg.cholesky(root[:, order] @ root[:, order].mT)[:, None]
            lags[..., order], log_weights = draw(mean[..., order], factor, scales)
        # Systematic resampling of all filters at once, each within its own unit interval.
        cumulative = offsets + softmax(log_weights + log_prior, axis=1).cumsum(1)
        points = offsets + (rng.random((count, 1)) + rng.permutation(_PARTICLES)) / _PARTICLES
        chosen = np.minimum(
            np.searchsorted(cumulative.ravel(), points), (offsets + 1) * _PARTICLES - 1
        )
        lags = lags[..., :size].reshape(count * _PARTICLES, size)[chosen]
        kalman.resample(chosen)
        if row in rows:
            state = kalman.drawn(rng, lags[owner, slot], owner, slot, anchor[1])
            yield Start(filters[owner], state[:, : p * m].reshape(len(draws), p, m)[:, ::-1])


class _Kalman:
    """The covariance of the slow series' lags, for each filter or each particle, whose means they hold."""

    def __init__(self, slow: Mapping[int, Slow], m: int, size: int, count: int) -> None:
        self._slow, self._m = slow, m
        self._lags = np.flatnonzero(np.isin(np.arange(size) % m, list(slow)))
        self._places = np.r_[:m, m + self._lags]  # among a period and its lags
        self._spread = np.zeros((count, 1, len(self._lags), len(self._lags)))

    def advance(
        self, means: NDArray, slopes: NDArray, covariance: NDArray, order: NDArray, draw: Callable
    ) -> NDArray:
        """Learn of, or draw, a period's cells and figures in some ``order``; return the log weights.

        The ``means`` of that period and its lags are brought up to date in place.
        """
        m, places, size = self._m, self._places, means.shape[2]
        links = np.pad(slopes, ((0, 0), (0, 0), (0, size - slopes.shape[2])))[
            :, None, :, self._lags
        ]
        carry = np.concatenate(
            [
                links,
                np.broadcast_to(np.eye(len(self._lags)), (len(links), 1, *self._spread.shape[2:])),
            ],
            axis=2,
        )
        joint = carry @ self._spread @ carry.mT + np.pad(
            covariance, [(0, 0)] * 2 + [(0, len(self._lags))] * 2
        )
        log_weights, sums = np.zeros(means.shape[:2]), np.zeros((len(order), size))
        for place, j in enumerate(order):
            weights = self._slow.get(j, PLAIN).weights
            sums[place, j : m * len(weights) : m] = weights
        if len(order):
            cross, expected = sums[:, places] @ joint, means[..., places] @ sums[:, places].T
            factor = np.linalg.cholesky(cross @ sums[:, places].T)
            values, log_weights = draw(expected, factor, np.ones(means.shape[:2]))
            gain, errors = np.linalg.solve(factor @ factor.mT, cross), values - expected
            means[..., places] += (
                errors @ gain[:, 0] if gain.shape[1] == 1 else (errors[:, :, None] @ gain)[:, :, 0]
            )
            joint = joint - cross.mT @ gain
        kept = np.searchsorted(places, self._lags)
        self._spread = joint[..., kept[:, None], kept]
        self._spread = (self._spread + self._spread.mT) / 2
        return log_weights

    def resample(self, chosen: NDArray) -> None:
        """Follow the particles."""
        if self._spread.shape[1] > 1:
            self._spread = self._spread.reshape(-1, *self._spread.shape[2:])[chosen]

    def drawn(
        self,
        rng: np.random.Generator,
        means: NDArray,
        owner: NDArray,
        slot: NDArray,
        sizes: NDArray,
    ) -> NDArray:
        """Return some particles' lags, with the slow series' drawn."""
        if len(self._lags):
            # A figure leaves no spread in one direction.
            least = np.diag(1e-10 * sizes[self._lags % self._m] ** 2)
            root = np.linalg.cholesky(self._spread[owner, slot % self._spread.shape[1]] + least)
            means[:, self._lags] += (root @ rng.standard_normal((len(root), len(self._lags), 1)))[
                ..., 0
            ]
        return means


def _propose_scales(
    rng: np.random.Generator, errors: NDArray, root: NDArray, degrees: NDArray
) -> tuple[NDArray, NDArray]:
    """Draw Student-t scales that suit the observed ``errors``, with their log importance weights."""
    (seen,) = np.nonzero(~np.isnan(errors[0, 0]))
    precision = np.linalg.inv(root[:, seen] @ root[:, seen].mT)
    shape = (degrees + len(seen)) / 2
    rate = (degrees + (errors[..., seen] @ precision * errors[..., seen]).sum(2)) / 2
    weights = rng.gamma(shape, 1 / rate)
    log_ratio = (
        (rate - degrees / 2) * weights - len(seen) * np.log(weights) / 2 - shape * np.log(rate)
    )
    return weights**-0.5, log_ratio


def _complete(
    rng: np.random.Generator,
    known: NDArray,
    classed: tuple[int, NDArray] | None,
    mean: NDArray,
    root: NDArray,
    scales: NDArray,
) -> tuple[NDArray, NDArray]:
    """Draw some normals in turn, where not ``known``; return them all, and the log density of the known.

    Of the one that is ``classed``, with its classes' edges, only the class is known.
    """
    values, log_weights = mean, np.zeros(mean.shape[:2])
    for j, value in enumerate(known):
        centre, sd = values[..., j], root[..., j, j] * scales
        if np.isnan(value):
            shock = rng.standard_normal(centre.shape)
        elif classed and j == classed[0]:
            low, high = ((classed[1][:, int(value) + side, None] - centre) / sd for side in (0, 1))
            shock, mass = draw_within(rng, low, high)
            log_weights += mass
        else:
            shock = (value - centre) / sd
            log_weights -= shock**2 / 2 + np.log(sd)
        values = values + (scales * shock)[..., None] * root[..., j]
    return values, log_weights
