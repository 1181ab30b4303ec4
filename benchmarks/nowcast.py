"""The monthly Qual VAR against the first release, and what slow series cost."""

import pickle
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

import bayesvar as bv
from benchmarks import measure
from benchmarks.measure import Row
from benchmarks.release import RELEASE, ROOT, released, run_in
from tests import kalman, real_data

EXCLUDED, GROWTH = [f"2020-{month:02}" for month in range(3, 13)], {"gdp": "growth"}
_SCRIPT = """
import json, pickle, sys, time
import bayesvar as bv
data, excluded, seeds = pickle.load(sys.stdin.buffer)
model, rates = bv.QualVAR(indicator="recession", lags=6, exclude=excluded), []
model.fit(data, draws=4, tune=0, progress=False)
for seed in seeds:
    began = time.perf_counter()
    ess = model.fit(data, seed=seed, progress=False).diagnostics.min_ess
    rates.append(ess / (time.perf_counter() - began))
print(json.dumps(rates))
"""


def default_fit(data: pd.DataFrame, options: dict) -> list[float]:
    """Return a default fit's smallest ESS and largest R-hat."""
    fit = bv.QualVAR(indicator="recession", lags=6, **options).fit(data, seed=0, progress=False)
    return [fit.diagnostics.min_ess, fit.diagnostics.max_rhat]


def warm_seconds(rows: int) -> float:
    """Time a BVAR in which a third of the other cells are missing too."""
    paths = kalman.simulated(rows)
    data = paths.mask(np.random.default_rng(0).random(paths.shape) < 1 / 3)
    data, model = (
        data.assign(gdp=kalman.figures(paths["gdp"], "growth")),
        bv.BVAR(lags=2, low_frequency=GROWTH),
    )
    model.fit(data, draws=4, tune=0, progress=False)
    return measure.timed(model.fit, data, draws=200, tune=200, chains=2, seed=0, progress=False)[1]


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines."""
    data, case = real_data.nowcasting(), "Qual VAR, six monthly series, 6 lags, ragged"
    given = pickle.dumps((data.drop(columns="gdp"), EXCLUDED, list(seeds)))
    with released() as folder:
        pairs = list(zip(run_in(ROOT, _SCRIPT, given), run_in(folder, _SCRIPT, given), strict=True))
    yield measure.ratio_row(case, f"ESS/s against release {RELEASE}, both pooled", pairs)
    for case, *arguments in (
        ("the same, with quarterly GDP", data, {"exclude": EXCLUDED, "low_frequency": GROWTH}),
        ("Qual VAR, Germany's spread and share prices, 6 lags", real_data.germany(), {}),
    ):
        cold = measure.cold(default_fit, *arguments)
        found = "{:,.0f}; {:.3f}; {:.0f}".format(*cold.result, cold.seconds)
        yield Row(case, "ESS; R-hat; cold seconds", found, **cold.cells())
    pair = warm_seconds(3000), warm_seconds(300)
    yield measure.ratio_row(
        "BVAR, a slow series and many gaps", "warm seconds, 3,000 rows against 300", [pair]
    )
