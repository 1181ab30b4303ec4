"""The conjugate multivariate regression, from one Cholesky factor of its cross-products.

A row is ``[regressors (k), responses (m)]``. The parameters are held as ``equations``, a
``(k + m, m)`` matrix such that ``rows @ equations`` is independent standard normal noise: equation
``j`` explains response ``j`` by the regressors and the responses before it. With ``unit_first``,
the first response has variance one, which is how a latent variable is identified; the prior is
then the normal-inverse-Wishart conditioned on that variance.

That prior makes the equations independent. So if each has its own weights, and there is a factor for each
along a first axis, equation ``j`` is as it would be were factor ``j`` that of all.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import NDArray

from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.runtime import in_threads
from bayesvar.samplers.steps import linalg
from bayesvar.samplers.steps.gamma import ATTEMPTS, gamma_from
from bayesvar.samplers.steps.noise import standard

_BATCH = 500


def cross_products(rows: Array, weights: Array) -> Array:
    """Return the weighted cross-products of ``rows (n, k + m)``."""
    return rows.T @ (weights[:, None] * rows)


def equation_degrees(degrees_of_freedom: Array, m: int) -> Array:
    """Return the chi-square degrees of freedom ``(..., m)`` of each equation's precision."""
    return jnp.asarray(degrees_of_freedom)[..., None] - m + 1 + jnp.arange(m)


def own_powers(degrees: Array, k: int) -> Array:
    """Return ``(m, k + m)``: those of a factor's diagonal that divide each equation's integral."""
    m = len(degrees)
    return (
        np.tri(m, k + m, k - 1, degrees.dtype)
        + np.eye(m, k + m, k, degrees.dtype) * degrees[:, None]
    )


def log_normaliser(factor: Array, degrees_of_freedom: Array, m: int, unit_first: bool) -> Array:
    """Return the log integral over all parameters of the kernel with this Cholesky factor.

    The posterior's value minus the prior's, less ``n m log(2 pi) / 2``, is the log marginal
    likelihood of ``n`` rows.
    """
    diagonal = jnp.diagonal(factor, axis1=-2, axis2=-1)
    k = diagonal.shape[-1] - m
    logs = jnp.log(diagonal)
    degrees = equation_degrees(degrees_of_freedom, m)
    if factor.ndim == 3:
        constant = gammaln(degrees / 2) + degrees * jnp.log(2.0) / 2
        return constant.sum() - (own_powers(degrees, k) * logs).sum()
    variances = gammaln(degrees / 2) + degrees * (jnp.log(2.0) / 2 - logs[k:])
    if unit_first:
        variances = variances.at[0].set(-(diagonal[k] ** 2) / 2)
    # A column is a regressor in every equation after it.
    uses = np.minimum(np.arange(k + m)[::-1], m)
    return variances.sum() - uses @ logs


def tightness_log_prior(log_tightness: Array, prior: ConjugatePrior, m: int) -> Array:
    """Return the terms of the log posterior that hold the tightness but not the data."""
    standardised = (log_tightness - prior.log_tightness_mean) / prior.log_tightness_sd
    return -m * prior.shrunk * prior.actual(log_tightness) - standardised**2 / 2


def log_kernel(
    log_tightness: Array,
    prior: ConjugatePrior,
    moments: Array,
    count: Array,
    m: int,
    unit_first: bool,
) -> tuple[Array, Array]:
    """Return the log density of the rows and log tightness, less `log_constant`; and the factor."""
    factor = linalg.cholesky(prior.moments(log_tightness) + moments)
    integral = log_normaliser(factor, prior.degrees_of_freedom + count, m, unit_first)
    return integral + tightness_log_prior(log_tightness, prior, m), factor


def log_constant(
    prior: ConjugatePrior, count: Array, m: int, unit_first: bool, sample_tightness: bool
) -> Array:
    """Return what makes `log_kernel` a normalised density."""
    centre = prior.log_tightness_mean
    factor = linalg.cholesky(prior.moments(centre))
    constant = -log_normaliser(factor, prior.degrees_of_freedom, m, unit_first)
    constant -= tightness_log_prior(centre, prior, m) + count * m * jnp.log(2 * jnp.pi) / 2
    return constant - sample_tightness * jnp.log(prior.log_tightness_sd * jnp.sqrt(2 * jnp.pi))


def draw_equations(
    key: Array, factor: Array, degrees_of_freedom: Array, m: int, unit_first: bool
) -> Array:
    """Draw the parameters exactly, given the Cholesky factor of their cross-products."""
    k = factor.shape[-1] - m
    (uniforms,), (normals, tries) = standard(key, [(ATTEMPTS + 1, m)], [(m, k + m), (ATTEMPTS, m)])
    # Drawn in the layout that LAPACK takes, and never scattered into, so that it stays vectorised.
    normals = jnp.triu(normals.T, 1 - k)
    chi = jnp.sqrt(2 * gamma_from(tries, uniforms, equation_degrees(degrees_of_freedom, m) / 2))
    return equations_from(normals + jnp.eye(k + m, m, -k) * chi, factor, unit_first)


def equations_from(noise: Array, factor: Array, unit_first: bool) -> Array:
    """Turn noise that is free of the data into a draw; ``factor.T @ equations`` is the way back."""
    if factor.ndim == 3:
        return linalg.solve(factor, noise.T, transposed=True).T
    if unit_first:
        k = noise.shape[0] - noise.shape[1]
        first = np.zeros(noise.shape, bool)
        first[k, 0] = True
        noise = jnp.where(first, factor[k, k], noise)
    return linalg.solve(factor, noise, transposed=True)


@compiled("count", "m", "unit_first", "sample_tightness")
def draw_from_prior(
    key: Array,
    prior: ConjugatePrior,
    *,
    count: int,
    m: int,
    unit_first: bool,
    sample_tightness: bool,
) -> dict[str, Array]:
    """Draw ``count`` sets of equations, each with its tightness."""

    def draw(key: Array) -> dict[str, Array]:
        tightness_key, key = jax.random.split(key)
        spread = sample_tightness * prior.log_tightness_sd
        log_tightness = prior.log_tightness_mean + spread * jax.random.normal(tightness_key)
        factor = linalg.cholesky(prior.moments(log_tightness))
        equations = draw_equations(key, factor, prior.degrees_of_freedom, m, unit_first)
        return {"equations": equations, "log_tightness": log_tightness}

    return jax.lax.map(draw, jax.random.split(key, count))


def reduced_form(equations: NDArray) -> tuple[NDArray, NDArray]:
    """Return coefficients ``(..., k, m)`` and covariances ``(..., m, m)`` of stored draws."""
    m = equations.shape[-1]
    flat = equations.reshape(-1, *equations.shape[-2:])
    coefficients, covariances = np.empty(flat[:, :-m].shape), np.empty(flat[:, -m:].shape)

    def reduce(first: int) -> None:
        part = slice(first, first + _BATCH)
        root = np.linalg.inv(flat[part, -m:])
        np.matmul(flat[part, :-m], -root, out=coefficients[part])
        np.matmul(root.mT, root, out=covariances[part])

    in_threads(reduce, range(0, len(flat), _BATCH))
    return coefficients.reshape(equations[..., :-m, :].shape), covariances.reshape(
        *equations.shape[:-2], m, m
    )
