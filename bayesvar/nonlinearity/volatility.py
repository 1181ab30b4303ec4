"""Stationary clustering of volatility, which a test for a break in variance must not mistake for one.

Each equation's variance is a function of its squared regressors, times a GARCH(1,1) with a mean of
one. A few hundred residuals say little about the GARCH's persistence, on which the test's critical
value turns, so every replication draws it from its posterior on a grid.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import softmax

_GRID = np.array(
    [(0.0, 0.0)]
    + [
        (alpha, beta)
        for beta in (0.0, 0.3, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95)
        for alpha in (0.03, 0.06, 0.09, 0.14, 0.19, 0.28, 0.45, 0.65)
        if alpha + beta < 0.995
    ]
)
# The log likelihood that a shift in variance must gain before the fit allows for it. A stationary
# GARCH(.15, .75) gains as much in about one sample in a hundred.
_PRICE_OF_A_SHIFT = 6.5
_PRIOR_OF_NO_GARCH = 0.2
_LEANING = 3  # the power of a GARCH's total response to news, in its prior
_BURN_IN = 50


class Clustering(NamedTuple):
    """What the residuals say of each equation's variance."""

    loadings: NDArray  # (terms, m)
    weights: NDArray  # (m, points of the grid)
    shocks: NDArray  # (n, m): the residuals, net of all that moves their variance


def fit_clustering(
    terms: NDArray, errors: NDArray, candidates: list[NDArray], fewest: int
) -> Clustering:
    """Fit ``errors (n, m)``; each equation's loadings on ``terms`` are one of the ``candidates``."""
    found = [
        _one_equation(terms, column, [c[:, j] for c in candidates], fewest)
        for j, column in enumerate(errors.T)
    ]
    loadings, weights, shocks = map(np.array, zip(*found, strict=True))
    return Clustering(loadings.T, weights, shocks.T)


def clustered(rng: np.random.Generator, shocks: NDArray, weights: NDArray) -> NDArray:
    """Turn independent ``shocks (B, n, m)`` of variance one into GARCH errors of variance one."""
    size, n, m = shocks.shape
    points = np.column_stack([rng.choice(len(_GRID), size, p=own) for own in weights])
    alpha, beta = np.moveaxis(_GRID[points], 2, 0)
    squares = np.concatenate([shocks[:, rng.integers(n, size=_BURN_IN)], shocks], axis=1) ** 2
    floor, growth = 1 - alpha - beta, alpha * squares.swapaxes(0, 1) + beta
    variances = np.ones((_BURN_IN + n, size, m))
    for t in range(1, len(variances)):
        variances[t] = floor + growth[t - 1] * variances[t - 1]
    return shocks * np.sqrt(variances[_BURN_IN:].swapaxes(0, 1))


def _one_equation(
    terms: NDArray, errors: NDArray, candidates: list[NDArray], fewest: int
) -> tuple[NDArray, NDArray, NDArray]:
    n, squares, paths = len(errors), errors**2 + 1e-20, []
    for loadings in candidates:
        shape = terms @ loadings
        ratios = squares / shape
        levels = np.full(n, ratios.mean()), _two_levels(ratios, fewest)
        paths.append([shape * level * _garch(ratios / level) for level in levels])
    variances = np.array(paths)  # (candidates, one level or two, grid, n)
    fits = -(np.log(variances) + squares / variances).sum(-1) / 2
    likeliest = variances[np.unravel_index(fits.argmax(), fits.shape)]
    # With fat tails, a normal likelihood overstates the evidence by this factor.
    fits /= max((squares / likeliest).var() / 2, 1.0)
    costs = np.log(n) / 2 * np.array([np.count_nonzero(c[1:]) for c in candidates])
    # Fitted across a real break, a GARCH is nearly integrated and would explain the break away. So
    # the fit may allow for one, at a price; the replications never have it.
    best = fits.max(2) - costs[:, None] - [0, _PRICE_OF_A_SHIFT]
    chosen, shifts = np.unravel_index(best.argmax(), best.shape)
    weights = softmax(fits[chosen, shifts] + _log_prior(0 if shifts else _LEANING))
    shocks = errors / np.sqrt(weights @ variances[chosen, shifts])
    return candidates[chosen], weights, shocks / np.sqrt((shocks**2).mean() + 1e-20)


def _log_prior(leaning: float) -> NDArray:
    """Weigh the grid, leaning towards strong clustering.

    Too little of it costs far more in size than too much gives back, so an even prior over-rejects.
    The power was chosen by simulating the test's size.
    """
    alpha, beta = _GRID[1:].T
    shares = (alpha / (1 - alpha - beta)) ** leaning
    return np.log(np.append(_PRIOR_OF_NO_GARCH, (1 - _PRIOR_OF_NO_GARCH) * shares / shares.sum()))


def _two_levels(squares: NDArray, fewest: int) -> NDArray:
    """Return the likeliest path of a variance that changes once."""
    n = len(squares)
    cuts = np.arange(fewest, n - fewest + 1)
    before = squares.cumsum()[cuts - 1] / cuts
    after = squares[::-1].cumsum()[n - cuts - 1] / (n - cuts)
    best = (cuts * np.log(before) + (n - cuts) * np.log(after)).argmin()
    return np.where(np.arange(n) < cuts[best], before[best], after[best])


def _garch(squares: NDArray) -> NDArray:
    """Return ``(grid, n)``: the conditional variances of squares whose mean is one."""
    alpha, beta = _GRID.T
    distinct, places = np.unique(beta, return_inverse=True)
    news = np.array([scipy.signal.lfilter([0, 1], [1, -b], squares - 1) for b in distinct])
    return 1 + alpha[:, None] * news[places]
