"""Scenarios: reading the future values that a user fixes, and forecasting under them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data import columns
from bayesvar.data.periods import matching
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError, ModelError, suggest
from bayesvar.forecasting.banded import Stretch
from bayesvar.forecasting.conditioning import Classes, Conditioned, condition
from bayesvar.forecasting.simulation import Paths, path_noise
from bayesvar.results.draws import FORECAST_STREAM
from bayesvar.results.laws import Law


def read_conditions(given: Any, sample: Sample, index: pd.Index) -> NDArray | None:
    """Read a dated table, or a mapping from names to values by period or in order.

    The result is ``(horizon, m)``, NaN where a value is free, with an indicator's class as its number.
    """
    if given is None:
        return None
    if isinstance(given, pd.Series):
        given = given.to_frame()
    if not isinstance(given, Mapping | pd.DataFrame):
        raise ModelError(
            "conditions must be a dated DataFrame, or a mapping such as {'rate': [5.0, 4.5]}."
        )
    table = pd.DataFrame(np.nan, index, sample.names)
    for name, path in given.items():
        if str(name) not in sample.names:
            raise DataError(
                f"conditions: there is no variable {name!r}. {suggest(name, sample.names)}"
            )
        column = _dated(str(name), path, index)
        if column.name in sample.observed:
            table[column.name] = columns.numbers(column)
        elif sample.indicator:
            labels = sample.indicator.labels_of(column)
            table[column.name] = np.where(labels < 0, np.nan, labels)
    return table.to_numpy() if table.notna().any(axis=None) else None


def _dated(name: str, path: Any, index: pd.Index) -> pd.Series:
    column = pd.Series(None, index, object, name)
    span = f"the forecast runs from {index[0]} to {index[-1]}"
    if (
        isinstance(path, pd.Series)
        and path.index.equals(pd.RangeIndex(len(path)))
        and index[0] != 0
    ):
        path = path.to_list()
    if not isinstance(path, Mapping | pd.Series):
        several = np.iterable(path) and not isinstance(path, str)
        values = list(path) if several else [path] * len(index)
        if not all(map(pd.api.types.is_scalar, values)):
            raise DataError(
                f"conditions: {name!r} must have one value for each period, in one list."
            )
        if len(values) > len(index):
            raise DataError(
                f"conditions: {name!r} has {len(values)} values, outside the horizon: {span}."
            )
        column.iloc[: len(values)] = values
        return column
    taken: dict[bytes, Any] = {}
    for period, value in path.items():
        if not pd.api.types.is_scalar(value):
            raise DataError(
                f"conditions: {name!r} is {value!r} at {period}, but a condition is one value. For a "
                "range, ask for an event's probability, or try a scenario at each end."
            )
        found = matching(index, [str(period)], "conditions")
        if not (found.any() or pd.isna(value)):
            raise DataError(
                f"conditions: {name!r} is fixed at {period}, outside the horizon: {span}."
            )
        if found.any() and (other := taken.setdefault(found.tobytes(), period)) != period:
            raise DataError(
                f"conditions: {name!r} is fixed at {other} and {period}, which both fall in "
                f"{index[found][0]}. Give one value a period."
            )
        column[found] = value
    return column


def known_lags(history: NDArray, regressors: int) -> Stretch:
    """Return the past of a model whose lags ``(n, p, m)`` are all that matters, and are known."""
    _, p, m = history.shape
    return Stretch(
        history,
        np.zeros((p, m), bool),
        np.zeros((p, regressors)),
        np.zeros(p, bool),
        np.zeros((p, m)),
        np.ones(m),
    )


def under_scenario(
    past: Stretch,
    law: Law,
    regressors: NDArray,
    fixed: NDArray,
    seed: int,
    classes: Classes | None = None,
    degrees: NDArray | None = None,
) -> Conditioned:
    """Draw the ``fixed`` scenario's periods together with whatever is unknown of the ``past``.

    The arguments are those of `condition`, for the past alone but for the law. The free cells get the
    random numbers of a plain forecast, so that the two differ by little but the scenario.
    """
    (n, length, m), horizon = past.values.shape, len(fixed)
    known, future = ~np.isnan(fixed), slice(length, None)
    if classes:
        labels = np.where(known[:, -1], fixed[:, -1], -1).astype(int)
        classes, known[:, -1] = classes._replace(labels=np.append(classes.labels, labels)), False
    guess = np.where(known, fixed, past.values[:, -1:] if length else 0.0)
    path = Stretch(
        np.concatenate([past.values, np.broadcast_to(guess, (n, horizon, m))], axis=1),
        np.vstack([past.unknown, ~known]),
        np.vstack([past.regressors, regressors]),
        np.append(past.ruled, np.ones(horizon, bool)),
        np.vstack([past.anchor_mean, np.zeros((horizon, m))]),
        past.anchor_sd,
    )
    noise = np.concatenate([past_noise(seed, past), path_noise(seed, past.values, horizon)], axis=1)
    paths, log_density = condition(path, law, noise, seed, classes, degrees)
    values, mean, sd = (array[:, future] for array in paths)
    # A fixed cell's deviation is zero, but must be safe to divide by.
    least = 1e-12 * np.linalg.norm(law.root[:, -1:], axis=-1)
    return Conditioned(Paths(values, mean, np.maximum(sd, least)), log_density)


def past_noise(seed: int, past: Stretch) -> NDArray:
    """Draw standard normals for the periods before a forecast."""
    return np.random.default_rng([seed, FORECAST_STREAM, 3]).standard_normal(past.values.shape)
