"""Events: statements about a path that are true or false, such as two quarters of falling output.

An event is any function that takes an ``xarray.DataArray`` with dims ``chain, draw, time,
variable``, as `Forecast.paths` is, and returns a boolean for each chain and draw. Those made here
also know how many periods they look at.
"""

import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayesvar.data import columns
from bayesvar.data.periods import check_regular
from bayesvar.errors import (
    DataError,
    ModelError,
    listing,
    real_number,
    suggest,
    switch,
    texts,
    whole_number,
)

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
        values = paths.transpose(..., "time", "variable")
        names = [str(name) for name in paths["variable"].to_numpy()]
        return xr.DataArray(self.on(values.to_numpy(), names), dims=values.dims[:-2])

    def on(self, values: NDArray, names: list[str]) -> NDArray:
        """Apply it to plain ``values (..., time, variable)``."""
        if self.variable not in names:
            raise ModelError(
                f"The event's {self.variable!r} is not modelled. {suggest(self.variable, names)}"
            )
        if (needed := self.horizon or self.at_least) > values.shape[-2]:
            raise ModelError(
                f"The event looks {needed} periods ahead; forecast with a horizon of at least that."
            )
        window = values[..., self.first - 1 : self.horizon, names.index(self.variable)]
        hits = window > self.level if self.rising else window < self.level
        if self.consecutive:
            return np.asarray(sliding_window_view(hits, self.at_least, axis=-1).all(-1).any(-1))
        return hits.sum(-1) >= self.at_least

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
    """Give an indicator's class numbers the sign of its latent variable, and leave their sums alone."""
    return classes - 1e-300 * (classes == 0)


def reaches(event: Event, paths: xr.DataArray, name: str) -> int:
    """Return in how many periods of some paths a variable bears on an event."""
    if isinstance(event, _Crossing):
        last = event.horizon or paths.sizes["time"]
        return (event.variable == name) * (last - event.first + 1)
    # A function can only be tried: with the variable on in a period, and off there.
    few, place = paths.isel(draw=slice(200)), paths.indexes["variable"].get_loc(name)

    def given(step: int, value: float) -> NDArray:
        changed = few.copy()
        changed.data[..., step, place] = value
        return outcomes(event, changed)

    return sum(
        bool((given(step, 1.0) != given(step, -1.0)).any()) for step in range(paths.sizes["time"])
    )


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


def share_of(
    event: Event, values: NDArray, names: list[str], paths: Callable[[], xr.DataArray]
) -> float:
    """Return how often an event happens. Only a user's own function needs the slower labelled ``paths``."""
    return float(
        (
            event.on(values, names) if isinstance(event, _Crossing) else outcomes(event, paths())
        ).mean()
    )


def horizon_of(event: Event, horizon: int | None) -> int:
    """Return how many periods to show an event."""
    horizon = getattr(event, "horizon", None) if horizon is None else horizon
    if horizon is None:
        raise ModelError("Say how many periods the event looks at, with horizon=.")
    return whole_number("horizon", horizon, 1)


def realised(
    event: Event,
    data: pd.DataFrame,
    horizon: int | None = None,
    *,
    indicators: Sequence[str] | str | None = None,
) -> pd.Series:
    """Evaluate an event on what happened, from every starting period.

    Parameters
    ----------
    event
        One made here, or a function of paths.
    data
        A dated table.
    horizon
        How many periods the event looks at, if it does not say.
    indicators
        The columns that a model takes as indicators. As in its paths, they are below zero in their
        lowest class and above it in any other. By default they are the one that `occurs` names, and
        any that hold a few repeated values; you are warned where that guess decides the answer.

    Returns
    -------
    pandas.Series
        1 or 0, dated by the first period that the event looks from; NaN if any of them is missing.
    """
    frame, length = columns.dated_frame(data), horizon_of(event, horizon)
    check_regular(frame.index)
    columns.require(frame, texts(indicators), "indicators")
    if isinstance(event, _Crossing):
        columns.require(frame, [event.variable], "event")
        frame = frame[[event.variable]]
    if len(frame) < length:
        raise DataError(f"The event looks at {length} periods, but the data have {len(frame)}.")
    if indicators is not None:
        check_scale(event, texts(indicators))
        return on_table(event, _as_paths(frame, texts(indicators)), length)

    if isinstance(event, _Crossing) and event.level:  # which says nothing of classes
        return on_table(event, frame, length)
    named = isinstance(event, _Crossing) and event.of_indicator
    sure = [name for name, column in frame.items() if named or _is_plainly_indicator(column)]
    likely = [name for name, column in frame.items() if name not in sure and _has_classes(column)]
    found = on_table(event, _as_paths(frame, sure + likely), length)
    if likely and not found.equals(on_table(event, _as_paths(frame, sure), length)):
        warnings.warn(
            f"{listing(map(repr, likely))} was taken for an indicator, which is below zero only in "
            "its lowest class. Name the indicators with indicators=, or give [] if there are none.",
            stacklevel=2,
        )
    return found


def _is_plainly_indicator(column: pd.Series) -> bool:
    return column.dtype == "category" or set(column.dropna()) <= {0, 1}


def _has_classes(column: pd.Series) -> bool:
    return 2 <= column.nunique() <= min(columns.MAX_CLASSES, column.count() / 3)


def _as_paths(frame: pd.DataFrame, indicators: Sequence[str]) -> pd.DataFrame:
    """Return a table with each indicator on the side of zero that its latent variable is on."""
    table = frame.copy()
    for name in frame.columns.intersection(indicators):
        column = frame[name]
        # A short table may hold only one of its classes.
        if column.dtype == "category" and column.cat.ordered:
            places = column.cat.codes
        elif set(column.dropna()) <= {0, 1}:
            places = column
        else:
            places = pd.Series(columns.classify(column)[0], column.index)
        table[name] = signed(places.astype(float).where(column.notna()))
    return table


def on_table(event: Event, frame: pd.DataFrame, length: int) -> pd.Series:
    """Do as `realised` does, for a checked table whose indicators are `signed`."""
    if isinstance(event, _Crossing):
        columns.require(frame, [event.variable], "event")
        frame = frame[[event.variable]]
    windows = sliding_window_view(frame.apply(columns.numbers).to_numpy(), length, axis=0).swapaxes(
        1, 2
    )
    paths = xr.DataArray(
        windows[None], {"variable": list(frame)}, ("chain", "draw", "time", "variable")
    )
    values = np.where(np.isnan(windows).any(axis=(1, 2)), np.nan, outcomes(event, paths))
    return pd.Series(values, frame.index[: len(values)], name="realised")
