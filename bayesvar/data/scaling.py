"""Each series' own centre, scale and persistence, which make default priors free of units."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.errors import DataError


class Scaling(NamedTuple):
    """Statistics of the VAR's variables ``(m,)``, latent last, and the exogenous ones ``(q,)``."""

    centre: NDArray
    scale: NDArray  # the residual deviation of the series' own autoregression
    persistence: NDArray  # its first-order autoregressive coefficient, within [0, 1]
    exogenous_centre: NDArray
    exogenous_scale: NDArray


def measure(sample: Sample) -> Scaling:
    """Measure each series on the periods that are not excluded."""
    rows: list[tuple] = []
    for name, column in sample.observed.items():
        values = np.where(sample.excluded, np.nan, column)
        centre, spread = np.nanmean(values), np.nanstd(values)
        standard = (values - centre) / spread
        residual = _autoregression(standard, sample.lags)[1]
        if residual < 1e-7:
            raise DataError(
                f"Column {name!r} is predicted exactly by its own lags, as a trend or a seasonal "
                "pattern is. Name it in exogenous= or leave it out."
            )
        rows.append((centre, spread * residual, np.clip(_autoregression(standard, 1)[0], 0, 1)))
    if sample.indicator:
        rows.append((0.0, 1.0, 0.0))
    exogenous = sample.exogenous.to_numpy()[sample.fitted]
    centre, scale, persistence = np.array(rows).T
    return Scaling(centre, scale, persistence, exogenous.mean(0), exogenous.std(0))


def _autoregression(values: NDArray, lags: int) -> tuple[float, float]:
    """Return the sum of the slopes and the residual deviation, with fewer lags if gaps demand."""
    windows = sliding_window_view(values, lags + 1)
    windows = windows[~np.isnan(windows).any(axis=1)]
    if lags and len(windows) < 2 * lags + 2:
        return _autoregression(values, lags - 1)
    regressors = np.column_stack([np.ones(len(windows)), windows[:, :-1]])
    coefficients = np.linalg.lstsq(regressors, windows[:, -1])[0]
    residuals = windows[:, -1] - regressors @ coefficients
    return coefficients[1:].sum(), np.sqrt(residuals @ residuals / (len(windows) - lags - 1))
