"""The periods before an origin that a linear VAR must complete in order to forecast from it."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.anchors import anchor_spread, anchors, first_guess, tied_rows
from bayesvar.data.periods import ordinals
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError, listing
from bayesvar.forecasting.banded import Stretch
from bayesvar.results.draws import pooled
from bayesvar.results.laws import completed

# Labelled periods that are drawn again. A latent variable has long forgotten any earlier ones.
MEMORY = 32
_FIGURES = 16  # the same for a slow series


def require_history(sample: Sample, fitted: Sample, what: str) -> None:
    """Refuse other data that cannot tell the state, and that the fitted ones do not lead into."""
    length = len(sample.index)
    if sample.observed.equals(fitted.observed.iloc[:length]):
        return  # an early origin, at which no more was known
    shortest = sample.lags + MEMORY
    if sample.index[0] <= fitted.index[0]:
        shortest = min(shortest, len(fitted.index))
    remedy = (
        f"Give them from {fitted.index[-1] + 1} on."
        if sample.index[0] > fitted.index[-1]
        else f"Give at least {shortest} periods up to the origin, under their own dates."
    )
    if length < shortest:
        raise DataError(
            f"The data, {sample.index[0]} to {sample.index[-1]}, do not follow on from the fitted ones, "
            f"and are too short to tell {what}. {remedy}"
        )
    for name in sample.observed.columns[sample.observed.count() == 0]:
        raise DataError(
            f"data: {name!r} has no value, so nothing tells its level. Give its last ones."
        )


class Window(NamedTuple):
    """The part of a sample that bears on what is asked."""

    first: int  # where its stretch begins
    labelled: int  # the first row whose label is met


def window_of(sample: Sample, since: int, brief: bool = False, memory: int = 0) -> Window:
    """Return the window that tells the rows ``since`` one on, and the future.

    It begins at ``p`` whole rows, which cut it off from all before them. A ``brief`` one leans on the
    fit's own draws of earlier gaps instead. It takes in at least ``memory`` rows before those.
    """
    p, length = sample.lags, len(sample.index)
    latest = labelled = since
    if sample.indicator:
        (known,) = np.nonzero(sample.indicator.labels >= 0)
        latest = labelled = min(since, known[-MEMORY:].min(initial=max(length - MEMORY, 0)))
    slow = [name for name in sample.observed if name in sample.slow]
    for name in slow:  # its rows are never whole, but enough figures cut it off as well
        (seen,) = np.nonzero(sample.observed[name].notna().to_numpy()[: labelled + 1])
        latest = min(latest, seen[-_FIGURES] if len(seen) >= _FIGURES else 0)
    latest = min(latest, max(since - memory, 0))
    whole = np.append(0, sample.observed.drop(columns=slow).notna().all(axis=1).cumsum())
    starts = np.arange(max(latest - p + 1, 0))
    exact = int(starts[whole[starts + p] - whole[starts] == p].max(initial=0))
    return Window(max(exact, min(latest, length - MEMORY) - p) if brief else exact, labelled)


def recent_past(
    sample: Sample, fitted: Sample, posterior: xr.Dataset, draws: NDArray, window: Window
) -> tuple[Stretch, NDArray]:
    """Return a window of a sample, and the labels to be met there."""
    (first, labelled), p, length = window, sample.lags, len(sample.index)
    labels = sample.indicator.labels.copy() if sample.indicator else np.full(length, -1)
    labels[: max(labelled, 0)] = -1
    latent = np.full((length, len(sample.names) - sample.observed.shape[1]), np.nan)
    known, (middle, spread) = np.column_stack([sample.direct, latent])[first:], anchors(fitted)
    guess, tied = first_guess(sample, middle)[first:], tied_rows(sample)[first:]
    values, unknown = np.tile(guess, (len(draws), 1, 1)), np.isnan(known)
    for column, slow in sample.slow_columns.items():
        tied[: slow.reach, column] = False

    # The fit's own draws stand in for what is unknown of the first lags, where they are of these data.
    start = int(ordinals(sample.index)[0] - ordinals(fitted.index)[0]) + first
    if first and unknown[:p].any() and 0 <= start <= len(fitted.index) - p:
        lags = pooled(completed(fitted, posterior, slice(start, start + p)))[draws]
        if sample.indicator and fitted.indicator:
            now, then = sample.indicator.labels[first:][:p], fitted.indicator.labels[start:][:p]
            unknown[:p, -1] = now != then
            labels[first : first + p] = now
        if sample is fitted:
            unknown[:p] = False
        unknown[:p, list(sample.slow_columns)] = True
        values[:, :p] = np.where(np.isnan(known[:p]) & ~unknown[:p], lags, values[:, :p])
    if unknown[:p].any() and not first:
        require_history(sample, fitted, "the latent variable" if sample.indicator else "its gaps")
    ruled = sample.fitted[first:] & (np.arange(length - first) >= p)
    regressors, wide = (
        np.nan_to_num(sample.exogenous.to_numpy()[first:]),
        anchor_spread(sample, middle, spread),
    )
    path = Stretch(
        values, unknown, regressors, ruled, guess, wide[first:], sample.slow_columns, tied
    )
    return path, labels[first:]


def from_the_prior(sample: Sample) -> tuple[str, ...]:
    """Say so, if a forecast's lags hold cells about which the model has nothing to say."""
    adrift = sample.adrift() & (np.arange(len(sample.index)) >= len(sample.index) - sample.lags)
    if not adrift.any():
        return ()
    unknown = [
        name
        for name, column in sample.numbers()[adrift].items()
        if column.hasnans or name in sample.slow
    ]
    if sample.indicator and sample.indicator.name not in unknown:
        unknown.append(sample.indicator.name)
    words = (
        f"The forecast starts from excluded periods ({listing(sample.index[adrift])}), where only a vague "
        f"prior tells the value of {listing(map(repr, unknown))}. Do not rely on it: forecast from an "
        "earlier origin, or use a model with errors='student' instead of exclude."
    )
    return (words,) * bool(unknown)
