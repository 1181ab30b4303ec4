"""Trends, seasons, residuals and roots."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import bayesvar as bv

pytestmark = pytest.mark.filterwarnings("ignore::bayesvar.ConvergenceWarning")


def by_hand(index, first):
    table = {"trend": index.asi8 - first.ordinal + 1} | {
        f"Q{q}": index.quarter == q for q in (2, 3, 4)
    }
    return pd.DataFrame(table, index, dtype=float)


def test_residuals_roots_and_forecasts_equal_statsmodels(macro):
    ours = bv.BVAR(lags=3, trend=True, seasonal=True).fit_ml(macro)
    ahead = pd.period_range("2005Q1", periods=5, freq="Q")
    seasons, future = (
        by_hand(index, macro.index[0]).to_numpy()[:, 1:] for index in (macro.index, ahead)
    )
    theirs = VAR(macro.to_numpy(), seasons).fit(3, trend="ct")
    np.testing.assert_allclose(ours.residuals(), theirs.resid, atol=1e-9)
    np.testing.assert_allclose(ours.fitted_values(), theirs.fittedvalues)
    np.testing.assert_allclose(abs(ours.roots())[0, 0], np.sort(1 / abs(theirs.roots))[::-1])
    np.testing.assert_allclose(ours.posterior["intercept"][0, 0], theirs.params[0])
    np.testing.assert_allclose(
        ours.forecast(5).mean(), theirs.forecast(macro.to_numpy()[-3:], 5, future)
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (bv.BVAR, {}),
        (bv.ThresholdVAR, {"transition": "fed_funds", "trim": 0.3}),
        (bv.ChangePointVAR, {"prior": bv.priors.Minnesota(tightness=0.2), "max_regimes": 2}),
        pytest.param(bv.ProbVAR, {"indicator": "recession"}, marks=pytest.mark.slow),
        pytest.param(bv.QRVAR, {"indicator": "recession"}, marks=pytest.mark.slow),
        pytest.param(bv.DirectProbit, {"indicator": "recession"}, marks=pytest.mark.slow),
        pytest.param(bv.QualVAR, {"indicator": "recession"}, marks=pytest.mark.slow),
        pytest.param(bv.MarkovSwitchingVAR, {}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_calendar_equals_columns_made_by_hand(us, kind, options):
    dated = by_hand(us.index, us.index[4])
    whole, options = us.join(dated), options | {"variables": ["gdp_growth", "fed_funds"]}
    settings, old = {"draws": 20, "tune": 20, "chains": 2, "seed": 1}, slice(us.index[4], "2004")
    ours = kind(trend=True, seasonal=True, exogenous="inflation", **options).fit(
        us[old], **settings
    )
    theirs = kind(exogenous=["inflation", *dated], **options).fit(whole[old], **settings)
    xr.testing.assert_identical(ours.posterior, theirs.posterior)
    assert "trend" not in ours.data
    newer = slice("2001Q3", "2006Q2")
    xr.testing.assert_allclose(
        ours.forecast(3, data=us[newer], exogenous=us).paths,
        theirs.forecast(3, data=whole[newer], exogenous=whole).paths,
    )


def test_a_rolling_backtest_needs_no_future_values(macro):
    models = {"ours": bv.BVAR(trend=True, seasonal=True, variables=list(macro))}
    dated = by_hand(macro.index, macro.index[0])
    models["theirs"] = bv.BVAR(exogenous=list(dated))
    options = {
        "start": "2003Q1",
        "end": "2004Q2",
        "horizons": 2,
        "window": 40,
        "ml": True,
        "workers": 1,
    }
    found = bv.backtest(models, macro.join(dated), known_in_advance=list(dated), **options)
    means = found.forecasts.groupby("model")["mean"]
    np.testing.assert_allclose(means.get_group("ours"), means.get_group("theirs"))


def test_simulated_months_follow_the_calendar():
    model, index = (
        bv.BVAR(lags=0, trend=True, seasonal=True),
        pd.period_range("2001-06", periods=30, freq="M"),
    )
    truth = {
        "intercept": [1.0],
        "covariance": [[1e-12]],
        "exogenous_coefficients": [[0.5, *range(1, 12)]],
    }
    made = model.simulate(truth, index, seed=1)
    np.testing.assert_allclose(made.squeeze(), 0.5 * np.arange(1, 31) + index.month, atol=1e-4)


def test_a_calendar_that_cannot_be_made_is_refused(macro):
    with pytest.raises(bv.DataError, match="monthly or quarterly"):
        bv.BVAR(seasonal=True).fit(macro.reset_index(drop=True))
    with pytest.raises(bv.ModelError, match="'trend', which is a column already"):
        bv.BVAR(trend=True).fit(macro.rename(columns={"inflation": "trend"}))


@pytest.mark.slow
def test_seasons_are_found_beside_a_slow_series():
    months = bv.datasets.us_monthly().loc["1995":"2019", ["gdp_growth", "payroll_growth"]]
    model = bv.BVAR(seasonal=True, low_frequency={"gdp_growth": "growth"})
    plain = model.fit(months, seed=1).forecast(12).mean()["payroll_growth"]
    months["payroll_growth"] += 5.0 * (months.index.month == 7)
    shift = model.fit(months, seed=1).forecast(12).mean()["payroll_growth"] - plain
    np.testing.assert_allclose(shift, 5.0 * (shift.index.month == 7), atol=0.25)
