"""The tightness and the weights of imaginary rows, with a VAR's parameters integrated out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesvar.priors.dummies import Dummies, weight_log_prior
from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.steps import linalg, regression
from bayesvar.samplers.steps.slice_sampling import slice_step

_PASSES = 2  # since the tightness and the weights partly stand in for each other


def log_density(
    logs: Array,
    sampled: tuple[bool, ...],
    dummies: Dummies,
    prior: ConjugatePrior,
    moments: Array,
    count: Array,
    m: int,
) -> Array:
    """Return that of the rows and the ``sampled`` ones of the ``logs``: a tightness, then weights."""
    own = dummies.added_to(prior, logs[1:])
    before, degrees = own.moments(logs[0]), own.degrees_of_freedom
    total = regression.log_normaliser(linalg.cholesky(before + moments), degrees + count, m, False)
    total -= (
        regression.log_normaliser(linalg.cholesky(before), degrees, m, False)
        + count * m * np.log(2 * np.pi) / 2
    )
    tightness = jax.scipy.stats.norm.logpdf(
        logs[0], prior.log_tightness_mean, prior.log_tightness_sd
    )
    return total + jnp.append(tightness, weight_log_prior(logs[1:])) @ np.array(sampled, float)


@compiled("sampled", "m")
def log_densities(points: Array, sampled: tuple[bool, ...], given: tuple, m: int) -> Array:
    """Return the `log_density` of each of many points, ``given`` its arrays."""
    dummies, prior, moments, count = given
    return jax.lax.map(
        lambda logs: log_density(logs, sampled, dummies, prior, moments, count, m), points
    )


def update(key: Array, logs: Array, sampled: tuple[bool, ...], *given: Any) -> Array:
    """Move each that is sampled in turn, ``given`` the other arguments of `log_density`."""
    places = jnp.asarray(np.flatnonzero(sampled))

    def move(number: Array, logs: Array) -> Array:
        at = logs.at[places[number % len(places)]]
        own = jax.random.fold_in(key, number)
        return at.set(
            slice_step(own, at.get(), lambda x: log_density(at.set(x), sampled, *given), 4.0)
        )

    return jax.lax.fori_loop(0, _PASSES * len(places), move, logs)
