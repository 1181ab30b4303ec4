"""Conditional forecasts of linear models: some future values fixed, over the whole horizon at once.

Each unconditional path is shifted by the regression of all its cells on the fixed ones, which turns
it into an exact draw from the conditional distribution under the same parameters.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data import columns
from bayesvar.data.periods import matching
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError, ModelError, suggest
from bayesvar.forecasting.simulation import Paths
from bayesvar.protocols import Conditions
from bayesvar.results.classes import class_edges, draw_within

_CHUNK_NUMBERS = 5_000_000
_SWEEPS = 150  # of Gibbs sampling, over the latent values whose class is fixed


def read_conditions(given: Any, sample: Sample, index: pd.Index) -> Conditions | None:
    """Read a dated table, or a mapping from names to values by period or in order."""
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
    variables, steps = np.nonzero(table.notna().to_numpy().T)
    observed = int((variables < sample.observed.shape[1]).sum())
    return (
        Conditions(steps, variables, table.to_numpy()[steps, variables], observed)
        if len(steps)
        else None
    )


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


def _covariances(slopes: NDArray, root: NDArray, conditions: Conditions) -> NDArray:
    """Return ``(n, horizon, m, c)``: each cell's covariance with each fixed one, under laws by step."""
    n, horizon, m, size = slopes.shape
    count, p = len(conditions.steps), size // m
    # Time runs backwards along axis 1, so that a slice is a vector of lags.
    effects = np.zeros((n, horizon + p, m, count))
    effects[:, horizon - 1 - conditions.steps, conditions.variables, np.arange(count)] = 1.0
    for place, step in enumerate(reversed(range(horizon))):
        effects[:, place + 1 : place + 1 + p] += (slopes[:, step].mT @ effects[:, place]).reshape(
            n, p, m, count
        )
    spread = np.zeros_like(effects)
    for place, step in zip(reversed(range(horizon)), range(horizon), strict=True):
        lags = spread[:, place + 1 : place + 1 + p].reshape(n, size, count)
        spread[:, place] = (
            root[:, step] @ (root[:, step].mT @ effects[:, place]) + slopes[:, step] @ lags
        )
    return spread[:, :horizon][:, ::-1]


def _targets(
    rng: np.random.Generator, mean: NDArray, precision: NDArray, conditions: Conditions, cuts: Any
) -> NDArray:
    """Return the values ``(n, c)`` of the fixed cells, drawing latent ones within their classes."""
    targets = np.tile(conditions.values, (len(mean), 1))
    latent = range(conditions.observed, len(conditions.values))
    targets[:, latent] = mean[:, latent]
    for _ in range(_SWEEPS if len(latent) > 1 else 1):
        for j in latent:
            sd = precision[:, j, j] ** -0.5
            centre = targets[:, j] - sd**2 * (precision[:, j] * (targets - mean)).sum(1)
            low, high = (class_edges(cuts)[:, int(conditions.values[j]) + side] for side in (0, 1))
            targets[:, j] = (
                centre + sd * draw_within(rng, (low - centre) / sd, (high - centre) / sd)[0]
            )
    return targets


def condition(
    paths: Paths,
    slopes: NDArray,
    root: NDArray,
    conditions: Conditions,
    cuts: NDArray | None,
    seed: int,
) -> Paths:
    """Condition paths whose laws had these ``slopes`` and ``root``, each ``(n, horizon, m, ...)``."""
    rng = np.random.default_rng([seed, len(conditions.steps)])
    values, mean, sd = (a.copy() for a in paths)
    cells = slice(None), conditions.steps, conditions.variables
    size = max(
        1,
        _CHUNK_NUMBERS
        // ((slopes[0].size // slopes.shape[2] + values[0].size) * len(conditions.steps)),
    )
    for part in (slice(first, first + size) for first in range(0, len(values), size)):
        covariances = _covariances(slopes[part], root[part], conditions)
        units = sd[part][cells][:, None] * sd[part][cells][..., None]
        precision = (
            np.linalg.inv(covariances[cells] / units + 1e-13 * np.eye(len(conditions.steps)))
            / units
        )
        targets = _targets(
            rng, mean[part][cells], precision, conditions, None if cuts is None else cuts[part]
        )
        gains = covariances @ precision[:, None]
        for array in (values[part], mean[part]):
            array += (gains @ (targets - array[cells])[:, None, :, None])[..., 0]
            array[cells] = targets
        sd[part] = np.sqrt(
            np.maximum(sd[part] ** 2 - (gains * covariances).sum(-1), (1e-9 * sd[part]) ** 2)
        )
    sd[cells] = 1e-12 * paths.sd[cells]  # zero, but safe to divide by
    return Paths(values, mean, sd)
