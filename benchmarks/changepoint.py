"""The change-point VAR against MCMCpack, and its growth with the sample's length."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

import bayesvar as bv
from bayesvar.samplers.driver import run_chunk
from benchmarks import mcmcpack, measure
from benchmarks.measure import Row
from tests import real_data

PRIOR = bv.priors.FixedHierarchy(
    mean=0.0, variance=1.0, scale=1.0, degrees_of_freedom=3.0, stay_alpha=20.0, stay_beta=0.1
)
SAME_IN_R = """
fit <- MCMCregressChange(y ~ ., data, m = 2, b0 = 0, B0 = 1, c0 = 4, d0 = 1, a = 20, b = 0.1,
                         burnin = 1000, mcmc = 5000, seed = seed)
states <- attr(fit, "s.store")
cbind(as.matrix(fit), rowSums(states == 1), rowSums(states <= 2))
"""


def quantities(fit: bv.Fit) -> np.ndarray:
    """Return the draws in MCMCpack's order."""
    own = fit.posterior.isel(equation=0, variable=0)
    by_regime = np.concatenate(
        [own["intercept"].to_numpy()[..., None], own["coefficients"]], axis=3
    )
    flat = by_regime.reshape(*by_regime.shape[:2], -1)
    return np.concatenate([flat, own["covariance"], own["break_row"] - 3], axis=2)


def against_mcmcpack(seeds: Sequence[int]) -> Row:
    """Compare ESS per second on an AR(3) of industrial production growth."""
    series = real_data.he()["growth"]
    table = pd.DataFrame(
        {f"lag{lag}": series.shift(lag) for lag in (1, 2, 3)} | {"y": series}
    ).dropna()
    model = bv.ChangePointVAR(lags=3, regimes=3, max_regimes=3, prior=PRIOR)
    model.fit(series, seed=0, progress=False)
    pairs = []
    for seed in seeds:
        theirs, slow = mcmcpack.run(SAME_IN_R, table, seed)
        fit, seconds = measure.timed(model.fit, series, seed=seed, progress=False)
        measure.check_same_posterior(quantities(fit), theirs)
        pairs.append(
            (measure.worst_ess(quantities(fit)) / seconds, measure.worst_ess(theirs) / slow)
        )
    return measure.ratio_row(
        "Change-point AR(3), three regimes", "ESS/s against MCMCregressChange", pairs
    )


def simulated_fit(rows: int, seed: int = 0) -> None:
    """Fit three variables with two breaks, at default settings."""
    parameters = {
        "intercept": [[0.5, 0, 0], [0, 0.5, 0], [0.5, 0, -0.5]],
        "coefficients": np.tile(0.5 * np.eye(3), (3, 1, 1, 1)),
        "covariance": [np.eye(3), 3 * np.eye(3), np.eye(3)],
        "break_row": [rows // 3, 2 * rows // 3],
    }
    model = bv.ChangePointVAR()
    model.fit(model.simulate(parameters, rows, seed=1), seed=seed, progress=False)


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines."""
    warnings.simplefilter("ignore", bv.ConvergenceWarning)
    case, before = "Change-point VAR, 3 variables, 1 to 5 regimes", run_chunk._cache_size()
    simulated_fit(500)
    yield Row(case, "compilations of the kernel", str(run_chunk._cache_size() - before))
    simulated_fit(5000)
    long, short = (measure.timed(simulated_fit, rows, 1)[1] for rows in (5000, 500))
    yield Row(
        case,
        "warm seconds, 5,000 rows against 500",
        f"{long:.0f}",
        f"{short:.0f}",
        f"{long / short:.1f}x",
    )
    seconds, peak = measure.cold(simulated_fit, 5000)
    yield Row(case, "5,000 rows in a new process", f"{seconds:.0f} s, {peak:.0f} MB")
    yield against_mcmcpack(seeds)
