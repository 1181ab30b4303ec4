"""The whole Qual VAR against importance sampling from its prior, which shares no code with it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import bayesvar as bv
from tests.monte_carlo import assert_mean, assert_within

PARTICLES, DEGREES = 300_000, 30
SCALE = 27 * np.array([[4.0, 0.2, -0.8], [0.2, 0.25, 0.1], [-0.8, 0.1, 1.0]])
# Rows: the intercept; a, b and the latent variable at lag 1; the exogenous x.
MEAN = np.array([[5, 0, -0.5], [0.5, 0, 0.05], [0, 0.7, -0.3], [-0.5, 0.1, 0.7], [1, 0, 0.3]])
VARIANCE = np.array([0.05, 0.0005, 0.05, 0.02, 0.05])
COLUMNS = {
    "a": [10.0, 11.5, 8.0, 9.0, 12.5, 11.0, 7.5, 9.5, 10.5],
    "b": [0.2, -0.1, 0.4, 0.9, 0.3, -0.2, 0.1, 0.5, 0.2],
    "x": [0.0, 1.0, -1.0, 0.5, 1.0, 0.0, -1.5, 0.0, 1.0],
}
LABELS = {2: [0, 0, 1, 1, 0, 0, 1, 1, 0], 3: [0, 0, 1, 2, 0, 0, 2, 1, 1]}


def truncated(rng, mean, sd, low, high):
    below, mass = ndtr((low - mean) / sd), ndtr((high - mean) / sd) - ndtr((low - mean) / sd)
    inside = np.clip(below + mass * rng.random(PARTICLES), 1e-15, 1 - 1e-15)
    return mean + sd * ndtri(inside), mass


def weighted_prior_draws(data, classes, stationary):
    """Draw everything unknown in time order, weighting by the density of what is known."""
    rng = np.random.default_rng(0)
    free = stats.invwishart.rvs(DEGREES, SCALE, PARTICLES, random_state=rng)
    loading = free[:, 2] / free[:, 2, 2:]
    covariance = free + (1 - free[:, 2:, 2:]) * loading[:, :, None] * loading[:, None]
    noise = rng.standard_normal((PARTICLES, 5, 3)) @ np.linalg.cholesky(covariance).mT
    coefficients = MEAN + np.sqrt(VARIANCE)[:, None] * noise
    allowed = np.ones(PARTICLES)
    if stationary:
        allowed *= np.abs(np.linalg.eigvals(coefficients[:, 1:4])).max(1) < 1
    gaps = np.exp(rng.standard_normal((classes - 2, PARTICLES)))
    edges = [-np.inf, 0.0, *gaps.cumsum(0), np.inf]

    weights, path = allowed / allowed.mean(), []
    values = np.tile([*data.iloc[0, :2], 0.0], (PARTICLES, 1))
    values[:, 2] = truncated(rng, 0.0, 3.0, -np.inf, 0.0)[0]  # the first label is 0
    path.append(values)
    for _, row in data.iloc[1:].iterrows():
        regressors = np.column_stack([np.ones(PARTICLES), values, np.full(PARTICLES, row["x"])])
        mean, left = np.einsum("nk,nkm->nm", regressors, coefficients), covariance.copy()
        values = np.empty((PARTICLES, 3))
        for j, known in enumerate(row[["a", "b", "y"]]):
            sd = np.sqrt(left[:, j, j])
            if np.isnan(known):
                values[:, j] = rng.normal(mean[:, j], sd)
            elif j < 2:
                values[:, j], weights = known, weights * stats.norm.pdf(known, mean[:, j], sd)
            else:
                values[:, j], mass = truncated(rng, mean[:, j], sd, *edges[int(known) :][:2])
                weights = weights * mass
            slope = left[:, j] / sd[:, None] ** 2
            mean = mean + slope * (values[:, j] - mean[:, j])[:, None]
            left = left - slope[:, :, None] * left[:, None, j]
        path.append(values)
    return weights, coefficients, covariance, gaps.T, np.stack(path, axis=1)


@pytest.mark.parametrize(
    ("classes", "gaps", "stationary"),
    [
        (2, False, False),
        pytest.param(3, True, False, marks=pytest.mark.slow),
        pytest.param(2, True, False, marks=pytest.mark.slow),
        pytest.param(3, False, False, marks=pytest.mark.slow),
        pytest.param(2, True, True, marks=pytest.mark.slow),
    ],
)
def test_posterior_forecast_and_evidence_equal_importance_sampling(classes, gaps, stationary):
    data = pd.DataFrame(COLUMNS).assign(y=np.array(LABELS[classes], dtype=float))
    if gaps:
        data.loc[[4, 8], "y"] = data.loc[3, "a"] = data.loc[8, "b"] = np.nan
    prior = bv.priors.NormalInverseWishart(
        mean=MEAN, variance=VARIANCE, scale=SCALE, degrees_of_freedom=DEGREES
    )
    model = bv.QualVAR(indicator="y", exogenous="x", prior=prior, stationary=stationary)
    fit = model.fit(data, draws=3000, seed=1)
    assert fit.diagnostics.ok
    future = pd.DataFrame({"x": [2.0, -1.0]}, index=[9, 10])
    forecast, posterior = fit.forecast(2, exogenous=future), fit.posterior
    weights, coefficients, covariance, cuts, path = weighted_prior_draws(
        pd.concat([data, future]), classes, stationary
    )
    shares = weights / weights.sum()
    assert 1 / (shares @ shares) > 3000, "the reference itself must be precise"

    def reference(values):
        mean = np.tensordot(shares, values, 1)
        return mean, np.sqrt(np.tensordot(shares**2, (values - mean) ** 2, 1))

    def assert_probability(table, latent):
        expected, error = reference(latent > 0)
        above_zero = table if classes == 2 else 1 - table[0]
        # Counting signs is noisier than the fit's own averaging, so its error is a bound.
        count_error = np.sqrt(expected * (1 - expected) / fit.diagnostics.min_ess)
        assert_within(above_zero, count_error, expected, error)

    pairs = [
        (posterior["intercept"], coefficients[:, 0]),
        (posterior["coefficients"].sel(lag=1), coefficients[:, 1:4].mT),
        (posterior["exogenous_coefficients"].sel(exogenous="x"), coefficients[:, 4]),
        (posterior["covariance"][:, :, :2], covariance[:, :2]),
        (posterior["latent"], path[:, :9, 2]),
        (forecast.paths, path[:, 9:]),
    ]
    if classes > 2:
        pairs.append((posterior["cut_points"], cuts))
    if gaps:
        pairs.append((posterior["missing"], path[:, [3, 8], [0, 1]]))
        assert_probability(fit.nowcast(), path[:, [4, 8], 2])
    for ours, theirs in pairs:
        for power in (1, 2):
            assert_mean(ours**power, *reference(theirs**power))
    assert_probability(forecast.probability(), path[:, 9:, 2])

    for method in ("gelfand-dey", "bridge"):
        evidence = fit.log_marginal_likelihood(method)
        error = weights.std() / weights.mean() / np.sqrt(PARTICLES)
        assert_within(evidence.value, evidence.standard_error, np.log(weights.mean()), error)
        assert evidence.standard_error < 0.05
