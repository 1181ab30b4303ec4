"""The periods before an origin that a linear VAR must complete in order to forecast from it."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.periods import ordinals
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError, listing
from bayesvar.forecasting.banded import Stretch
from bayesvar.results.draws import pooled
from bayesvar.results.laws import completed

# Labelled periods that are drawn again. A latent variable has long forgotten any earlier ones.
MEMORY = 32
LATENT_ANCHOR_SD = 3.0  # about the spread of a persistent latent variable with unit shocks


def anchors(sample: Sample) -> NDArray:
    """Return ``(2, m)``: a mean and a deviation for the unknown cells that have no equation."""
    spread = sample.numbers()[~sample.excluded].agg(["mean", "std"]).to_numpy(copy=True)
    if sample.indicator:
        spread[:, -1] = 0.0, LATENT_ANCHOR_SD
    return spread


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


def recent_past(
    sample: Sample, fitted: Sample, posterior: xr.Dataset, draws: NDArray, student: bool
) -> tuple[Stretch, NDArray]:
    """Return the last periods of a sample that bear on its future, and the labels to be met there."""
    p, length, m = sample.lags, len(sample.index), len(sample.names)
    labels = sample.indicator.labels.copy() if sample.indicator else np.full(length, -1)
    labels[np.flatnonzero(labels >= 0)[:-MEMORY]] = -1
    first = _first_row(sample, labels, sample is fitted and (student or bool(sample.indicator)))
    latent = np.full((length, m - sample.observed.shape[1]), np.nan)
    known = np.column_stack([sample.observed, latent])[first:]
    middle, spread = anchors(fitted)
    guess = sample.observed.interpolate(limit_direction="both").to_numpy()
    guess = np.column_stack([guess, latent])[first:]
    guess = np.where(np.isnan(guess), middle, guess)
    values, unknown = np.tile(guess, (len(draws), 1, 1)), np.isnan(known)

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
        values[:, :p] = np.where(np.isnan(known[:p]) & ~unknown[:p], lags, values[:, :p])
    if unknown[:p].any() and not first:
        require_history(sample, fitted, "the latent variable" if sample.indicator else "its gaps")
    ruled = sample.fitted[first:] & (np.arange(length - first) >= p)
    regressors = np.nan_to_num(sample.exogenous.to_numpy()[first:])
    return Stretch(values, unknown, regressors, ruled, guess, spread), labels[first:]


def _first_row(sample: Sample, labels: NDArray, brief: bool) -> int:
    """Return where the stretch begins: at ``p`` whole rows, which cut it off from all before them."""
    p, length = sample.lags, len(sample.index)
    latest = length
    if sample.indicator:
        latest = int(np.flatnonzero(labels >= 0).min(initial=max(length - MEMORY, 0)))
    whole = np.append(0, sample.observed.notna().all(axis=1).cumsum())
    starts = np.arange(max(latest - p + 1, 0))
    exact = int(starts[whole[starts + p] - whole[starts] == p].max(initial=0))
    # Where Gibbs steps are needed, the fit's own draws of earlier gaps save going back so far.
    return max(exact, min(latest, length - MEMORY) - p) if brief else exact


def from_the_prior(sample: Sample) -> tuple[str, ...]:
    """Say so, if a forecast's lags hold cells about which the model has nothing to say."""
    adrift = sample.adrift() & (np.arange(len(sample.index)) >= len(sample.index) - sample.lags)
    if not adrift.any():
        return ()
    unknown = [name for name, column in sample.numbers()[adrift].items() if column.hasnans]
    if sample.indicator and sample.indicator.name not in unknown:
        unknown.append(sample.indicator.name)
    words = (
        f"The forecast starts from excluded periods ({listing(sample.index[adrift])}), where only a vague "
        f"prior tells the value of {listing(map(repr, unknown))}. Do not rely on it: forecast from an "
        "earlier origin, or use a model with errors='student' instead of exclude."
    )
    return (words,) * bool(unknown)
