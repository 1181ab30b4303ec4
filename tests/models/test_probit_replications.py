"""The results of Nyberg (2018) and Fornari and Lemke (2010), on public data."""

import numpy as np
import pytest
from scipy import stats

import bayesvar as bv
from tests import real_data

NYBERG = bv.QRVAR(indicator="recession", probit_lags={"spread": [3], "rate_change": [1]})
BEFORE_THE_PAPERS_FIRST_LABEL = ["1960", "1961", "1962Q1"]


def assert_as_printed(ours, printed, errors=0.0):
    """Allow for rounding, and a tenth of a standard error for where the sample starts."""
    assert (np.abs(np.ravel(ours) - printed) < 5.1e-4 + 0.1 * np.ravel(errors)).all(), ours


def test_nybergs_estimates():
    data = real_data.nyberg()
    fit = NYBERG.fit_ml(data)
    estimates, errors = fit.posterior.isel(chain=0, draw=0), fit.standard_errors
    print(fit.summary().round(3))
    recession = estimates.sel(regime=1)
    assert_as_printed(recession["intercept"], [0.418, -0.411])
    assert_as_printed(recession["coefficients"], [0.779, -0.307, 0.183, 0.363])
    assert_as_printed(recession["covariance"], [0.377, -0.438, -0.438, 0.751])
    assert_as_printed(errors["coefficients"].sel(regime=1), [0.054, 0.083, 0.076, 0.117])
    for name, printed in {
        "intercept": [0.018, 0.013],
        "coefficients": [0.975, -0.253, 0.008, 0.314],
    }.items():
        assert_as_printed(estimates[name].sel(regime=0), printed, errors[name].sel(regime=0))
    for name, printed in {
        "intercept": 0.066,
        "persistence": 0.933,
        "coefficients": [-0.118, -0.303],
    }.items():
        assert_as_printed(estimates[f"probit_{name}"], printed, errors[f"probit_{name}"])
    fitted = fit.fitted_probability()
    happened = data["recession"][fitted.index] == 1
    pairs = happened.sum() * (~happened).sum()
    scores = (
        2 * ((fitted - happened) ** 2).mean(),
        stats.mannwhitneyu(fitted[happened], fitted[~happened])[0] / pairs,
    )
    print(scores)
    np.testing.assert_allclose(scores, [0.152, 0.928], atol=0.005)
    assert NYBERG.select_lags(data.loc[:"1992"], 6)[["aic", "bic"]].idxmin().tolist() == [
        (6, 6),
        (1, 1),
    ]


@pytest.mark.parametrize(
    ("lags", "expected"), [(1, [0.270, 0.266, 0.275]), (4, [0.200, 0.214, 0.244])]
)
def test_fornari_and_lemkes_errors_in_sample(lags, expected):
    data = real_data.fornari_lemke("us")
    model = bv.ProbVAR(
        indicator="recession",
        variables=["slope"],
        probit_lags=lags,
        exclude=BEFORE_THE_PAPERS_FIRST_LABEL,
    )
    fit = model.fit_ml(data, paths=1)
    errors = [
        (fit.fitted_probability(h) - data["recession"])["1962Q2":].abs().mean() for h in (1, 4, 6)
    ]
    print(np.round(errors, 3))
    np.testing.assert_allclose(errors, expected, atol=0.005)


def test_fornari_and_lemkes_call_of_2001():
    data = real_data.fornari_lemke("us")
    model = bv.ProbVAR(
        indicator="recession",
        variables=["slope"],
        probit_lags=4,
        exclude=BEFORE_THE_PAPERS_FIRST_LABEL,
    )
    fit = model.fit_ml(data.loc[:"2000Q3"])
    probability = fit.forecast(5).probability()
    later = fit.forecast(4, data=data, origin="2001Q3").probability()
    print(probability.round(3).tolist(), later.round(3).tolist())
    np.testing.assert_allclose(probability["2001"], [0.267, 0.373, 0.444, 0.395], atol=0.005)
    assert later["2001Q4"] > 0.2 > 0.1 > later["2002"].max()


@pytest.mark.slow
@pytest.mark.parametrize("link", ["probit", "logit"])
def test_qrvar_converges_on_nybergs_data(link):
    model = bv.QRVAR(indicator="recession", lags=(4, 3), probit_lags=NYBERG.probit_lags, link=link)
    assert model.fit(real_data.nyberg(), seed=1).diagnostics.ok


@pytest.mark.slow
@pytest.mark.parametrize("country", ["us", "germany", "japan"])
def test_three_countries_converge_and_beat_their_own_frequency(country):
    data = real_data.fornari_lemke(country)
    data = data.loc[data.dropna().index[0] :]
    label = data["recession"]
    for model in (
        bv.ProbVAR(indicator="recession", probit_lags=4),
        bv.DirectProbit(indicator="recession", lags=4, max_horizon=4),
    ):
        fit = model.fit(data, seed=1)
        errors = [(fit.fitted_probability(h) - label).abs().mean() for h in (1, 4)]
        naive = (label - label.mean()).abs().mean()
        print(
            country,
            data.index[0],
            type(model).__name__,
            np.round([*errors, naive], 2),
            fit.diagnostics,
        )
        assert fit.diagnostics.ok
        assert max(errors) < naive
