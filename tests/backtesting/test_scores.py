import numpy as np
import pandas as pd
import pytest
import scoringrules
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics

import bayesvar as bv
from bayesvar.backtesting import rows, significance
from tests.monte_carlo import assert_within


@pytest.fixture(scope="module")
def data():
    return bv.datasets.us_quarterly().loc[:"2010Q4", ["term_spread", "fed_funds", "recession"]]


@pytest.fixture(scope="module")
def result(data):
    models = {
        "short": bv.ProbVAR(indicator="recession", probit_lags=[3]),
        "long": bv.ProbVAR(indicator="recession", lags=4, probit_lags=[1, 4]),
    }
    return bv.backtest(
        models, data, start="1999Q1", end="2009Q4", horizons=[1, 3], refit_every=11, ml=True, seed=1
    )


def of(result, model, variable, horizon=3):
    table = pd.concat([result.forecasts, result.benchmarks])
    return table.query("model == @model and variable == @variable and horizon == @horizon")


def normal(own):
    """Recover the deviation: at one point of the parameters, the predictive density is normal."""
    actual, mean = own["actual"].to_numpy(), own["mean"].to_numpy()
    return actual, mean, (actual - mean) / stats.norm.ppf(own["pit"])


@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=30), st.floats(-1e3, 1e3))
def test_crps_equals_scoringrules(draws, actual):
    expected = scoringrules.crps_ensemble(actual, np.array(draws), estimator="nrg", backend="numpy")
    assert rows.crps(np.sort(draws), actual) == pytest.approx(expected, abs=1e-9)


def test_scores_of_a_variable_equal_independent_ones(result):
    scores = result.scores(level=0.8).loc[("fed_funds", 3, "long")]
    actual, mean, sd = normal(of(result, "long", "fed_funds"))
    logs = scoringrules.logs_normal(actual, mean, sd, backend="numpy")
    assert scores["log_score"] == pytest.approx(-logs.sum())
    exact = scoringrules.crps_normal(actual, mean, sd, backend="numpy").mean()
    assert_within(scores["crps"], sd.mean() / np.sqrt(10_000 * len(sd)), exact)
    walk = metrics.mean_squared_error(actual, of(result, "random walk", "fed_funds")["mean"])
    assert scores["msfe"] == pytest.approx(metrics.mean_squared_error(actual, mean))
    assert scores["relative_msfe"] == pytest.approx(scores["msfe"] / walk)
    assert scores["coverage"] == (abs(actual - mean) < stats.norm.ppf(0.9) * sd).mean()
    assert result.log_bayes_factors("fed_funds", 3)["long"].iloc[-1] == pytest.approx(
        scores["log_bayes_factor"]
    )


def test_scores_of_a_probability_equal_independent_ones(result):
    scores = result.scores(threshold=0.2).loc[("recession", 3, "short")]
    actual, chance = of(result, "short", "recession")[["actual", "mean"]].to_numpy().T
    fitted, constant = (metrics.log_loss(actual, p) for p in (chance, 0 * chance + actual.mean()))
    expected = {
        "qps": 2 * metrics.brier_score_loss(actual, chance),
        "lps": fitted,
        "mae": metrics.mean_absolute_error(actual, chance),
        "hit_rate": metrics.accuracy_score(actual, chance > 0.2),
        "kuipers": metrics.balanced_accuracy_score(actual, chance > 0.2, adjusted=True),
        "auc": metrics.roc_auc_score(actual, chance),
        "pseudo_r2": 1 - (fitted / constant) ** (2 * constant),
    }
    assert scores[list(expected)].to_dict() == pytest.approx(expected)


def test_scores_split_by_regime_and_by_period(result, data):
    own = of(result, "long", "fed_funds").set_index("target")
    squares = (own["mean"] - own["actual"]) ** 2
    key = ("fed_funds", 3, "long")
    by_regime = result.scores(by="recession")["msfe"]
    assert by_regime[(1.0, *key)] == pytest.approx(squares[data["recession"] == 1].mean())
    by_period = result.scores(by={"early": (None, "2003"), "late": ("2004Q1", "2007")})["msfe"]
    assert by_period[("late", *key)] == pytest.approx(squares["2004":"2007"].mean())


def test_a_pool_is_scored_as_the_mixture_that_it_is(result):
    pooled = of(result.pool(), "equal pool", "fed_funds")
    parts = [normal(of(result, model, "fed_funds")) for model in ("short", "long")]
    actual, mean, sd = np.stack(parts, axis=2)
    arguments = actual[:, 0], mean, sd, np.full(mean.shape, 0.5)
    logs = scoringrules.logs_mixnorm(*arguments, backend="numpy")
    np.testing.assert_allclose(pooled["log_score"], -logs)
    exact = scoringrules.crps_mixnorm(*arguments, backend="numpy")
    assert_within(pooled["crps"], sd.max(1) / np.sqrt(10_000), exact)


def test_accuracy_tests_equal_a_regression_with_hac_errors(result):
    actual, large = of(result, "long", "fed_funds")[["actual", "mean"]].to_numpy().T
    small = of(result, "short", "fed_funds")["mean"].to_numpy()
    gain = (actual - small) ** 2 - (actual - large) ** 2
    for test, losses in (
        (result.diebold_mariano, gain),
        (result.clark_west, gain + (small - large) ** 2),
    ):
        fit = sm.OLS(losses, np.ones(len(losses))).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
        found = test("long", "short").loc[("fed_funds", 3)]
        assert found["statistic"] == pytest.approx(fit.tvalues[0])
        one_sided = stats.norm.sf(fit.tvalues[0])
        assert found["p_value"] == pytest.approx(fit.pvalues[0] if losses is gain else one_sided)


def test_pesaran_timmermann_is_chi_square_without_lags_and_holds_its_size_with_them(result):
    actual, chance = of(result, "short", "recession")[["actual", "mean"]].to_numpy().T
    plain = result.pesaran_timmermann("short", threshold=0.2, lags=0).loc[("recession", 3)]
    table = pd.crosstab(actual, chance > 0.2)
    assert plain["statistic"] == pytest.approx(stats.chi2_contingency(table, correction=False)[0])

    chains = np.cumsum(np.random.default_rng(0).random((600, 2, 400)) < 0.15, axis=2) % 2
    rejected = [
        np.mean([significance.dependence_test(*pair, lags)["p_value"] < 0.05 for pair in chains])
        for lags in (None, 0)
    ]
    assert_within(rejected[0], np.sqrt(0.05 * 0.95 / len(chains)), 0.05)
    assert rejected[1] > 0.15


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_models_that_coincide_do_not_differ_by_their_rounding(data):
    models = [bv.ProbVAR(indicator="recession"), bv.DirectProbit(indicator="recession")]
    result = bv.backtest(models, data, start="2006Q1", refit_every=10, ml=True, seed=1)
    assert result.diebold_mariano("ProbVAR", "DirectProbit")["p_value"].tolist() == [1]
    assert len(result.scores().loc["recession", 1]) == 3
    assert "chains" not in repr(result)
    with pytest.raises(bv.ModelError, match="threshold must be"):
        result.scores(threshold=[0.1, 0.2])
