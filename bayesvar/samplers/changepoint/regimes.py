"""One regime's covariance and residuals."""

import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.changepoint import hyperparameters
from bayesvar.samplers.changepoint.wishart import InverseWishart
from bayesvar.samplers.steps import linalg


def residual_moments(moments: Array, coefficients: Array) -> tuple[Array, Array]:
    """Return the residuals' cross-products with the regressors ``(k, m)`` and with themselves."""
    k = len(coefficients)
    with_rows = moments[:, k:] - moments[:, :k] @ coefficients
    return with_rows[:k], with_rows[k:] - coefficients.T @ with_rows[:k]


def rough_residuals(moments: Array, coefficients: Array, spent: Array) -> tuple[Array, Array]:
    """Return cross-products and a count that suit a covariance with the coefficients integrated out.

    ``coefficients`` are near their conditional mean, and have ``spent`` some degrees of freedom.
    """
    count = moments[0, 0]
    # A few rows can be fitted almost exactly, and then say little of the covariance. A proposal that
    # trusted them would be too narrow, and a chain that reached such a regime would stay in it.
    trust = (count / (count + 2)) ** 2
    return trust * residual_moments(moments, coefficients)[1], trust * jnp.maximum(count - spent, 0)


def covariance_given(squares: Array, counts: Array, position: Array) -> InverseWishart:
    """Return the covariances' distributions, given residuals' cross-products ``(..., m, m)``."""
    m = squares.shape[-1]
    scale, excess = hyperparameters.scale_of(position, m), jnp.exp(position[-3])
    return InverseWishart(linalg.cholesky(scale + squares), excess + m + counts)
