"""The inverse-Wishart distribution.

A covariance is held as ``root``, the upper triangular ``U`` with precision ``U @ U.T``.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import NDArray

from bayesvar.samplers.steps import linalg
from bayesvar.samplers.steps.regression import draw_equations


class InverseWishart(NamedTuple):
    """An inverse-Wishart distribution, by the Cholesky factor of its scale."""

    factor: Array
    degrees: Array

    def draw(self, key: Array) -> Array:
        """Draw the root of a covariance."""
        return draw_equations(key, self.factor, self.degrees, len(self.factor), unit_first=False)

    def typical(self) -> Array:
        """Return the root of the mean precision."""
        return linalg.inverse(self.factor).T * self.degrees**0.5

    def log_density(self, root: Array) -> Array:
        """Return the log density of the covariance that has this root."""
        m = len(root)
        return (
            self.degrees * (log_diagonal(self.factor) - m * jnp.log(2.0) / 2)
            - log_multigamma(self.degrees / 2, m)
            + (self.degrees + m + 1) * log_diagonal(root)
            - ((self.factor.T @ root) ** 2).sum() / 2
        )


def log_diagonal(triangle: Array) -> Array:
    """Return the log determinant of triangular matrices."""
    return jnp.log(jnp.diagonal(triangle, axis1=-2, axis2=-1)).sum(-1)


def log_multigamma(value: Array, m: int) -> Array:
    """Return the log of the multivariate gamma function."""
    return gammaln(value[..., None] - np.arange(m) / 2).sum(-1) + m * (m - 1) * np.log(np.pi) / 4


def bartlett(normals: Array, gammas: Array) -> Array:
    """Return the roots of standard Wisharts, from normals and gammas of half the `equation_degrees`."""
    return jnp.triu(normals, 1) + jnp.sqrt(2 * gammas)[..., None] * np.eye(gammas.shape[-1])


def inverted(matrices: Array) -> Array:
    """Invert positive definite matrices."""
    inverse = linalg.inverse(linalg.cholesky(matrices))
    return inverse.mT @ inverse


def covariances(roots: NDArray) -> NDArray:
    """Return the covariances whose precisions have these roots."""
    inverse = np.linalg.inv(roots)
    return inverse.mT @ inverse
