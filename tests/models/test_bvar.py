import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from statsmodels.regression.linear_model import OLS
from statsmodels.tsa.api import VAR

import bayesvar as bv
from tests.monte_carlo import assert_mean, assert_within, mean_and_error

LAGS = 3
RNG = np.random.default_rng(0)
PRIOR = {
    "mean": 0.1 * RNG.normal(size=(10, 3)),
    "variance": 0.05 * (np.eye(10) + 0.3),
    "scale": np.diag([8.0, 4.0, 1.0]) + 0.5,
    "degrees_of_freedom": 7.5,
}
CONJUGATE = bv.BVAR(lags=LAGS, prior=bv.priors.NormalInverseWishart(**PRIOR))


def regression(data):
    rows = pd.concat([data.shift(lag) for lag in range(1, LAGS + 1)], axis=1)
    return np.column_stack([np.ones(len(data)), rows])[LAGS:], data.to_numpy()[LAGS:]


def predictive_densities(data):
    """Yield each row's Student-t predictive under PRIOR, updating one row at a time."""
    mean, variance, scale, degrees = PRIOR.values()
    for x, y in zip(*regression(data), strict=True):
        spread, error = 1 + x @ variance @ x, y - x @ mean
        yield stats.multivariate_t(x @ mean, spread * scale / (degrees - 2), degrees - 2)
        gain = variance @ x / spread
        mean, variance = mean + np.outer(gain, error), variance - spread * np.outer(gain, gain)
        scale, degrees = scale + np.outer(error, error) / spread, degrees + 1


def exact_evidence(data):
    rows = zip(predictive_densities(data), data.to_numpy()[LAGS:], strict=True)
    return sum(density.logpdf(row) for density, row in rows)


@pytest.mark.portable
@pytest.mark.parametrize("prior", [bv.priors.Minnesota(tightness=1e4), bv.priors.Flat()])
def test_a_loose_prior_gives_least_squares(macro, prior):
    fit = bv.BVAR(lags=LAGS, prior=prior).fit(macro, seed=1)
    reference = VAR(macro.to_numpy()).fit(LAGS)
    assert_mean(fit.posterior["coefficients"], reference.coefs)
    assert_mean(fit.posterior["intercept"], reference.intercept)
    if isinstance(prior, bv.priors.Flat):
        assert_mean(fit.posterior["covariance"], reference.sigma_u * 67 / (67 - 4))


def test_multi_step_forecasts_equal_statsmodels_at_the_same_parameters(macro):
    reference = VAR(macro.to_numpy()).fit(LAGS)
    fit = bv.BVAR(lags=LAGS, prior=bv.priors.Flat()).fit(macro, seed=1)
    path = reference.forecast(macro.to_numpy()[-LAGS:], 8)
    spread = np.sqrt(np.diagonal(reference.mse(8), axis1=1, axis2=2))
    # Averaging over parameters moves a multi-step mean a little, so this is only approximate.
    assert (np.abs(fit.forecast(8).mean() - path) < 0.1 * spread).all(axis=None)

    forecast = bv.BVAR(lags=LAGS).fit_ml(macro).forecast(8)
    spread *= np.sqrt(67 / 77)  # ours divides by the rows, theirs by the degrees of freedom
    np.testing.assert_allclose(forecast.mean(), path)
    np.testing.assert_allclose(
        forecast.log_density(forecast.mean() + 1), stats.norm.logpdf(1, 0, spread)
    )
    assert_mean((forecast.paths - path) ** 2, spread**2)


def test_marginal_likelihood_and_predictive_equal_sequential_updating(macro, us):
    fit = CONJUGATE.fit(macro, seed=1)
    evidence = fit.log_marginal_likelihood()
    assert (evidence.value, evidence.standard_error) == (pytest.approx(exact_evidence(macro)), 0)
    *_, following = predictive_densities(us.loc["1985Q1":"2005Q1", macro.columns])
    paths = fit.forecast(1).paths.isel(time=0)
    assert_mean(paths, following.loc)
    assert_mean(
        (paths - following.loc) ** 2, np.diag(following.shape) * following.df / (following.df - 2)
    )


@pytest.mark.slow
def test_a_missing_cell_is_sampled_from_its_exact_posterior(macro):
    def with_cell(value):
        data = macro.copy()
        data.loc["1995Q2", "inflation"] = value
        return data

    grid = np.linspace(-6, 12, 61)
    logs = np.array([exact_evidence(with_cell(value)) for value in grid])
    density = np.exp(logs - logs.max())
    fit = CONJUGATE.fit(with_cell(np.nan), seed=1)
    cell = fit.posterior["missing"].sel(cell="inflation 1995Q2")
    for power in (1, 2):
        assert_mean(cell**power, density @ grid**power / density.sum())
    assert fit.imputed().loc["1995Q2", "inflation"] == pytest.approx(cell.mean())
    evidence = fit.log_marginal_likelihood()
    exact = logs.max() + np.log(integrate.trapezoid(density, grid))
    assert_within(evidence.value, evidence.standard_error, exact)
    assert fit.to_arviz(log_likelihood=True).log_likelihood["y"].sizes["time"] == 80 - LAGS - 4


def test_a_ragged_end_is_a_forecast(macro):
    ragged = macro.reindex(pd.period_range("1985Q1", "2005Q2", freq="Q"))
    later = CONJUGATE.fit(ragged, seed=1).forecast(2).paths
    whole = CONJUGATE.fit(macro, seed=2).forecast(4).paths.sel(time=later["time"])
    for power in (1, 2):
        assert_mean(later**power, *mean_and_error(whole**power))


@pytest.mark.filterwarnings("ignore::bayesvar.ConvergenceWarning")
def test_a_sampled_tightness_is_integrated_over_its_prior(macro):
    def evidence(tightness):
        model = bv.BVAR(lags=LAGS, prior=bv.priors.Minnesota(tightness=tightness))
        return model.fit(macro, draws=1, chains=1).log_marginal_likelihood().value

    grid = np.linspace(-3.5, 0.5, 41)
    logs = np.array([evidence(np.exp(x)) for x in grid]) + stats.norm.logpdf(grid, np.log(0.2), 1)
    density = np.exp(logs - logs.max())
    fit = bv.BVAR(lags=LAGS).fit(macro, seed=1)
    expected = logs.max() + np.log(integrate.trapezoid(density, grid))
    assert fit.log_marginal_likelihood().value == pytest.approx(expected, abs=1e-5)
    assert_mean(np.log(fit.posterior["tightness"]), density @ grid / density.sum())


def test_minnesota_prior_has_the_stated_moments(macro):
    prior = bv.priors.Minnesota(
        tightness=0.3, lag_decay=2, own_lag={"fed_funds": 1, "inflation": 0.4}
    )
    drawn = bv.BVAR(lags=LAGS, prior=prior).fit(macro, seed=1).to_arviz(prior=True).prior
    scale = np.array([np.sqrt(own_autoregression(macro[name]).scale) for name in macro])
    mean = np.zeros((LAGS, 3, 3))
    mean[0] = np.diag([np.polyfit(macro.iloc[:-1, 0], macro.iloc[1:, 0], 1)[0], 0.4, 1])
    residual = np.sqrt(np.diagonal(drawn["covariance"], axis1=2, axis2=3))[:, :, None, :, None]
    deviation = 0.3 / np.array([1, 4, 9])[:, None, None] * residual / scale
    standard = (drawn["coefficients"].to_numpy() - mean) / deviation
    assert_mean(standard, 0)
    assert_mean(standard**2, 1)


def own_autoregression(series):
    rows, response = regression(series.to_frame())
    return OLS(response, rows).fit()


def test_excluded_rows_and_exogenous_regressors_match_least_squares(macro, us):
    data = macro.assign(spread=us["term_spread"])
    model = bv.BVAR(
        lags=LAGS, prior=bv.priors.Flat(), exogenous=["spread"], exclude=["1990", "2001Q3"]
    )
    fit = model.fit(data, seed=1)
    rows, response = regression(macro)
    rows = np.column_stack([rows, data["spread"].iloc[LAGS:]])
    kept = (macro.index.year != 1990)[LAGS:] & (macro.index != "2001Q3")[LAGS:]
    expected = np.linalg.lstsq(rows[kept], response[kept])[0]
    assert_mean(fit.posterior["exogenous_coefficients"][..., 0], expected[-1])
    assert_mean(fit.posterior["intercept"], expected[0])

    low, high = (fit.forecast(1, exogenous={"spread": [value]}).mean() for value in (0.0, 1.0))
    effect = fit.posterior["exogenous_coefficients"].mean(("chain", "draw", "exogenous"))
    np.testing.assert_allclose((high - low).iloc[0], effect)
    dated = us[["term_spread"]].rename(columns={"term_spread": "spread"})
    expected = fit.forecast(2, exogenous=dated.loc["2005Q1":"2005Q2"].to_numpy()).mean()
    for given in (dated, dated.to_timestamp(), dated["spread"].loc["2005Q1":]):
        pd.testing.assert_frame_equal(fit.forecast(2, exogenous=given).mean(), expected)
    for given, message in [
        (None, "future values of the exogenous 'spread'"),
        (dated.loc[:"2005Q1"], "no value for 2005Q2"),
        ([1.0], "need 2 rows"),
        ({"sprad": [1.0, 2.0]}, "no column 'spread'"),
    ]:
        with pytest.raises(bv.DataError, match=message):
            fit.forecast(2, exogenous=given)


def test_dollars_and_log_levels_change_only_the_units(macro):
    levels = macro.assign(gdp_growth=macro["gdp_growth"].cumsum() / 4)
    awkward = levels * [1e12, 1, 1e-6] + [2e13, 400, 0]
    plain, scaled = (bv.BVAR(lags=LAGS).fit(data, seed=1) for data in (levels, awkward))
    back = (scaled.forecast(8).paths - np.array([2e13, 400, 0])) / np.array([1e12, 1, 1e-6])
    np.testing.assert_allclose(back, plain.forecast(8).paths, atol=1e-5)
    shift = scaled.log_marginal_likelihood().value - plain.log_marginal_likelihood().value
    assert shift == pytest.approx(-77 * np.log(1e6))


def test_one_variable_and_no_lags_is_a_mean(macro):
    fit = bv.BVAR(lags=0).fit(macro["inflation"], seed=1)
    assert_mean(fit.forecast(2).paths, macro["inflation"].mean())


def test_simulation_has_the_stationary_moments():
    parameters = {
        "intercept": [1.0, 0.0],
        "coefficients": [[[0.5, 0.3], [0, 0.8]]],
        "covariance": np.eye(2),
    }
    model = bv.BVAR(variables=["a", "b"])
    data = model.simulate(parameters, 20_000, seed=1)
    assert_mean(data.to_numpy()[None], [2, 0])
    assert_mean(data["b"].to_numpy()[None] ** 2, 1 / (1 - 0.64))
    with pytest.raises(bv.ModelError, match=r"'coefficients' has shape \(1, 2, 2\)"):
        bv.BVAR(lags=2).simulate(parameters, 10)
