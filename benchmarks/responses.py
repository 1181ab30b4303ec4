"""The memory that a large historical decomposition takes."""

from collections.abc import Iterator, Sequence

import numpy as np

import bayesvar as bv
from benchmarks import measure
from benchmarks.measure import Row


def bands() -> None:
    """Fit ten variables over 500 periods, and find the decomposition's bands from 4,000 draws."""
    parameters = {
        "intercept": np.zeros(10),
        "coefficients": [0.5 * np.eye(10), 0.2 * np.eye(10)],
        "covariance": np.eye(10) + 0.5,
    }
    model = bv.BVAR(lags=2)
    model.fit(
        model.simulate(parameters, 502, seed=1), seed=1
    ).historical_decomposition().quantiles()


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's line."""
    cold = measure.cold(bands)
    case = "Historical decomposition, 10 variables, 500 periods, 4,000 draws"
    yield Row(case, "seconds for the fit and bands, cold", f"{cold.seconds:.0f}", **cold.cells())
