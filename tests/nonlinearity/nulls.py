"""Linear VARs without a break or a threshold, of the kinds that mislead a test for one."""

import numpy as np
import pandas as pd

import bayesvar as bv

# The roots, and the errors' kind.
NULLS = {
    "plain": (0.5, "normal"),
    "persistent": (0.97, "normal"),
    "garch": (0.5, "garch"),
    "lags": (0.5, "lags"),
    "persistent garch": (0.97, "garch"),
    "persistent lags": (0.97, "lags"),
}


def simulated(rng, null, rows=200, scale=1.0):
    """Three variables; errors are GARCH(.15, .75), or have a variance that follows the lag of x."""
    (root, errors), burn = NULLS[null], 100
    shocks = rng.standard_normal((burn + rows, 3)) @ np.linalg.cholesky(0.7 * np.eye(3) + 0.3).T
    shocks[burn + rows // 2 :] *= scale
    values, variance, error = np.zeros_like(shocks), np.ones(3), np.zeros(3)
    for t in range(1, len(values)):
        if errors == "garch":
            variance = 0.1 + 0.15 * error**2 + 0.75 * variance
        elif errors == "lags":
            variance[[0, 2]] = 0.4 + 0.6 * (1 - root**2) * values[t - 1, 1] ** 2
        error = np.sqrt(variance) * shocks[t]
        values[t] = root * values[t - 1] + error
    return pd.DataFrame(values[burn:], columns=["y", "x", "z"])


def with_extras(data):
    """Add a trend, a seasonal dummy and an outlier, and the options that account for them."""
    trend, season = data.index / 50, (data.index % 4 == 0) * 1.0
    after = (data.index % 4 == 1) * 1.0  # the lags carry the season into the next period
    data = data.add(0.5 * trend + 2 * season, axis=0).assign(
        trend=trend, season=season, after=after
    )
    data.loc[150, ["y", "x", "z"]] -= 15
    return data, {
        "exogenous": ["trend", "season", "after"],
        "exclude": [150, 151],
    }


def p_value(test, data, **options):
    options = {"replications": 19} | options
    if test == "threshold":
        return bv.threshold_test(data, transition="x", **options).p_value
    return bv.break_test(data, kind=test, **options).p_value


def rejections(test, null, runs, extras=False, scale=1.0, seed=0, **options):
    rng, count = np.random.default_rng(seed), 0
    for run in range(runs):
        data, own = simulated(rng, null, scale=scale), {}
        if extras:
            data, own = with_extras(data)
        count += p_value(test, data, seed=run, **own, **options) <= 0.05
    return count
