"""A conjugate VAR's fit and forecast, against two other packages.

All three make independent draws at a fixed tightness, so their time for as many is the measure.
Their Minnesota priors differ in details that do not change the work.
"""

from collections.abc import Iterator, Sequence

import pandas as pd
import pytest

import bayesvar as bv
from benchmarks import measure
from benchmarks.measure import Row
from tests import real_data

DRAWS, LAGS, STEPS = 4000, 4, 12


def ours(data: pd.DataFrame, seed: int) -> None:
    """Fit and forecast."""
    model = bv.BVAR(lags=LAGS, prior=bv.priors.Minnesota(tightness=0.2))
    model.fit(data, seed=seed, progress=False).forecast(STEPS)


def bvar(data: pd.DataFrame, seed: int) -> None:
    """Do the same with the Bank of England's package."""
    package = pytest.importorskip("bvar")
    prior = package.NaturalConjugate(minnesota=True, soc=False, sur=False)
    model = package.BVAR(
        LAGS, prior, stationary=False, optimisation_method="none", random_state=seed
    )
    model.sample(data, N_draws=DRAWS, N_burn=0, progressbar=False)
    model.forecast(STEPS, N_draws=DRAWS, N_burn=0, progressbar=False)


def impulso(data: pd.DataFrame, seed: int) -> None:
    """Do the same with Impulso."""
    package = pytest.importorskip("impulso")
    prior = package.NIWPrior(tightness=0.2, select=False)
    model = package.ConjugateVAR(lags=LAGS, prior=prior, draws=DRAWS, seed=seed)
    model.fit(package.VARData.from_df(data.to_timestamp(), endog=list(data))).forecast(
        STEPS, seed=seed
    )


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines."""
    raw = real_data.quarterly_means().loc["1959Q4":"2019Q4"]
    growth = raw[["INDPRO", "PAYEMS", "CPIAUCSL"]].apply(real_data.growth)
    data = growth.join(raw[["UNRATE", "FEDFUNDS", "GS10", "BAA"]]).dropna()
    for other, repeats in ((bvar, 1), (impulso, 10)):  # a tenth of a second is hard to time
        pairs = [
            tuple(1000 * measure.timed(run, data, seed)[1] for run in (ours, other))
            for seed in [0, *list(seeds) * repeats]
        ]
        case = "BVAR, 7 variables, 4 lags, 4,000 draws and 12 steps"
        row = measure.ratio_row(case, f"ms against {other.__name__}", pairs[1:], larger=False)
        yield measure.with_cold(row, ours, data, 0) if other is bvar else row
