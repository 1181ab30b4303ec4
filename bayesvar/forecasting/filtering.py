"""A linear VAR's unknown lags at each origin, given only the data up to it: a particle filter.

A fit's latent path is informed by the whole sample, so a forecast that started from it would know
the answer. Here each of some posterior draws filters the data forward, its parameters held.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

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
    known, exogenous = sample.numbers().to_numpy(), sample.exogenous.to_numpy()
    p, m = sample.lags, known.shape[1]
    lags, offsets = np.zeros((count, _PARTICLES, p * m)), np.arange(count)[:, None]

    for row, fitted in enumerate(sample.fitted[: rows[-1] + 1]):
        mean, root = np.tile(anchor[0], (count, _PARTICLES, 1)), np.diag(anchor[1])[None]
        if fitted:
            level = law.intercept + law.exogenous @ exogenous[row]
            mean, root = level[:, None] + lags @ law.slopes.mT, law.root
        scales, log_prior = np.ones(mean.shape[:2]), np.zeros(())
        if fitted and degrees is not None:
            errors = (known[row] - mean)[..., : sample.observed.shape[1]]
            scales, log_prior = _propose_scales(rng, errors, root, degrees[filters, None])
        values, log_weights = _complete(rng, mean, root, scales, known[row], edges)
        log_weights += log_prior
        lags = np.concatenate([values, lags], axis=2)[..., : p * m]
        # Systematic resampling of all filters at once, each within its own unit interval.
        cumulative = offsets + softmax(log_weights, axis=1).cumsum(1)
        points = offsets + (rng.random((count, 1)) + rng.permutation(_PARTICLES)) / _PARTICLES
        chosen = np.minimum(
            np.searchsorted(cumulative.ravel(), points), (offsets + 1) * _PARTICLES - 1
        )
        lags = lags.reshape(count * _PARTICLES, p * m)[chosen]
        if row in rows:
            yield Start(filters[owner], lags[owner, slot].reshape(len(draws), p, m)[:, ::-1])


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
    mean: NDArray,
    root: NDArray,
    scales: NDArray,
    known: NDArray,
    edges: NDArray | None,
) -> tuple[NDArray, NDArray]:
    """Draw a period's unknown cells in turn; return all cells and the log density of the known.

    The known come first, so that the others are drawn given them and no particle is wasted.
    """
    order = np.argsort(np.isnan(known), kind="stable")
    if (np.diff(order) < 0).any():
        factor = np.linalg.cholesky(root[:, order] @ root[:, order].mT)
        root = factor[:, np.argsort(order)][..., np.argsort(order)]
    values, log_weights = mean, np.zeros(mean.shape[:2])
    for j, value in zip(order, known[order], strict=True):
        centre, sd = values[..., j], root[:, None, j, j] * scales
        if np.isnan(value):
            shock = rng.standard_normal(centre.shape)
        elif edges is not None and j == len(known) - 1:
            low, high = ((edges[:, int(value) + side, None] - centre) / sd for side in (0, 1))
            shock, mass = draw_within(rng, low, high)
            log_weights += mass
        else:
            shock = (value - centre) / sd
            log_weights -= shock**2 / 2 + np.log(scales)
        values = values + (scales * shock)[..., None] * root[:, None, :, j]
    return values, log_weights
