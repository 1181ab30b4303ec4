"""The threshold and break tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bayesvar as bv
from tests import brute_force
from tests.monte_carlo import FALSE_ALARM
from tests.nonlinearity import nulls

UNSAFE = pytest.mark.filterwarnings("ignore:.*reject far too often")


@pytest.fixture
def data(us):
    return us.loc[:"2019Q4", ["gdp_growth", "term_spread"]]


@pytest.mark.parametrize(
    ("kind", "statistic", "last_row"),
    [("mean", 30.1926182356, 89), ("variance", 24.4883995457, 90)],
)
def test_break_statistics_equal_strucchange(data, kind, statistic, last_row):
    """From strucchange 1.5.3: Fstats(y ~ two lags of both, from = 0.15), and of its squared residuals."""
    result = bv.break_test(
        data, kind=kind, lags=2, equation="gdp_growth", trim=0.15, replications=1
    )
    assert result.statistic == pytest.approx(statistic, rel=1e-9)
    assert result.location == data.index[2 + last_row]


def test_threshold_statistics_equal_brute_force(data):
    data = data.round(1).loc["1980":]
    regressors, responses, values = brute_force.regression(data, 1, 3, "term_spread")
    n, options = len(responses), {"transition": "term_spread", "max_delay": 3, "replications": 1}
    for equation, block in [("gdp_growth", [0]), (None, [0, 1])]:
        own = responses[:, block]
        linear = np.linalg.slogdet(brute_force.squares(regressors, own) / n)[1]
        two, _, (delay,), ((level,),) = brute_force.search(regressors, own, values)
        three = min(
            np.linalg.slogdet(sum(brute_force.squares(regressors[m], own[m]) for m in masks) / n)[1]
            for at, levels, masks in brute_force.points(values, [np.ones(n, bool)], 3, 0.1, 5)
            if at == delay and level in levels
        )
        for regimes, gain in [(2, linear - two), (3, two - three)]:
            result = bv.threshold_test(data, equation=equation, regimes=regimes, **options)
            expected = (n - 3 * regimes) * np.expm1(gain) if equation else n * gain
            assert (result.statistic, result.delay) == (pytest.approx(expected), delay)
            assert (result.location == level) == (regimes == 2)


def null_data(rng, heteroscedastic=False, threshold=False):
    shocks = rng.standard_normal((170, 2))
    x = signal.lfilter([1], [1, -0.6], shocks[:, 0])
    before = np.append(0, x[:-1])
    noise = shocks[:, 1] * (np.sqrt(0.3 + 0.5 * before**2) if heteroscedastic else 1)
    y = signal.lfilter([1], [1, -0.3], 0.4 * before + 2.5 * threshold * (before > 0) + noise)
    return pd.DataFrame({"y": y, "x": x}).iloc[20:]


TESTS = {
    "threshold": (bv.threshold_test, {"transition": "x", "max_delay": 2}),
    "third regime": (bv.threshold_test, {"transition": "x", "regimes": 3}),
    "mean": (bv.break_test, {}),
    "variance": (bv.break_test, {"kind": "variance"}),
}


def rejections(name, runs, heteroscedastic=False, **options):
    test, own = TESTS[name]
    rng = np.random.default_rng(0)
    samples = (null_data(rng, heteroscedastic, name == "third regime") for _ in range(runs))
    results = [
        test(d, trim=0.15, replications=19, seed=i, **own, **options) for i, d in enumerate(samples)
    ]
    return sum(result.p_value <= 0.05 for result in results)


@UNSAFE
@pytest.mark.slow
@pytest.mark.parametrize("name", list(TESTS))
@pytest.mark.parametrize(("bootstrap", "equation"), [("fixed_regressor", "y"), ("residual", None)])
@pytest.mark.parametrize("robust", [False, True])
def test_size_is_about_five_percent(name, bootstrap, equation, robust):
    count = rejections(
        name,
        300,
        robust and name != "variance",
        bootstrap=bootstrap,
        equation=equation,
        robust=robust,
    )
    print(name, bootstrap, robust, f"{count / 300:.3f}")
    assert stats.binomtest(count, 300, 0.05).pvalue > FALSE_ALARM


@UNSAFE
def test_only_the_robust_bootstrap_survives_heteroscedasticity():
    plain, robust = (
        rejections("threshold", 100, True, equation="y", bootstrap="fixed_regressor", robust=flag)
        for flag in (False, True)
    )
    assert (
        stats.binomtest(robust, 100, 0.05).pvalue
        > FALSE_ALARM
        > stats.binomtest(plain, 100, 0.05).pvalue
    )


@UNSAFE
@pytest.mark.parametrize("bootstrap", ["fixed_regressor", "residual"])
def test_real_alternatives_are_found_and_located(bootstrap):
    rng, options = np.random.default_rng(1), {"bootstrap": bootstrap, "replications": 99, "seed": 1}
    found = bv.threshold_test(
        null_data(rng, threshold=True), transition="x", max_delay=2, **options
    )
    assert (found.p_value, found.delay, found.location) == (0.01, 1, pytest.approx(0, abs=0.1))
    calm = null_data(rng)
    for kind, changed in [
        ("mean", calm["y"] + 3 * (calm.index >= 100)),
        ("variance", calm["y"] * (1 + 4 * (calm.index >= 100))),
    ]:
        found = bv.break_test(calm.assign(y=changed), kind=kind, equation="y", **options)
        assert (found.p_value, found.location) == (0.01, pytest.approx(100, abs=15))


def test_a_transition_variable_with_too_few_values_is_refused(data):
    with pytest.raises(bv.ModelError, match="too few distinct values"):
        bv.threshold_test(
            data.assign(term_spread=data["term_spread"] < -0.5), transition="term_spread"
        )


def holds(count, runs):
    return stats.binomtest(count, runs, 0.05).pvalue > FALSE_ALARM


@pytest.mark.parametrize(("test", "null"), [("mean", "persistent"), ("variance", "garch")])
def test_the_defaults_are_not_misled(test, null):
    assert holds(nulls.rejections(test, null, 30), 30)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["threshold", "mean", "variance"])
@pytest.mark.parametrize(
    ("null", "equation", "extras"),
    [
        ("plain", "y", False),
        ("persistent", None, False),
        ("garch", None, False),
        ("lags", None, False),
        ("persistent garch", "y", False),
        ("persistent lags", "y", False),
        ("garch", "y", True),
    ],
)
def test_the_defaults_hold_their_size(test, null, equation, extras):
    count = nulls.rejections(test, null, 200, extras, equation=equation)
    print(test, null, equation, extras, count / 200)
    assert holds(count, 200)


@pytest.mark.slow
@pytest.mark.parametrize("equation", ["y", None])
def test_a_tripled_deviation_is_found(equation):
    count = nulls.rejections("variance", "plain", 100, scale=3, equation=equation)
    print(equation, count / 100)
    assert count > 80  # the usual standard of power


def test_the_great_moderation_is_found(data):
    found = bv.break_test(data[["gdp_growth"]], kind="variance", replications=499, seed=1)
    assert found.p_value < 0.05
    assert 1982 <= found.location.year <= 1984


@pytest.mark.parametrize(
    ("test", "null", "options", "words"),
    [
        ("mean", "persistent", {"bootstrap": "fixed_regressor"}, "persistent"),
        ("threshold", "persistent", {"bootstrap": "fixed_regressor"}, "persistent"),
        ("variance", "garch", {"bootstrap": "fixed_regressor"}, "ARCH"),
        ("variance", "garch", {"robust": False}, "ARCH.*robust=False"),
        ("threshold", "lags", {"robust": False}, "regressors.*robust=False"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_an_unsafe_bootstrap_is_warned_of(test, null, options, words):
    rng = np.random.default_rng(0)
    misleading = nulls.simulated(rng, null, 600)
    with pytest.warns(UserWarning, match=f'{words}.*bootstrap="residual" and robust=True') as found:
        nulls.p_value(test, misleading, replications=1, **options)
    assert found[0].filename == nulls.__file__
    nulls.p_value(test, misleading, replications=1)
    nulls.p_value(test, nulls.simulated(rng, "plain"), replications=1, **options)


@pytest.mark.parametrize("test", ["threshold", "mean", "variance"])
def test_a_singular_covariance_is_named(test):
    data = nulls.simulated(np.random.default_rng(0), "plain")
    for column, words in [
        (data["x"].diff(), "a combination of 'x', 'z'"),
        (data["x"].shift(), "'z'"),
    ]:
        singular = data.assign(z=column).dropna()
        with pytest.raises(bv.DataError, match=f"singular.*predict {words} exactly"):
            nulls.p_value(test, singular)
        assert nulls.p_value(test, singular, equation="y", replications=99, seed=1) < 1


def test_a_sample_too_short_for_a_break_says_so():
    with pytest.raises(bv.ModelError, match="too few rows: there are 13 for 2 regimes"):
        bv.break_test(nulls.simulated(np.random.default_rng(0), "plain", 14))
