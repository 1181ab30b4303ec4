"""The conjugate prior of a change-point VAR's regimes, with its hyperparameters on a grid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax

from bayesvar.data.design import Design
from bayesvar.priors.conjugate import Minnesota, NormalInverseWishart
from bayesvar.priors.moments import conjugate_prior, samples_tightness

# How alike the regimes' covariances are, and how large: spare degrees of freedom, and which of the
# multiples of the scale. The second point is the BVAR's own prior.
_MULTIPLES = 3.0 ** np.arange(-1, 4)
_SPARE, _MULTIPLE_OF = np.repeat([2.0, 6.0, 18.0], 3), np.array([0, 1, 2, 1, 2, 3, 2, 3, 4])
# A loose prior is harmless for one intercept. But here every break pays for it, and future regimes are
# drawn from it, so the data may choose a tenth of the default for the intercepts and exogenous effects.
_LOOSE, _DETERMINISTIC = (Minnesota().intercept_scale, None), np.array([0.1, 1.0])
_REACH = 2.0  # of the tightness, in deviations of its logarithm


class RegimeGrid(NamedTuple):
    """``L`` priors of the standardised coefficients, by ``J`` equally likely ones of the covariance."""

    mean: NDArray  # (k, m)
    tightness: NDArray  # (L,)
    deterministic: NDArray  # (L,): what multiplies those terms' prior deviations
    log_weights: NDArray  # (L,)
    precisions: NDArray  # (L, k, k)
    scales: NDArray  # (C, m, m)
    scale_of: NDArray  # (J,): a place in those
    degrees: NDArray  # (J,)

    @property
    def centring(self) -> NDArray:
        """The matrix that takes the prior mean out of a row's responses."""
        k, m = self.mean.shape
        return np.block([[np.eye(k), -self.mean], [np.zeros((m, k)), np.eye(m)]])

    def moments(self, tight: NDArray, point: NDArray) -> NDArray:
        """Return the prior at some places of the grid, as cross-products of centred rows."""
        k, m = self.mean.shape
        moments = np.zeros((len(tight), k + m, k + m))
        moments[:, :k, :k], moments[:, k:, k:] = (
            self.precisions[tight],
            self.scales[self.scale_of[point]],
        )
        return moments


def regime_grid(prior: Minnesota | NormalInverseWishart, design: Design) -> RegimeGrid:
    """Return the grid of a prior's description, which for a `NormalInverseWishart` is one point."""
    arrays, k, m = conjugate_prior(prior, design), design.k, design.m
    steps = np.zeros(1)
    if samples_tightness(prior, design.p):
        # More coefficients tell the tightness more sharply, and so need a finer grid.
        steps = np.linspace(-_REACH, _REACH, 1 + 2 * int(np.clip(round(m * design.p**0.5), 2, 12)))
    factors = np.ones(1)
    if isinstance(prior, Minnesota) and (prior.intercept_scale, prior.exogenous_scale) == _LOOSE:
        factors = _DETERMINISTIC
    steps, factors = (axis.ravel() for axis in np.meshgrid(steps, factors))
    tightness = np.exp(arrays.actual(arrays.log_tightness_mean + arrays.log_tightness_sd * steps))
    precisions = arrays.fixed[:k, :k] / factors[:, None, None] ** 2
    precisions += arrays.shrinkage[:k, :k] / tightness[:, None, None] ** 2
    whole = arrays.fixed + arrays.shrinkage
    mean = np.linalg.solve(whole[:k, :k], whole[:k, k:])
    covariances = _MULTIPLES[:, None, None] * np.eye(m), _MULTIPLE_OF, m + _SPARE
    if isinstance(prior, NormalInverseWishart):
        scale = whole[k:, k:] - whole[k:, :k] @ mean
        covariances = scale[None], np.zeros(1, int), np.array([arrays.degrees_of_freedom])
    return RegimeGrid(
        mean, tightness, factors, log_softmax(-(steps**2) / 2), precisions, *covariances
    )
