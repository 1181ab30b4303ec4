"""The change-point VAR against the first release, and its growth with the sample's length."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesvar as bv
from benchmarks import measure
from benchmarks.measure import Row
from benchmarks.release import RELEASE, ROOT, released, run_in

# Both sides do all that the README's example does, since one leaves the evidence until it is asked for.
_SCRIPT = """
import json, time
import bayesvar as bv
data = bv.datasets.us_quarterly(){rows}
model, runs = bv.ChangePointVAR({arguments}), []
for options in {runs}:
    began = time.time()
    fit = model.fit(data, progress=False, **options)
    fit.regime_count(), fit.break_dates(), fit.forecast(8).quantiles([0.05, 0.5, 0.95])
    runs.append([began, time.time(), fit.diagnostics.ok])
print(json.dumps(runs))
"""
GROWTH = {
    "rows": "",
    "arguments": "variables=['gdp_growth'], lags=2, max_regimes=6, exclude='2020'",
}
FOUR = {"rows": ".loc[:'2019Q4'].drop(columns='recession')", "arguments": "lags=4"}
EXACT = FOUR | {"arguments": "lags=4, prior=bv.priors.Minnesota()"}


class Times(NamedTuple):
    """Seconds from a new process's start to its first result, and the median of later ones."""

    cold: float
    warm: float
    converged: str


def timed_in(folder: Path, case: dict[str, str], runs: Sequence[dict]) -> Times:
    """Run a case in a new process, with an empty cache, on the package in a folder."""
    launched = time.time()
    first, *later = run_in(folder, _SCRIPT.format(**case, runs=list(runs)))
    began, ended, converged = np.array(later).T
    return Times(
        first[1] - launched, np.median(ended - began), f"{converged.sum():.0f} of {len(later)}"
    )


def against_the_release(seeds: Sequence[int]) -> Iterator[Row]:
    """Compare seconds. The release's work does not depend on its seed, so it is timed once."""
    ours, brief = [{"seed": seed} for seed in [1, *seeds]], {"seed": 1, "draws": 20, "tune": 0}
    with released() as folder:
        growth, four = (
            timed_in(folder, GROWTH, ours[:2]),
            timed_in(folder, FOUR, [brief, ours[1]]),
        )

    def row(case: str, measured: str, own: float, theirs: float) -> Row:
        return measure.ratio_row(
            case, f"{measured}, against release {RELEASE}", [(own, theirs)], False
        )

    own = timed_in(ROOT, GROWTH, ours)
    yield row("Change-point AR(2), a cap of 6", "warm seconds", own.warm, growth.warm)
    yield row("Change-point AR(2), a cap of 6", "cold seconds", own.cold, growth.cold)
    case, own = "Change-point VAR, 4 variables, 4 lags", timed_in(ROOT, FOUR, [brief, *ours[1:]])
    yield row(case, "warm seconds", own.warm, four.warm)
    yield Row(case, "fits that converged", own.converged, four.converged)
    yield row(
        "the same, with exact regimes", "warm seconds", timed_in(ROOT, EXACT, ours).warm, four.warm
    )


def simulated(rows: int, variables: int) -> pd.DataFrame:
    """Return a VAR(1) with two breaks."""
    identity = np.eye(variables)
    parameters = {
        "intercept": 0.5 * identity[[0, 1, 2]],
        "coefficients": np.tile(0.5 * identity, (3, 1, 1, 1)),
        "covariance": [identity, 3 * identity, identity],
        "break_row": [rows // 3, 2 * rows // 3],
    }
    return bv.ChangePointVAR().simulate(parameters, rows, seed=1)


def analyse(model: bv.ChangePointVAR, data: pd.DataFrame, **options: int) -> float:
    """Return the seconds to fit, date the breaks and forecast."""
    began = time.perf_counter()
    fit = model.fit(data, seed=0, progress=False, **options)
    fit.break_dates(), fit.break_probability(), fit.forecast(12).quantiles()
    return time.perf_counter() - began


def warm(model: bv.ChangePointVAR, data: pd.DataFrame) -> float:
    """Return them once it is compiled."""
    analyse(model, data, draws=20, tune=0)
    return analyse(model, data)


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines."""
    yield from against_the_release(seeds)
    for name, prior in (("hierarchy", None), ("exact", bv.priors.Minnesota())):
        case, model = f"Change-point VAR, 3 variables, {name}", bv.ChangePointVAR(prior=prior)
        long, short = (measure.cold(warm, model, simulated(rows, 3)) for rows in (3000, 300))
        yield measure.ratio_row(
            case, "warm seconds, 3,000 rows against 300", [(long.result, short.result)]
        )
        yield measure.ratio_row(case, "peak MB, the same", [(long.peak, short.peak)])
    model = bv.ChangePointVAR(prior=bv.priors.Minnesota(), lags=12, max_regimes=12)
    large = measure.cold(analyse, model, simulated(492, 7))
    case = "Exact, 7 variables, 12 lags, 480 rows, a cap of 12"
    yield Row(
        case,
        "seconds for the fit, dates and forecast, cold",
        f"{large.result:.0f}",
        **large.cells(),
    )
