"""Events: statements about a path that are true or false, such as two quarters of falling output.

An event is any function that takes an ``xarray.DataArray`` with dims ``chain, draw, time,
variable``, as `Forecast.paths` is, and returns a boolean for each chain and draw. Those made here
also know how many periods they look at.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayesvar.data import columns
from bayesvar.data.periods import check_regular
from bayesvar.errors import DataError, ModelError, real_number, suggest, switch, whole_number

__all__ = ["above", "below", "occurs", "realised"]

Event = Callable[[xr.DataArray], Any]


@dataclass(frozen=True)
class _Crossing:
    variable: str
    level: float
    rising: bool
    at_least: int
    consecutive: bool
    first: int
    horizon: int | None  # None: to the end of the paths
    of_indicator: bool = False

    def __call__(self, paths: xr.DataArray) -> xr.DataArray:
        names = [str(name) for name in paths["variable"].to_numpy()]
        if self.variable not in names:
            raise ModelError(
                f"The event's {self.variable!r} is not modelled. {suggest(self.variable, names)}"
            )
        if (needed := self.horizon or self.at_least) > paths.sizes["time"]:
            raise ModelError(
                f"The event looks {needed} periods ahead; forecast with a horizon of at least that."
            )
        values = paths.transpose(..., "time", "variable")
        window = values.to_numpy()[..., self.first - 1 : self.horizon, names.index(self.variable)]
        hits = window > self.level if self.rising else window < self.level
        if self.consecutive:
            happens = np.any(sliding_window_view(hits, self.at_least, axis=-1).all(-1), axis=-1)
        else:
            happens = hits.sum(-1) >= self.at_least
        return xr.DataArray(happens, dims=values.dims[:-2])

    def __str__(self) -> str:
        often = f" in {self.at_least}{' consecutive' * self.consecutive} periods" * (
            self.at_least > 1
        )
        when = (
            f" in period {self.first}"
            if self.first == self.horizon
            else f" within {self.horizon or 'the horizon'}"
        )
        return f"{self.variable} {'above' if self.rising else 'below'} {self.level:g}{often}{when}"


def _crossing(
    variable: str,
    level: float,
    rising: bool,
    at_least: int,
    consecutive: bool,
    within: int | None,
    at: int | None,
) -> _Crossing:
    if within is not None and at is not None:
        raise ModelError("Give within= or at=, not both.")
    first = 1 if at is None else whole_number("at", at, 1)
    horizon = at if within is None else whole_number("within", within, 1)
    if horizon is not None and whole_number("at_least", at_least, 1) > horizon - first + 1:
        raise ModelError(f"at_least={at_least} is more periods than the event looks at.")
    count = whole_number("at_least", at_least, 1)
    return _Crossing(
        str(variable),
        real_number("level", level),
        rising,
        count,
        switch("consecutive", consecutive),
        first,
        horizon,
    )


def below(
    variable: str,
    level: float = 0.0,
    *,
    at_least: int = 1,
    consecutive: bool = False,
    within: int | None = None,
    at: int | None = None,
) -> Event:
    """Return the event that a variable is below a level.

    Parameters
    ----------
    variable, level
        Which, and below what.
    at_least
        In how many periods.
    consecutive
        Whether those must follow one another.
    within
        Look at this many periods after the origin; by default, the whole forecast.
    at
        Look only at this one, where 1 is the first after the origin.
    """
    return _crossing(variable, level, False, at_least, consecutive, within, at)


def above(
    variable: str,
    level: float = 0.0,
    *,
    at_least: int = 1,
    consecutive: bool = False,
    within: int | None = None,
    at: int | None = None,
) -> Event:
    """Return the event that a variable is above a level; the arguments are those of `below`."""
    return _crossing(variable, level, True, at_least, consecutive, within, at)


def occurs(indicator: str, *, within: int | None = None, at: int | None = None) -> Event:
    """Return the event that an indicator is 1 at any time ``within`` some periods, or ``at`` one.

    For an ordered indicator, it is that of any class above the lowest.
    """
    return replace(_crossing(indicator, 0.0, True, 1, False, within, at), of_indicator=True)


def check_scale(event: Event, indicators: Collection[str]) -> None:
    """Refuse an event that takes a latent variable for its classes, or a variable for an indicator."""
    if not isinstance(event, _Crossing):
        return
    if event.of_indicator and event.variable not in indicators:
        others = suggest(event.variable, indicators) if indicators else "There is none."
        raise ModelError(
            f"occurs needs a model's indicator, which {event.variable!r} is not. {others} For an "
            "ordinary variable, use above or below."
        )
    if event.level and event.variable in indicators:
        raise ModelError(
            f"A path holds the latent variable of {event.variable!r}, so the level {event.level:g} "
            "says nothing of its classes. Use occurs, or a level of 0."
        )


def signed(classes: pd.Series) -> pd.Series:
    """Turn an indicator's class numbers into values with the sign of its latent variable."""
    return classes - 0.5


def outcomes(event: Event, paths: xr.DataArray) -> NDArray:
    """Apply an event, and check that it answered for each path."""
    if not callable(event):
        raise ModelError(
            f"An event is a function of the paths, such as bv.events.below(...); not {event!r}."
        )
    answer, shape = np.asarray(event(paths)), paths.shape[:2]
    if answer.size != np.prod(shape) or not np.isin(answer, (0, 1)).all():
        raise ModelError(
            f"An event must give True or False for each chain and draw, shape {shape}; this one gave "
            f"{answer.dtype} of shape {answer.shape}. Reduce over time, for instance with .any('time')."
        )
    return answer.astype(bool).ravel()


def horizon_of(event: Event, horizon: int | None) -> int:
    """Return how many periods to show an event."""
    horizon = getattr(event, "horizon", None) if horizon is None else horizon
    if horizon is None:
        raise ModelError("Say how many periods the event looks at, with horizon=.")
    return whole_number("horizon", horizon, 1)


def realised(event: Event, data: pd.DataFrame, horizon: int | None = None) -> pd.Series:
    """Evaluate an event on what happened, from every starting period.

    Parameters
    ----------
    event
        One made here, or a function of paths.
    data
        A dated table, with an indicator as 0 and 1.
    horizon
        How many periods the event looks at, if it does not say.

    Returns
    -------
    pandas.Series
        1 or 0, dated by the first period that the event looks from; NaN if any of them is missing.
    """
    frame, length = columns.dated_frame(data), horizon_of(event, horizon)
    check_regular(frame.index)
    if isinstance(event, _Crossing):
        columns.require(frame, [event.variable], "event")
        frame = frame[[event.variable]]
    if len(frame) < length:
        raise DataError(f"The event looks at {length} periods, but the data have {len(frame)}.")
    windows = sliding_window_view(frame.apply(columns.numbers).to_numpy(), length, axis=0).swapaxes(
        1, 2
    )
    paths = xr.DataArray(
        windows[None], {"variable": list(frame)}, ("chain", "draw", "time", "variable")
    )
    values = np.where(np.isnan(windows).any(axis=(1, 2)), np.nan, outcomes(event, paths))
    return pd.Series(values, frame.index[: len(values)], name="realised")
