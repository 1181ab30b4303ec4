"""Paths of any model that can give its law of motion one period at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.results.draws import FORECAST_STREAM
from bayesvar.results.laws import Law
from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.runtime import Tensor, double_precision

_BATCH_NUMBERS = 2_000_000  # of state covariances held at once


class Paths(NamedTuple):
    """Simulated values, with the moments of the normal distributions that they were drawn from."""

    values: Tensor  # (..., horizon, m)
    mean: Tensor
    sd: Tensor


# (parameters, the step's number, the lags as one vector, the exogenous values) -> that step's law
Transition = Callable[[Any, Array, Array, Array], Law]


def constant_law(law: Law, step: Array, lags: Array, regressors: Array) -> Law:
    """Return the same law in every period, as a linear VAR does."""
    return law


def _one_path(transition: Transition, linear: bool, exogenous: Array, inputs: tuple) -> Paths:
    noise, parameters, history = inputs
    size = history.size

    def advance(carry: tuple[Array, tuple], step: Array) -> tuple[tuple, Paths]:
        lags, moments = carry
        law = transition(parameters, step, lags, exogenous[step])
        level = law.intercept + law.exogenous @ exogenous[step]
        mean, variance = level + law.slopes @ lags, (law.root**2).sum(1)
        value = mean + law.root @ noise[step]
        if linear:
            lag_mean, lag_covariance = moments
            mean, cross = level + law.slopes @ lag_mean, law.slopes @ lag_covariance
            covariance = cross @ law.slopes.T + law.root @ law.root.T
            joint = jnp.block([[covariance, cross], [cross.T, lag_covariance]])
            moments = jnp.concatenate([mean, lag_mean])[:size], joint[:size, :size]
            variance = jnp.diagonal(covariance)
        return (jnp.concatenate([value, lags])[:size], moments), Paths(
            value, mean, jnp.sqrt(variance)
        )

    lags = history[::-1].reshape(-1)
    start = lags, (lags, jnp.zeros((size, size))) if linear else ()
    return jax.lax.scan(advance, start, jnp.arange(len(exogenous)))[1]


@compiled("transition", "linear")
def simulate(
    transition: Transition,
    linear: bool,
    noise: Array,
    parameters: Any,
    history: Array,
    exogenous: Array,
) -> Paths:
    """Simulate one path a draw, from ``history (n, p, m)`` through ``exogenous (horizon, q)``.

    ``noise (n, horizon, m)`` is standard normal.

    If the laws do not depend on the path, the model is ``linear`` and the moments are exact given
    the start. Otherwise each is given the path up to the period before.
    """
    count, p, m = history.shape
    batch = max(1, _BATCH_NUMBERS // ((p + 1) * m) ** 2)
    # Equal batches, the last filled with repeats, so that the path is compiled once.
    batches = -(-count // batch)
    index = jnp.arange(batches * -(-count // batches)).reshape(batches, -1)

    def run(rows: Array) -> Paths:
        own = jax.tree.map(lambda array: array[rows % count], (noise, parameters, history))
        return jax.vmap(partial(_one_path, transition, linear, exogenous))(own)

    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], jax.lax.map(run, index))


def path_noise(seed: int, history: NDArray, horizon: int) -> NDArray:
    """Draw ``(n, horizon, m)`` period by period, so that a longer horizon continues the same paths."""
    shape = horizon, len(history), history.shape[2]
    return np.random.default_rng([seed, FORECAST_STREAM, 2]).standard_normal(shape).swapaxes(0, 1)


def run_paths(
    transition: Transition,
    seed: int,
    parameters: Any,
    history: NDArray,
    exogenous: NDArray,
    linear: bool = True,
) -> Paths:
    """Simulate one path for each row of ``parameters`` and ``history (n, p, m)``."""
    noise = path_noise(seed, history, len(exogenous))
    with double_precision():
        return jax.tree.map(
            np.asarray, simulate(transition, linear, noise, parameters, history, exogenous)
        )


def regime_law(parameters: tuple[Law, Array], step: Array, lags: Array, regressors: Array) -> Law:
    """Return the law of the regime that a given sequence has at this step."""
    by_regime, sequence = parameters
    return jax.tree.map(lambda array: array[sequence[step]], by_regime)
