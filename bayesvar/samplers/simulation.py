"""Paths of any model that can give its law of motion one period at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.runtime import Tensor

_BATCH_NUMBERS = 2_000_000  # of state covariances held at once


class Law(NamedTuple):
    """One period's normal distribution of ``m`` variables, given ``p`` lags."""

    intercept: Tensor  # (m,)
    slopes: Tensor  # (m, p * m), lag 1 first
    exogenous: Tensor  # (m, q)
    root: Tensor  # (m, m): the covariance's lower Cholesky factor


class Paths(NamedTuple):
    """Simulated values, with their normal moments given the start and each period's law."""

    values: Tensor  # (..., horizon, m)
    mean: Tensor
    sd: Tensor


# (parameters, the step's number, the lags as one vector, key) -> the law for that step
Transition = Callable[[Any, Array, Array, Array], Law]


def constant_law(law: Law, step: Array, lags: Array, key: Array) -> Law:
    """Return the same law in every period, as a linear VAR does."""
    return law


def _one_path(transition: Transition, exogenous: Array, inputs: tuple[Array, Any, Array]) -> Paths:
    key, parameters, history = inputs
    size = history.size
    noise_key, law_key = jax.random.split(key)

    def advance(carry: tuple[Array, Array, Array], step: Array) -> tuple[tuple, Paths]:
        lags, lag_mean, lag_covariance = carry
        law = transition(parameters, step, lags, jax.random.fold_in(law_key, step))
        noise = jax.random.normal(jax.random.fold_in(noise_key, step), law.intercept.shape)
        level = law.intercept + law.exogenous @ exogenous[step]
        value = level + law.slopes @ lags + law.root @ noise
        mean = level + law.slopes @ lag_mean
        cross = law.slopes @ lag_covariance
        covariance = cross @ law.slopes.T + law.root @ law.root.T
        carry = (
            jnp.concatenate([value, lags])[:size],
            jnp.concatenate([mean, lag_mean])[:size],
            jnp.block([[covariance, cross], [cross.T, lag_covariance]])[:size, :size],
        )
        return carry, Paths(value, mean, jnp.sqrt(jnp.diagonal(covariance)))

    lags = history[::-1].reshape(-1)
    start = (lags, lags, jnp.zeros((size, size)))
    return jax.lax.scan(advance, start, jnp.arange(len(exogenous)))[1]


@partial(jax.jit, static_argnums=0)
def simulate(
    transition: Transition, key: Array, parameters: Any, history: Array, exogenous: Array
) -> Paths:
    """Simulate one path a draw, from ``history (n, p, m)`` through ``exogenous (horizon, q)``."""
    count, p, m = history.shape
    batch = max(1, _BATCH_NUMBERS // ((p + 1) * m) ** 2)
    # Equal batches, the last filled with repeats, so that the path is compiled once.
    batches = -(-count // batch)
    index = jnp.arange(batches * -(-count // batches)).reshape(batches, -1)

    def run(rows: Array) -> Paths:
        keys = jax.vmap(partial(jax.random.fold_in, key))(rows)
        own = jax.tree.map(lambda array: array[rows % count], (parameters, history))
        return jax.vmap(partial(_one_path, transition, exogenous))((keys, *own))

    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], jax.lax.map(run, index))
