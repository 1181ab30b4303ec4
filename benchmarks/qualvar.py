"""The Qual VAR against one-site Gibbs sampling of the same posterior."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import bayesvar as bv
from bayesvar.samplers.regression import reduced_form
from benchmarks import measure, numpy_qualvar
from benchmarks.measure import CHAINS, Row

TIGHTNESS = 0.5


def quarterly() -> pd.DataFrame:
    """Return Dueker's sample."""
    return bv.datasets.us_quarterly(convention="midpoint").loc["1968Q1":"2000Q3"]


def default_fit() -> None:
    """Fit with nothing but defaults."""
    bv.QualVAR(indicator="recession", lags=5).fit(quarterly(), seed=1, progress=False)


def quantities(posterior: xr.Dataset) -> np.ndarray:
    """Return every sampled number, ``(chain, draw, quantity)``."""
    names = ["intercept", "coefficients", "latent", "covariance"]
    flat = [posterior[name].to_numpy().reshape(*posterior[name].shape[:2], -1) for name in names]
    return np.concatenate(flat, axis=2)[..., :-1]  # the last variance is fixed


def against_gibbs(case: str, data: pd.DataFrame, lags: int, seeds: Sequence[int], thin: int) -> Row:
    """Compare ESS per second; the baseline runs ``3000 * thin`` sweeps, so that its ESS is known."""
    prior = bv.priors.Minnesota(tightness=TIGHTNESS)
    model = bv.QualVAR(indicator="recession", lags=lags, prior=prior)
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    warm = model.fit(data, draws=4, tune=0, seed=0, progress=False)
    problem = {
        "values": warm._series.values,
        "signs": 2.0 * warm._indicator.labels - 1,
        "lags": lags,
        "prior": warm._prior.fixed + warm._prior.shrinkage / TIGHTNESS**2,
        "degrees": float(warm._prior.degrees_of_freedom),
        "anchor": float(warm._series.anchor_precision[0, 0]),
    }
    pairs = []
    with measure.processes() as pool:
        list(pool.map(partial(numpy_qualvar.chain, problem, 0, 200, 1), range(CHAINS)))
        for seed in seeds:
            fit, seconds = measure.timed(model.fit, data, seed=seed, progress=False)
            chain = partial(numpy_qualvar.chain, problem, 1000, 3000, thin)
            runs, slow = measure.timed(list, pool.map(chain, [(seed, c) for c in range(CHAINS)]))
            equations, latent = (np.stack([run[key] for run in runs]) for key in runs[0])
            theirs = warm._design.label(*reduced_form(equations), ("chain", "draw"))
            theirs["latent"] = ("chain", "draw", "time"), latent
            ours, theirs = quantities(fit.posterior), quantities(theirs)
            measure.check_same_posterior(ours, theirs)
            pairs.append((measure.worst_ess(ours) / seconds, measure.worst_ess(theirs) / slow))
    return measure.ratio_row(case, "ESS/s against NumPy one-site Gibbs", pairs)


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines."""
    case = "Qual VAR, 1968Q1-2000Q3, 5 lags"
    yield against_gibbs(case, quarterly(), 5, seeds, thin=5)
    seconds, peak = measure.cold(default_fit)
    yield Row(case, "default fit in a new process", f"{seconds:.0f} s, {peak:.0f} MB")
