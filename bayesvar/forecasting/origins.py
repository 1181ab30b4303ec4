"""Forecasts from any origin, with the parameters held."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesvar.data.exogenous import exogenous_values
from bayesvar.data.periods import following, matching
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError, ModelError, whole_number
from bayesvar.forecasting.scenarios import read_conditions
from bayesvar.protocols import Parts, Posterior, Start
from bayesvar.results.memory import require_room
from bayesvar.results.predictive import Predictive


def observed_starts(sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
    """Yield the starts of a model that needs only the observed lags."""
    values = sample.observed.to_numpy()
    for row in rows:
        lags = values[row + 1 - sample.lags : row + 1]
        yield Start(draws, np.broadcast_to(lags, (len(draws), *lags.shape)))


def origin_row(sample: Sample, origin: Any) -> int:
    """Return the row of a period from which a forecast can start; by default the last."""
    row = len(sample.index) - 1
    if origin is not None:
        (found,) = np.nonzero(matching(sample.index, [str(origin)], "origin"))
        if not len(found):
            raise DataError(
                f"The origin {origin} is outside the data, {sample.index[0]} to {sample.index[-1]}. "
                "Pass data= that reach it."
            )
        row = int(found[-1])
    if row + 1 < sample.lags:
        raise DataError(
            f"A forecast needs {sample.lags} periods up to its origin, and there are {row + 1}."
        )
    return row


def standing(parts: Parts[Posterior], origin: Any, data: object, exclude: Sequence[str]) -> Sample:
    """Return the data up to a forecast's origin: those that were fitted, or others."""
    whole = fitted = parts.sample
    if data is not None:
        whole = fitted.like(data, exclude)
        if parts.dynamics.remembers and fitted.index[0] < whole.index[0] <= fitted.index[-1] + 1:
            whole = fitted.followed_by(whole)
    row = origin_row(whole, origin)
    return whole if row == len(whole.index) - 1 else whole.through(row)


def forecast(
    parts: Parts[Posterior],
    sample: Sample,
    horizon: int,
    conditions: object,
    exogenous: object,
    seed: int | None,
) -> Predictive:
    """Simulate the periods after a sample, one path for each posterior draw."""
    contents, dynamics = parts.contents, parts.dynamics
    draws = contents.path_draws()
    shape = len(draws), whole_number("horizon", horizon, 1), len(sample.names)
    require_room("The forecast's paths", shape, "Use a shorter horizon or fewer draws.", copies=8)
    index = following(sample.index, horizon)
    regressors = exogenous_values(list(sample.exogenous.columns), index, exogenous)
    if conditions is not None and not dynamics.takes_conditions:
        raise ModelError(
            f"{contents.kind} cannot forecast under conditions, because it is not linear "
            "given its parameters. Use BVAR, QualVAR, ProbVAR or ChangePointVAR."
        )
    fixed = read_conditions(conditions, sample, index)
    values, mixture, joint, broken = dynamics.forecast(
        sample, draws, regressors, fixed, contents.seed(seed)
    )
    paths = values.reshape(contents.settings.chains, -1, *values.shape[1:])
    cells = ((), ()) if fixed is None else fixed[:2]
    return Predictive(dynamics.explained(sample), index, paths, mixture, joint, broken, cells)
