"""One regime: its likelihood with the coefficients integrated out, and a guess at its covariance.

A covariance is held as ``root``, the upper triangular ``U`` with precision ``U @ U.T``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg
from bayesvar.samplers.steps.regression import draw_equations


class Meta(NamedTuple):
    """The distribution that regimes are drawn from."""

    mean: Tensor  # (d,), b0
    spread_root: Tensor  # (b, b): the root of B0
    scale: Tensor  # (m, m), Omega0
    degrees_of_freedom: Tensor  # v0
    stay_alpha: Tensor
    stay_beta: Tensor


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


def residual_moments(moments: Array, coefficients: Array) -> tuple[Array, Array]:
    """Return the residuals' cross-products with the regressors ``(k, m)`` and with themselves."""
    k = len(coefficients)
    with_rows = moments[:, k:] - moments[:, :k] @ coefficients
    return with_rows[:k], with_rows[k:] - coefficients.T @ with_rows[:k]


def covariance_prior(meta: Meta) -> InverseWishart:
    """Return the distribution of a regime's covariance."""
    return InverseWishart(linalg.cholesky(meta.scale), meta.degrees_of_freedom + len(meta.scale))


def covariance_posterior(squares: Array, count: Array, meta: Meta) -> InverseWishart:
    """Return its conditional given ``count`` residuals with cross-products ``squares``."""
    degrees = meta.degrees_of_freedom + len(meta.scale) + count
    return InverseWishart(linalg.cholesky(meta.scale + squares), degrees)


def ridge_fit(moments: Array, meta: Meta, ridge: Array) -> tuple[Array, Array]:
    """Return a ridge regression's residual cross-products and degrees of freedom.

    Passed to `covariance_posterior`, they approximate it with the coefficients integrated out.
    """
    size = len(ridge)
    cross, squares = residual_moments(moments, meta.mean.reshape(-1, len(meta.scale)))
    cross = cross[:size]
    factor = linalg.cholesky(moments[:size, :size] + ridge)
    solved = linalg.solve(factor, linalg.solve(factor, jnp.hstack([cross, ridge])), transposed=True)
    shift, effective = solved[:, :-size], size - jnp.trace(solved[:, -size:])
    squares -= shift.T @ (cross + ridge @ shift)
    return squares, moments[0, 0] - effective


class Integral(NamedTuple):
    """A regime's deviation from the common coefficients, integrated out."""

    log_likelihood: Array
    factor: Array  # (b, b), of its conditional precision
    whitened: Array  # (b,): its conditional mean is solve(factor.T, whitened)


def integrate(moments: Array, root: Array, meta: Meta) -> Integral:
    """Integrate over the coefficients of the regime with these cross-products."""
    m, size = len(root), len(meta.spread_root) // len(root)
    precision = root @ root.T
    cross, squares = residual_moments(moments, meta.mean.reshape(-1, m))
    prior = meta.spread_root @ meta.spread_root.T
    factor = linalg.cholesky(jnp.kron(moments[:size, :size], precision) + prior)
    whitened = linalg.solve(factor, (cross[:size] @ precision).ravel())
    log_likelihood = (
        moments[0, 0] * (log_diagonal(root) - m * np.log(2 * np.pi) / 2)
        + (whitened @ whitened - jnp.vdot(precision, squares)) / 2
        + log_diagonal(meta.spread_root)
        - log_diagonal(factor)
    )
    return Integral(log_likelihood, factor, whitened)


def refined_fit(moments: Array, meta: Meta, ridge: Array) -> tuple[Array, Array]:
    """Improve on `ridge_fit`, whose penalty ignores how calm the regime is, with a second pass."""
    squares, count = ridge_fit(moments, meta, ridge)
    _, factor, whitened = integrate(
        moments, covariance_posterior(squares, count, meta).typical(), meta
    )
    deviation = linalg.solve(factor, whitened, transposed=True)
    best = meta.mean + jnp.pad(deviation, (0, len(meta.mean) - len(deviation)))
    # A few rows can be fitted almost exactly, and then say little of the covariance. A proposal that
    # trusted them would be too narrow, and a chain that reached such a regime would stay in it.
    trust = (moments[0, 0] / (moments[0, 0] + 2)) ** 2
    return trust * residual_moments(moments, best.reshape(-1, len(squares)))[1], trust * count


def log_joint(moments: Array, root: Array, meta: Meta) -> Array:
    """Return the log density of a regime's rows and its covariance."""
    return integrate(moments, root, meta).log_likelihood + covariance_prior(meta).log_density(root)


def draw_coefficients(
    key: Array, moments: Array, roots: Array, meta: Meta, prior_mean: Array, mean_root: Array
) -> tuple[Array, Array]:
    """Draw the common coefficients ``(d,)`` and all regimes' deviations ``(regimes, b)`` together."""
    mean_key, deviation_key = jax.random.split(key)
    m, b = roots.shape[1], len(meta.spread_root)
    k = len(prior_mean) // m
    _, factors, whitened = jax.vmap(integrate, (0, 0, None))(
        moments, roots, meta._replace(mean=prior_mean)
    )
    mean = prior_mean
    if mean_root.size:
        precisions = roots @ roots.mT
        curvature = jax.vmap(jnp.kron)(moments[:, :k, :k], precisions)
        cross = jax.vmap(residual_moments, (0, None))(moments, prior_mean.reshape(k, m))[0]
        links = linalg.solve(factors, curvature[:, :b]).reshape(-1, k * m)
        slope = (cross @ precisions).sum(0).ravel() - whitened.ravel() @ links
        information = mean_root.T @ (curvature.sum(0) - links.T @ links) @ mean_root
        factor = linalg.cholesky(information + jnp.eye(len(information)))
        noise = jax.random.normal(mean_key, (len(factor),))
        noise += linalg.solve(factor, slope @ mean_root)
        shift = mean_root @ linalg.solve(factor, noise, transposed=True)
        mean, whitened = mean + shift, whitened - (links @ shift).reshape(-1, b)
    noise = whitened + jax.random.normal(deviation_key, whitened.shape)
    return mean, linalg.solve(factors, noise, transposed=True)
