"""What the NumPyro models share: named sites, hyperpriors, and a conjugate VAR's parameters.

They are written with the parameters in plain sight, and share with the kernels only the data and the
priors' arrays, so that each is a check on the other.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpy.typing import NDArray
from numpyro import distributions as dist
from numpyro.distributions import constraints

from bayesvar.priors import Flat, Minnesota
from bayesvar.priors.distributions import built
from bayesvar.priors.hyperpriors import TIGHTNESS, Hyperparameter
from bayesvar.priors.kinds import Conjugate
from bayesvar.priors.moments import ConjugatePrior, samples_tightness


def named(arrays: dict[str, Any]) -> dict[str, Array]:
    """Record some quantities under their names."""
    return {name: numpyro.deterministic(name, jnp.asarray(own)) for name, own in arrays.items()}


def free(name: str, shape: tuple[int, ...], support: Any = constraints.real) -> Any:
    """Return unknowns whose density is given elsewhere; if there are none, they have no site."""
    if not np.prod(shape):
        return jnp.zeros(shape)
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def hyperparameter(
    what: Hyperparameter, given: str | None, default: Any, shape: tuple[int, ...] = ()
) -> Any:
    """Sample one from a user's prior, within the bounds that a kernel keeps to, or from the default."""
    if given is None:
        return numpyro.sample(what.name, default.expand(shape).to_event())
    low, high = what.bounds(own := built(given))
    # A wide interval's logistic would start every chain far out, so its upper end is a wall instead.
    wide = high >= what.excess[1]
    value = free(
        what.name, shape, constraints.greater_than(low) if wide else constraints.interval(low, high)
    )
    numpyro.factor(
        f"{what.name}_prior", jnp.where(value <= high, own.log_prob(value), -jnp.inf).sum()
    )
    return value


def tightness_site(
    description: Conjugate, prior: ConjugatePrior, lags: int, shape: tuple[int, ...] = ()
) -> tuple[Any, dict[str, Any]]:
    """Return the tightness; and that under its name, if it is sampled."""
    if not (isinstance(description, Minnesota) and samples_tightness(description, lags)):
        return np.full(shape, np.exp(prior.log_tightness_mean)), {}
    default = dist.LogNormal(prior.log_tightness_mean, prior.log_tightness_sd)
    value = hyperparameter(TIGHTNESS, description.tightness, default, shape)
    return value, {"tightness": value}


class Regression(NamedTuple):
    """A standardised VAR's parameters."""

    coefficients: Array  # (k, m)
    root: Array  # (m, m): upper triangular, and times its transpose the shocks' precision

    @property
    def equations(self) -> Array:
        """What a row ``[regressors, responses]`` is multiplied by to give its independent shocks."""
        return jnp.vstack([-self.coefficients @ self.root, self.root])

    @property
    def covariance(self) -> Array:
        """That of the shocks."""
        return jnp.linalg.inv(self.root @ self.root.T)

    def responses(self, rows: Any, spreads: Any = 1.0) -> Any:
        """Return the distribution of each response of some rows, given all that is before it."""
        m, own = len(self.root), jnp.diag(self.root)
        return dist.Normal(rows[:, -m:] - rows @ self.equations / own, spreads / own).to_event(1)


def regression_sites(
    suffix: str,
    description: Conjugate,
    prior: ConjugatePrior,
    tightness: Any,
    rows: NDArray,
    m: int,
    unit_first: bool = False,
) -> Regression:
    """Sample a normal-inverse-Wishart; with ``unit_first``, given that the first variance is one.

    The coefficients are sampled about their regression on these ``rows``, in units of its errors. That
    changes no density, but spares NUTS the regressors' correlations.
    """
    central = prior.fixed + np.exp(-2 * prior.log_tightness_mean) * prior.shrinkage
    k, flat = len(central) - m, isinstance(description, Flat)
    guess = np.linalg.cholesky((central + rows.T @ rows)[:k, :k])
    centre = np.linalg.solve(guess @ guess.T, (central + rows.T @ rows)[:k, k:])
    degrees = (prior.degrees_of_freedom - m + 1 + np.arange(m))[int(unit_first) :]
    above, unwhiten = np.triu_indices(m, 1), np.linalg.inv(guess).T
    if flat:
        scale, links = np.eye(m), free(f"shock_links{suffix}", (len(above[0]),))
        squares = free(f"shock_precisions{suffix}", degrees.shape, constraints.positive)
        numpyro.factor(f"jeffreys{suffix}", (degrees / 2 - 1) @ jnp.log(squares))
    else:  # Bartlett's decomposition
        scale = np.linalg.cholesky(central)[k:, k:]
        links = _some(f"shock_links{suffix}", dist.Normal(np.zeros(len(above[0]))))
        squares = _some(f"shock_precisions{suffix}", dist.Chi2(degrees))
    diagonal = jnp.concatenate([scale[0, : int(unit_first)], jnp.sqrt(squares)])
    root = jnp.matmul(np.linalg.inv(scale).T, jnp.diag(diagonal).at[above].set(links))
    if flat:
        departures = free(f"departures{suffix}", (m, k))
    else:
        mean = guess.T @ (np.linalg.solve(central[:k, :k], central[:k, k:]) - centre) @ root
        fixed, shrunk = (
            unwhiten.T @ own[:k, :k] @ unwhiten for own in (prior.fixed, prior.shrinkage)
        )
        normal = dist.MultivariateNormal(
            mean.T, precision_matrix=fixed + shrunk / tightness**2, validate_args=False
        )
        departures = numpyro.sample(f"departures{suffix}", normal.to_event(1))
    return Regression(centre + unwhiten @ departures.T @ jnp.linalg.inv(root), root)


def _some(name: str, distribution: Any) -> Any:
    return (
        numpyro.sample(name, distribution.to_event(1))
        if distribution.batch_shape[0]
        else jnp.zeros(0)
    )
