import numpy as np
import pandas as pd
import pytest
import scoringrules
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from sklearn import metrics

import bayesvar as bv
from bayesvar.backtesting import rows, significance
from bayesvar.backtesting.overlap import overlap
from bayesvar.backtesting.result import record_of
from tests.examples import NAMES, SAVED
from tests.monte_carlo import assert_within, limit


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


def harvey_leybourne_newbold(losses, steps):
    """Their equation 9, from a regression with a rectangular kernel."""
    n, options = len(losses), {"maxlags": steps - 1, "kernel": "uniform"}
    fit = sm.OLS(losses, np.ones(n)).fit(cov_type="HAC", cov_kwds=options)
    return fit.tvalues[0] * np.sqrt((n + 1 - 2 * steps + steps * (steps - 1) / n) / n)


def test_accuracy_tests_equal_a_regression_with_hac_errors(result):
    actual, large = of(result, "long", "fed_funds")[["actual", "mean"]].to_numpy().T
    small = of(result, "short", "fed_funds")["mean"].to_numpy()
    gain = (actual - small) ** 2 - (actual - large) ** 2
    for test, losses, sides in (
        (result.diebold_mariano, gain, 2),
        (result.clark_west, gain + (small - large) ** 2, 1),
    ):
        for lags, steps in ((None, 3), (5, 6)):
            expected = harvey_leybourne_newbold(losses, steps)
            found = test("long", "short", lags=lags).loc[("fed_funds", 3)]
            tail = stats.t.sf(abs(expected) if sides == 2 else expected, len(losses) - 1)
            assert found[["statistic", "p_value"]].tolist() == pytest.approx(
                [expected, sides * tail]
            )


@pytest.mark.parametrize("late", ["publication_lags", "vintages"])
def test_the_overlap_counts_what_was_late(late, tmp_path):
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((90, 2)), columns=["a", "b"])
    given = (
        {"b": 2} if late == "publication_lags" else {t: data[["b"]][: t - 1] for t in range(40, 90)}
    )
    models = {"whole": bv.BVAR(), "alone": bv.BVAR(variables=["a"])}
    options = {"start": 50, "end": 80, "horizons": [2], "refit_every": 40, late: given}
    made = bv.backtest(models, data, ml=True, seed=1, **options).pool(name="both")
    loaded = bv.load(made.save(tmp_path / "backtest.nc"))
    # Least squares on both columns stands two periods behind, even for the one that is on time.
    cases = [("alone", "a", 1), ("whole", "a", 3), ("whole", "b", 3), ("both", "a", 3)]
    for model, variable, lags in cases:
        found, expected = (loaded.diebold_mariano(model, lags=n) for n in (None, lags))
        assert found.loc[variable].equals(expected.loc[variable])


def test_the_overlap_counts_late_labels_in_an_old_file():
    record = record_of(bv.load(SAVED / "backtest-1.nc"))
    assert [overlap(record, list(record.models), name, 1) for name in ("event", NAMES[0])] == [2, 0]


def two_shocks(kind, n, runs):
    shocks = np.random.default_rng(0).standard_normal((2, runs, n + 100))
    variance = np.ones(runs)
    for t in range(n + 100 if kind == "garch" else 0):
        shocks[..., t] *= np.sqrt(variance)
        variance = 0.1 + 0.15 * (shocks[..., t] ** 2).mean(0) + 0.75 * variance
    return shocks


def loss_differences(kind, steps, n, runs):
    """Of two forecasts that are equally good."""
    shocks = two_shocks(kind, n, runs)
    if kind == "persistent":
        return signal.lfilter([1], [1, -0.9], shocks[0])[:, -n:]
    errors = signal.lfilter(np.ones(steps), [1], shocks)[..., -n:]
    return errors[0] ** 2 - errors[1] ** 2


@pytest.mark.parametrize(
    ("kind", "steps", "n"),
    # In 120 forecasts the last two are not exact: they reject 7.6% and 7.3% of these samples.
    [(*case, n) for case in [("plain", 1), ("plain", 4), ("garch", 4)] for n in (120, 1000)]
    + [("plain", 6, 1000), ("persistent", 1, 1000)],
)
def test_diebold_mariano_holds_its_size(kind, steps, n):
    samples = loss_differences(kind, steps, n, 1000)
    found, plain = (
        np.array([significance.mean_test(d, steps - 1, lags, 2)["p_value"] for d in samples])
        for lags in (None, steps - 1)
    )
    print(kind, steps, n, (found < 0.05).mean(), (found != plain).mean())
    assert_within((found < 0.05).mean(), np.sqrt(0.05 * 0.95 / len(samples)), 0.05)
    assert kind == "persistent" or (found == plain).mean() > 0.9


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize(("kind", "root"), [("plain", 0.5), ("plain", 0.95), ("garch", 0.5)])
def test_clark_west_holds_its_size(kind, root, steps):
    """A useless predictor, its slope estimated at each of 120 origins, against a forecast of zero."""
    shocks = two_shocks(kind, 120, 1000)
    x = signal.lfilter([1], [1, -root], shocks[0])[:, :-steps]
    y = signal.lfilter(np.ones(steps), [1], shocks[1])[:, steps:]
    slopes = ((x * y).cumsum(1) / (x * x).cumsum(1))[:, :-steps]
    adjusted = (2 * y[:, steps:] * slopes * x[:, steps:])[:, -120:]
    found = np.mean(
        [significance.mean_test(d, steps - 1, None, 1)["p_value"] < 0.05 for d in adjusted]
    )
    print(kind, root, steps, found)
    # The test is conservative by design, so only too many rejections count against it.
    assert found < 0.05 + limit(6) * np.sqrt(0.05 * 0.95 / len(adjusted))


def test_a_negative_variance_does_not_decide_the_test():
    found = significance.mean_test(np.tile([2.0, 0.0], 20), 1, None, 2)
    assert found["p_value"] < 0.01 < significance.mean_test(np.zeros(9), 20, None, 2)["p_value"]


@pytest.mark.parametrize("steps", [4, 12])
def test_pesaran_timmermann_finds_no_skill_in_calling_a_random_walk(steps):
    rng = np.random.default_rng(0)
    walks = rng.standard_normal((400, 301 + steps)).cumsum(1)
    changes = walks[:, 1 + steps :] - walks[:, 1:-steps]
    worthless = np.diff(walks)[:, :-steps] > 0
    informed = changes + 2 * np.sqrt(steps) * rng.standard_normal(changes.shape) > 0
    size, power = (
        np.mean(
            [
                significance.dependence_test(*pair, None, steps - 1)["p_value"] < 0.05
                for pair in zip(calls, changes > 0, strict=True)
            ]
        )
        for calls in (worthless, informed)
    )
    print(steps, size, power)
    assert_within(size, np.sqrt(0.05 * 0.95 / len(walks)), 0.05)
    assert power > 0.5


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
