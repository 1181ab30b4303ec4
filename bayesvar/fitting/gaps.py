"""Missing cells that a model samples: their first guesses, their labels and their means."""

import warnings

import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.design import Design, padded
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError, listing
from bayesvar.forecasting.past import LATENT_ANCHOR_SD
from bayesvar.results.draws import DRAW_DIMS
from bayesvar.samplers.steps.series import Series

_MAX_MISSING = 2000  # they are drawn together, at a cost that is cubic in their number


def series_of(design: Design, spare: int = 0) -> Series:
    """Return the arrays that the kernels take, with ``spare`` rows that have no weight."""
    sample = design.sample
    rows, columns = sample.missing
    if len(rows) > _MAX_MISSING:
        worst = sample.observed.isna().sum()
        raise DataError(
            f"{len(rows):,} cells are missing, {worst.max():,} of them in {worst.idxmax()!r}, and at "
            f"most {_MAX_MISSING:,} can be sampled. Shorten the sample or leave that column out."
        )
    table = pd.DataFrame(design.values)
    guess = table.interpolate(limit_direction="both").fillna(0.0).to_numpy()
    spread = table[~sample.excluded].std().fillna(LATENT_ANCHOR_SD).to_numpy()
    return Series(
        values=padded(guess, spare),
        deterministic=padded(design.deterministic, spare),
        weights=padded(design.weights, spare),
        anchor_mean=padded(guess, spare),
        anchor_precision=padded(~sample.fitted[:, None] / spread**2, spare, 1.0),
        missing_periods=rows,
        missing_variables=columns + design.latent,
    )


def label_cells(design: Design, cells: NDArray) -> xr.Dataset:
    """Name the draws ``(chain, draw, cell)`` of standardised cells, in the data's units."""
    sample, scaling = design.sample, design.scaling
    rows, columns = sample.missing
    values = cells * scaling.scale[columns] + scaling.centre[columns]
    places = zip(sample.observed.columns[columns], sample.index[rows], strict=True)
    names = [f"{name} {period}" for name, period in places]
    return xr.Dataset({"missing": ((*DRAW_DIMS, "cell"), values)}, {"cell": names})


def imputed(sample: Sample, posterior: xr.Dataset, stacklevel: int) -> pd.DataFrame:
    """Return the observed variables, with missing cells at their posterior means."""
    table = sample.observed
    values = table.to_numpy(copy=True)
    if (adrift := sample.adrift() & table.isna().any(axis=1)).any():
        warnings.warn(
            f"No equation bears on the excluded last periods {listing(table.index[adrift])}, so their "
            "gaps only repeat the latest value.",
            stacklevel=stacklevel + 1,
        )
    if "missing" in posterior:
        values[sample.missing] = posterior["missing"].mean(DRAW_DIMS)
    return pd.DataFrame(values, table.index, table.columns)


def pointwise(sample: Sample, logs: NDArray) -> xr.DataArray:
    """Label the fitted periods' log likelihoods, but for those whose row or lags were imputed."""
    gaps = sample.observed.isna().any(axis=1).rolling(sample.lags + 1).sum()
    whole = gaps.to_numpy()[sample.fitted] == 0
    return xr.DataArray(
        logs[..., whole], {"time": sample.index[sample.fitted][whole]}, (*DRAW_DIMS, "time")
    )
