"""The likelihood given the dates, the covariances and W, with b0 and every coefficient integrated out.

Holding b0 instead would hold the dates, because it has just been fitted to their regimes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.changepoint.regimes import residual_moments
from bayesvar.samplers.changepoint.wishart import log_diagonal
from bayesvar.samplers.steps import linalg


class Integral(NamedTuple):
    """The log likelihood, and one draw of all that was integrated out."""

    log_likelihood: Array
    mean: Array  # (d,): b0
    own: Array  # (cap, b): z


def _over(
    slots: int, moments: Array, roots: Array, unmix: Array, noise: Array, problem: Problem
) -> Integral:
    """Integrate over the first regimes; ``unmix`` is the inverse root of their covariance."""
    spare = len(roots) - slots
    moments, roots, unmix = moments[:slots], roots[:slots], unmix[:slots, :slots]
    prior, common, m = problem.prior, problem.folded[1], roots.shape[1]
    spread = prior.spread_root
    (d, r), b = common.shape, spread.shape[1]
    precisions = roots @ roots.mT
    cross, squares = jax.vmap(residual_moments, (0, None))(moments, prior.mean.reshape(-1, m))
    slopes = (cross @ precisions).reshape(slots, d)
    curvatures = jax.vmap(jnp.kron)(moments[:, :-m, :-m], precisions)
    bent = (curvatures @ spread).mT
    links = (bent @ common).reshape(slots * b, r)
    regimes = (bent @ spread)[:, :, None] * np.eye(slots)[:, None, :, None]
    regimes += (unmix.T @ unmix)[:, None, :, None] * jnp.eye(b)[:, None]
    factor = linalg.cholesky(
        jnp.block(
            [
                [jnp.eye(r) + common.T @ curvatures.sum(0) @ common, links.T],
                [links, regimes.reshape(slots * b, slots * b)],
            ]
        )
    )
    whitened = linalg.solve(factor, jnp.append(slopes.sum(0) @ common, slopes @ spread))
    drawn = linalg.solve(factor, whitened + noise[: len(factor)], transposed=True)
    return Integral(
        moments[:, 0, 0] @ (log_diagonal(roots) - m * np.log(2 * np.pi) / 2)
        + (whitened @ whitened - jnp.vdot(precisions, squares)) / 2
        + b * log_diagonal(unmix)
        - log_diagonal(factor),
        prior.mean + common @ drawn[:r],
        jnp.pad(drawn[r:].reshape(slots, b), ((0, spare), (0, 0))),
    )


def integrate(
    moments: Array, roots: Array, between: Array, count: Array, noise: Array, problem: Problem
) -> Integral:
    """Integrate, where ``count`` regimes have rows; standard normal ``noise`` makes the draw."""
    # Most of b0's prior is one more term that all the regimes' z share, which is taken out again below.
    cap, shared, b = len(roots), problem.folded[0], len(problem.to_units)
    factor = linalg.cholesky(between + shared)
    unmix = linalg.inverse(factor)
    given = moments, roots, unmix, noise, problem._replace(table=None)
    fresh = noise[len(noise) - (cap + 1) * b :].reshape(cap + 1, b)
    if problem.is_small:
        log_likelihood, mean, own = _over(cap, *given)
    else:
        # The cost is cubic in the regimes, so leave out most of those that have no rows.
        sizes = np.unique(np.ceil(cap * np.array([2, 3, 4, 5]) / 5).astype(int))
        branches = [partial(_over, size) for size in sizes.tolist()]
        log_likelihood, mean, own = jax.lax.switch((sizes < count).sum(), branches, *given)
        own = factor @ jnp.where(jnp.arange(cap)[:, None] < count, unmix @ own, fresh[:-1])
    weights = shared * unmix.sum(1) @ unmix
    term = weights @ own + jnp.sqrt(shared * jnp.maximum(1 - weights.sum(), 0.0)) * fresh[-1]
    return Integral(log_likelihood, mean + problem.prior.spread_root @ term, own - term)


def for_each(function: Callable, inputs: Any, problem: Problem) -> Any:
    """Map a function that calls `integrate` over the first axis of its inputs."""
    return jax.vmap(function)(inputs) if problem.is_small else jax.lax.map(function, inputs)
