"""How a Qual VAR's time and memory grow, and the time to read a file."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import bayesvar as bv
from benchmarks import measure
from benchmarks.measure import Row

BASE = {"rows": 200, "variables": 4, "draws": 200, "chains": 2}


def simulated_fit(rows: int, variables: int, draws: int, chains: int) -> float:
    """Return the seconds of a warm fit, with as many tuning sweeps as draws."""
    model = bv.QualVAR(indicator="event", lags=2)
    parameters = {
        "intercept": np.zeros(variables),
        "coefficients": [0.6 * np.eye(variables), 0.1 * np.eye(variables)],
        "covariance": 0.7 * np.eye(variables) + 0.3,
    }
    data = model.simulate(parameters, rows, seed=1)
    model.fit(data, draws=4, tune=4, chains=chains, seed=0, progress=False)
    options = {"draws": draws, "tune": draws, "chains": chains, "seed": 1, "progress": False}
    return measure.timed(model.fit, data, **options)[1]


def reading(rows: int) -> float:
    """Return the seconds to read ten daily series."""
    values = np.random.default_rng(0).normal(size=(rows, 10)).round(4)
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame(
            values, pd.period_range("1800-01-01", periods=rows), list("abcdefghij")
        )
        table.to_csv(path := Path(folder, "daily.csv"))
        return measure.timed(bv.read_table, path)[1]


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines; the baseline is the small case."""
    base = measure.cold(simulated_fit, *BASE.values())
    case = "Qual VAR: {rows} rows, {variables} variables, {chains} chains of {draws}".format(**BASE)
    yield Row(case, "warm seconds", f"{base.result:.2f}", **base.cells())
    for name, value in {"rows": 2000, "draws": 2000, "chains": 20, "variables": 20}.items():
        large = measure.cold(simulated_fit, *(BASE | {name: value}).values())
        row = measure.ratio_row(
            f"the same, {value:,} {name}", "against that", [(large.result, base.result)]
        )
        yield row._replace(**large.cells())
    reading(100)
    pairs = [(reading(60_000), reading(6000)) for _ in seeds]
    yield measure.ratio_row("Reading ten daily series", "seconds, 60,000 rows against 6,000", pairs)
