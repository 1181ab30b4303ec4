"""One VAR with slow series as a statsmodels state space, which shares no code with the library."""

from functools import cache

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel

import bayesvar as bv
from tests import particles

WEIGHTS = {
    "growth": [1 / 3, 2 / 3, 1, 2 / 3, 1 / 3],
    "mean": [1 / 3] * 3,
    "sum": [1, 1, 1],
    "last": [1],
}
TRUTH = {
    "intercept": [0.2, 0.1, -0.3],
    "coefficients": [[[0.3, 0.3, -0.1], [0.2, 0.5, 0.0], [-0.1, -0.2, 0.6]], 0.1 * np.eye(3)],
    "covariance": [[1.0, 0.6, -0.4], [0.6, 1.0, -0.3], [-0.4, -0.3, 1.0]],
}
NAMES, KEPT = ["gdp", "jobs", "rate"], 5


def simulated(months, seed=0):
    """Return the monthly paths."""
    index = pd.period_range("1990-01", periods=months, freq="M", name="time")
    return bv.BVAR(lags=2, variables=NAMES).simulate(TRUTH, index, seed=seed)


def figures(path, rule):
    rolling = sum(weight * path.shift(lag) for lag, weight in enumerate(WEIGHTS[rule]))
    return rolling.where(path.index.month % 3 == 0)


def pinned_fit(model, data, draws=25):
    """Return a fit whose draws all have the same parameters, and those."""
    fit = model.fit(data, draws=draws, tune=60, chains=2, seed=1)
    return fit, particles.pinned(fit)


def state_space(point, data, rules):
    """The state holds a period and its four lags."""
    m, size = data.shape[1], KEPT * data.shape[1]
    model = MLEModel(
        data, k_states=size, k_posdef=m, initialization="approximate_diffuse", initial_variance=1e3
    )
    design, transition = np.zeros((m, size)), np.eye(size, k=-m)
    for j, name in enumerate(data):
        weights = WEIGHTS[rules.get(name, "last")]
        design[j, j : m * len(weights) : m] = weights
    slopes = np.hstack(point["coefficients"].to_numpy())
    transition[:m, : slopes.shape[1]] = slopes
    model["design"], model["transition"], model["selection"] = design, transition, np.eye(size, m)
    model["state_cov"] = point["covariance"].to_numpy()
    model["state_intercept"] = np.pad(point["intercept"].to_numpy(), (0, size - m))[:, None]
    return model.smooth([])


def smoothed(point, data, rules, horizon=0):
    """Return the means and deviations of the paths, and then of the figures that would end in each row."""
    data = data.reindex(pd.period_range(data.index[0], data.index[-1] + horizon))
    result, m = state_space(point, data, rules), data.shape[1]
    for rows in (np.eye(m, KEPT * m), result.model["design"]):
        variances = np.einsum("ia,abt,ib->ti", rows, result.smoothed_state_cov, rows)
        for values in ((rows @ result.smoothed_state).T, np.sqrt(np.abs(variances))):
            yield pd.DataFrame(values, data.index, data.columns)


def ragged(rules):
    """The data end in a quarter's first month, and the quarter before has no figure yet."""
    paths = simulated(154)
    data = paths.assign(**{name: figures(paths[name], rule) for name, rule in rules.items()})
    data.iloc[-2, 0] = data.iloc[-1, 1] = data.iloc[-9, 2] = np.nan
    return data


@cache
def case(rule):
    data = ragged(rules := {"gdp": rule})
    return data, rules, *pinned_fit(bv.BVAR(lags=2, low_frequency=rules), data, 1000)
