"""Artificial data from parameters that a user writes down."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.exogenous import exogenous_values
from bayesvar.data.periods import as_periods, check_regular
from bayesvar.errors import ModelError, whole_number
from bayesvar.models.base import Model, resolve_seed
from bayesvar.models.laws import law_of, run_paths
from bayesvar.priors.checks import is_covariance
from bayesvar.samplers.simulation import Law, Transition, constant_law

_BURN_IN = 200


def parameter(
    parameters: Mapping[Any, Any], name: str, shape: tuple[int, ...], dims: str
) -> NDArray:
    """Return one parameter, checked."""
    if name not in parameters:
        raise ModelError(f"The parameters lack {name!r}, an array of shape {shape}: ({dims}).")
    array = np.asarray(parameters[name], dtype=float)
    if np.squeeze(array).shape != tuple(size for size in shape if size != 1):
        raise ModelError(f"{name!r} has shape {array.shape}, but must be {shape}: ({dims}).")
    if not np.isfinite(array).all():
        raise ModelError(f"{name!r} must be finite.")
    return array.reshape(shape)


def checked_law(
    model: Model, parameters: Mapping[Any, Any], regimes: int | None = None, lags: int | None = None
) -> Law:
    """Return the law of one draw's parameters, with a leading axis if there are regimes."""
    lead, label = ((), "") if regimes is None else ((regimes,), "regime, ")
    intercept = np.atleast_1d(parameters.get("intercept", 0.0))
    m = intercept.shape[-1] if regimes is None else intercept.size // regimes
    shapes = {
        "intercept": ((m,), "equation"),
        "coefficients": ((model.lags if lags is None else lags, m, m), "lag, equation, variable"),
        "exogenous_coefficients": ((m, len(model._exogenous_columns())), "equation, exogenous"),
        "covariance": ((m, m), "equation, variable"),
    }
    if not model.exogenous:  # a transition variable alone is in no equation
        parameters = {
            "exogenous_coefficients": np.zeros(lead + shapes["exogenous_coefficients"][0]),
            **parameters,
        }
    arrays = {
        name: parameter(parameters, name, lead + shape, label + dims)
        for name, (shape, dims) in shapes.items()
        if all(shape)
    }
    if not all(map(is_covariance, arrays["covariance"].reshape(-1, m, m))):
        raise ModelError("'covariance' must be symmetric and positive definite.")
    return law_of(arrays)


def time_index(periods: int | pd.Index) -> pd.Index:
    """Return the index of a simulation, given as itself or as its length."""
    if isinstance(periods, Integral) or np.ndim(periods) == 0:
        return pd.RangeIndex(whole_number("periods", periods, 1), name="time")
    index = as_periods(pd.Index(periods)).sort_values()
    check_regular(index)
    return index


def variable_names(model: Model, parameters: Mapping[Any, Any], m: int) -> list[str]:
    """Return the names of ``m`` simulated variables, an indicator last."""
    indicator = [name] if (name := getattr(model, "indicator", None)) else []
    coords = getattr(parameters, "coords", {})
    given = map(str, coords["equation"].to_numpy()) if "equation" in coords else model.variables
    default = [f"y{i + 1}" for i in range(m - len(indicator))]
    names = [name for name in given or default if name not in indicator] + indicator
    if len(names) != m:
        raise ModelError(f"The parameters have {m} equations, but the model names {len(names)}.")
    return names


def _resting_point(law: Law, regressors: NDArray) -> NDArray | None:
    """Return the mean to which a law returns, if it is stable."""
    m, size = law.slopes.shape
    companion = np.vstack([law.slopes, np.eye(size)])[:size]
    if size and np.abs(np.linalg.eigvals(companion)).max() >= 1 - 1e-9:
        return None
    total = law.slopes.reshape(m, size // m, m).sum(1)
    return np.linalg.solve(np.eye(m) - total, law.intercept + law.exogenous @ regressors)


def simulate_frame(
    model: Model,
    parameters: Mapping[Any, Any],
    index: pd.Index,
    exogenous: object,
    seed: int | None,
    *,
    first: Law,
    transition: Transition,
    arguments: Any,
) -> pd.DataFrame:
    """Simulate a transition, after a burn-in under the ``first`` law if that is stable."""
    m, p = len(first.intercept), model._memory()
    names = variable_names(model, parameters, m)
    regressors = exogenous_values(list(model._exogenous_columns()), index, exogenous)
    seeds = np.random.SeedSequence(resolve_seed(seed)).generate_state(2).tolist()

    def run(step: Transition, seed: int, given: Any, history: NDArray, inputs: NDArray) -> NDArray:
        single = jax.tree.map(lambda array: np.asarray(array)[None], given)
        return run_paths(step, seed, single, history[None], inputs, linear=False).values[0]

    history = np.zeros((p, m))
    if p and (rest := _resting_point(first, regressors.mean(0))) is not None:
        average = np.tile(regressors.mean(0), (_BURN_IN + p, 1))
        history = run(constant_law, seeds[0], first, history + rest, average)[-p:]
    values = run(transition, seeds[1], arguments, history, regressors)
    if not np.isfinite(values).all():
        raise ModelError("These coefficients are explosive, and the simulation overflows.")
    return pd.DataFrame(
        np.column_stack([values, regressors]), index, [*names, *model._exogenous_columns()]
    )
