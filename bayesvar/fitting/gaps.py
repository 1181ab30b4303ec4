"""Missing cells that a model samples: their first guesses, their labels and their means."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.anchors import anchor_spread, anchors, first_guess, tied_rows
from bayesvar.data.design import Design, padded
from bayesvar.data.mixed import springs
from bayesvar.data.sample import Sample
from bayesvar.errors import listing
from bayesvar.fitting.padding import rounded
from bayesvar.results.draws import DRAW_DIMS
from bayesvar.samplers.steps.series import Series

# A ragged end's shape changes from month to month, so the numbers of cells are rounded up to this.
_CELLS = 8


def _gaps(sample: Sample) -> pd.Series:
    """Mark the periods that lack a value of a series which is not slow."""
    return sample.observed.drop(columns=list(sample.slow), errors="ignore").isna().any(axis=1)


def _fill_up(unknown: NDArray, spare: int, first: int) -> None:
    """Mark cells of the spare rows, from the ``first`` column on, as far as they go."""
    rows, columns = np.nonzero(~unknown[-spare:, first:])
    extra = slice(rounded(count := int(unknown.sum()), _CELLS) - count)
    unknown[rows[extra] - spare, columns[extra] + first] = True


def series_of(design: Design, spare: int = 0) -> Series:
    """Return the arrays that the kernels take, with ``spare`` rows that have no weight."""
    sample, (centre, scale) = design.sample, design.scaling[:2]
    middle, spread = anchors(sample)
    guess = (first_guess(sample, middle) - centre) / scale
    precision = ~sample.fitted[:, None] * (scale / anchor_spread(sample, middle, spread)) ** 2
    unknown = padded(np.isnan(design.values), spare)
    if sample.indicator:
        # A ragged end and its latent values would hold each other in place, were they drawn in turn.
        free = (
            _gaps(sample).to_numpy()
            & (sample.indicator.labels < 0)
            & (sample.indicator.name not in sample.slow)
        )
        unknown[:, 0] = padded(free, spare)
    # So that the number of cells, like the number of rows, is the same for many samples.
    slow = {
        j + design.latent: own
        for j, own in sample.slow_columns.items()
        if j < design.m - design.latent
    }
    unknown[:, list(slow)] = True
    if spare and unknown.any():
        _fill_up(unknown, spare, design.latent)
    rows, columns = np.nonzero(unknown)
    band = springs(unknown, tied_rows(sample)[:, design.order], slow, sample.lags)
    return Series(
        values=padded(guess[:, design.order], spare),
        deterministic=padded(design.deterministic, spare),
        weights=padded(design.weights, spare),
        anchor_mean=padded(guess[:, design.order], spare),
        anchor_precision=padded(precision[:, design.order], spare, 1.0),
        missing_periods=rows,
        missing_variables=columns,
        springs=padded(
            band, rounded(width := band.shape[1], _CELLS if spare else 1) - width, axis=1
        ),
    )


def label_cells(design: Design, cells: NDArray, places: NDArray | None = None) -> xr.Dataset:
    """Name the draws ``(chain, draw, cell)`` of standardised cells: by default, of all the missing."""
    sample, scaling = design.sample, design.scaling
    rows, columns = sample.missing if places is None else places
    values = cells[..., : len(rows)] * scaling.scale[columns] + scaling.centre[columns]
    pairs = zip(sample.observed.columns[columns], sample.index[rows], strict=True)
    names = [f"{name} {period}" for name, period in pairs]
    return xr.Dataset({"missing": ((*DRAW_DIMS, "cell"), values)}, {"cell": names})


def imputed(sample: Sample, posterior: xr.Dataset, stacklevel: int) -> pd.DataFrame:
    """Return the observed variables, with missing cells at their posterior means."""
    table = sample.direct
    values = table.to_numpy(copy=True)
    if (adrift := sample.adrift() & table.isna().any(axis=1)).any():
        warnings.warn(
            f"No equation bears on the excluded last periods {listing(table.index[adrift])}, so their "
            "gaps only repeat the latest value, or share out a slow series' figure.",
            stacklevel=stacklevel + 1,
        )
    if "missing" in posterior:
        values[sample.missing] = posterior["missing"].mean(DRAW_DIMS)
    return pd.DataFrame(values, table.index, table.columns)


def pointwise(sample: Sample, logs: NDArray) -> xr.DataArray:
    """Label the fitted periods' log likelihoods, but for those whose row or lags were imputed."""
    gaps = _gaps(sample).rolling(sample.lags + 1).sum()
    whole = gaps.to_numpy()[sample.fitted] == 0
    return xr.DataArray(
        logs[..., whole], {"time": sample.index[sample.fitted][whole]}, (*DRAW_DIMS, "time")
    )
