"""The parts of the hierarchy with no conjugate update: Omega0, v0, alpha0 and beta0.

They move together, by a tuned Hamiltonian Metropolis step with the regimes' covariances and stay
probabilities integrated out. A position is ``[log deviations of Omega0's factor (m), its unit lower
triangle, log v0, log alpha0, log beta0]``.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

from bayesvar.priors.hierarchy import HierarchyPrior
from bayesvar.samplers.changepoint import states
from bayesvar.samplers.changepoint.wishart import InverseWishart, log_diagonal, log_multigamma
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg
from bayesvar.samplers.steps.hamiltonian import trajectory
from bayesvar.samplers.steps.metric import DenseMetric
from bayesvar.samplers.steps.metropolis import acceptance, hamiltonian_record

_DURATION = 1.4  # a longer one overshoots, and then the spread mixes worse than the mean


def factor_of(position: Array, m: int) -> Array:
    """Return the Cholesky factor of Omega0."""
    if m == 1:
        return jnp.exp(position[:1, None])
    places = np.zeros((m, m), int)
    places[np.tril_indices(m, -1)] = m + np.arange(m * (m - 1) // 2)
    return (jnp.tril(position[places], -1) + np.eye(m)) * jnp.exp(position[:m])


def scale_of(position: Array, m: int) -> Array:
    """Return Omega0."""
    factor = factor_of(position, m)
    return factor @ factor.T


def position_of(scale: Tensor, gammas: Tensor) -> Tensor:
    """Return the position of Omega0 and of ``gammas`` (v0, alpha0, beta0), in NumPy or in JAX."""
    xp = scale.__array_namespace__()
    factor = np.linalg.cholesky(scale) if xp is np else linalg.cholesky(scale)
    unit = (factor / xp.diag(factor))[np.tril_indices(len(scale), -1)]
    return xp.concatenate([xp.log(xp.diag(factor)), unit, xp.log(gammas)])


def log_prior(position: Array, prior: HierarchyPrior) -> Array:
    """Return the normalised log prior density of a position."""
    m = len(prior.covariance_scale)
    factor = factor_of(position, m)
    root = (
        1 / factor if m == 1 else solve_triangular(factor, jnp.eye(m), lower=True).T
    )  # differentiable
    of_scale = InverseWishart(linalg.cholesky(prior.covariance_scale), prior.covariance_degrees)
    log_jacobian = m * np.log(2) + 2 * (m - np.arange(m)) @ position[:m]
    logs = position[-3:] - jnp.log(prior.gamma_scales)
    of_gammas = prior.gamma_shapes * logs - jnp.exp(logs) - gammaln(prior.gamma_shapes)
    return of_scale.log_density(root) + log_jacobian + of_gammas.sum()


@jax.custom_jvp
def _log_determinant(matrix: Array) -> Array:
    return 2 * log_diagonal(linalg.cholesky(matrix))


@_log_determinant.defjvp
def _by_inverse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate by the inverse, which is far cheaper than going through the factorisation."""
    factor = linalg.cholesky(primals[0])
    inverse = linalg.inverse(factor)
    return 2 * log_diagonal(factor), jnp.vdot(inverse.T @ inverse, tangents[0])


def update(
    normals: Array,
    uniforms: Array,
    position: Array,
    squares: Array,
    counts: Array,
    transitions: tuple[Array, Array],
    prior: HierarchyPrior,
    metric: DenseMetric,
    step_size: Array,
) -> tuple[Array, dict]:
    """Move, given each regime's residual cross-products; return a record too."""
    m = squares.shape[1]

    def log_density(position: Array) -> Array:
        factor = factor_of(position, m)
        excess, alpha, beta = jnp.exp(position[-3:])
        before, after = excess + m, excess + m + counts
        of_residuals = (
            before * position[:m].sum()
            - after * jax.vmap(_log_determinant)(factor @ factor.T + squares) / 2
            + log_multigamma(after / 2, m)
            - log_multigamma(before / 2, m)
        )
        of_dates = states.log_duration(*transitions, alpha, beta)
        return log_prior(position, prior) + (of_residuals + of_dates).sum()

    given = position, jax.grad(log_density), metric, step_size, _DURATION
    path = trajectory(metric.root @ normals, uniforms[:2], *given)
    old, new = jax.vmap(log_density)(jnp.stack([position, path.end]))
    chance = acceptance(log_ratio := new - old + path.kinetic_gain)
    record = hamiltonian_record(old, normals, log_ratio) | {"acceptance_rate": chance}
    return jnp.where(uniforms[2] < chance, path.end, position), record
