"""Noticing that a default prior, and not the data, has set a residual deviation."""

import numpy as np
import xarray as xr

from bayesvar.data.design import lagged
from bayesvar.data.sample import Sample
from bayesvar.priors import Hierarchical, Minnesota
from bayesvar.priors.kinds import Prior

_TOO_WIDE = 2.0


def prior_conflict(sample: Sample, posterior: xr.Dataset, prior: Prior) -> list[Warning]:
    """Warn where even the calmest regime's deviation is far above that of least squares.

    The priors take each series' scale from its own past. That is too large for one that the others'
    lags foretell almost exactly, and the prior then passes for noise.
    """
    if "covariance" not in posterior or prior not in (Minnesota(), Hierarchical()):
        return []
    values = sample.direct.to_numpy()
    rows = np.hstack([sample.exogenous.to_numpy()[sample.lags :], *lagged(values, sample.lags)])
    rows = rows[sample.fitted[sample.lags :] & ~np.isnan(rows).any(axis=1)]
    m, spare = values.shape[1], len(rows) - rows.shape[1] - 1 + values.shape[1]
    if not m or spare < max(len(rows) / 2, 20):
        return []
    spread = np.where(rows.std(0) > 0, rows.std(0), 1.0)
    regressors, responses = np.split((rows - rows.mean(0)) / spread, [-m], axis=1)
    errors = responses - regressors @ np.linalg.lstsq(regressors, responses)[0]
    least = np.sqrt((errors**2).sum(0) / spare) * spread[-m:]
    variances = np.diagonal(posterior["covariance"].to_numpy()[0], axis1=-2, axis2=-1)[..., :m]
    ours = np.sqrt(np.median(variances[:200], axis=0)).reshape(-1, m).min(0)
    return [
        UserWarning(
            f"The default prior overrules the data on {name!r}: its residual deviation is {own:.3g}, where "
            f"least squares finds {best:.3g}. Other columns' lags foretell it almost exactly, so leave it "
            "out, or give a prior in the data's own units."
        )
        for name, own, best in zip(sample.observed, ours, least, strict=True)
        if own > _TOO_WIDE * best
    ]
