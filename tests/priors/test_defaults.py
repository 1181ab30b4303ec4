"""Default priors must leave the data to speak, whatever stands beside a series."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.regression.linear_model import OLS

import bayesvar as bv
from bayesvar.fitting.fit import core_of
from tests import real_data
from tests.examples import MODELS, SAVED, example_data
from tests.monte_carlo import assert_mean, assert_within

pytestmark = pytest.mark.filterwarnings("ignore::bayesvar.ConvergenceWarning")

INDEX = pd.period_range("1990Q1", periods=120, freq="Q")
NOISE = np.random.default_rng(0).standard_normal((3, 120))
DUMMIES = {f"q{q}": (INDEX.quarter == q) * 1.0 for q in (2, 3, 4)}
X = lfilter([1], [1, -0.95], NOISE[1])
CASES = {
    "seasons": {
        "y": lfilter([1], [1, -0.8], 0.5 * NOISE[0]) + np.tile([-12, 3, -1, 10], 30),
        **DUMMIES,
    },
    "copy": {"y": X + 0.01 * NOISE[0], "x": X},
    "collinear": {"y": 5 * X - 4 * np.roll(X, 1) + 0.1 * NOISE[0], "x": X, "lag": np.roll(X, 1)},
    "trend": {"y": 3 * np.arange(120) + 0.01 * NOISE[0], "t": np.arange(120.0)},
    "drift": {"y": np.cumsum(1 + 0.002 * NOISE[0])},
}


def assert_least_squares(fit, data):
    """Hold every regime's coefficients and deviation against the one regression that made the data."""
    y, x = data["y"], data[list(fit.model.exogenous)]
    found = OLS(y.iloc[1:], pd.concat([y.shift(), x], axis=1).assign(one=1.0).iloc[1:]).fit()
    own = fit.posterior.sel(equation="y", variable="y")
    slopes = [
        own["coefficients"].squeeze("lag"),
        *(own["exogenous_coefficients"].sel(exogenous=n) for n in x),
    ]
    regimes = own.sizes.get("regime", 1)
    for draws, estimate, error in zip(slopes, found.params, found.bse, strict=False):
        assert abs(float(draws.median()) - estimate) < error * regimes
    assert abs(
        float(own["covariance"].median()) ** 0.5 / found.scale**0.5 - 1
    ) < 2 * regimes / np.sqrt(240)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("prior", [bv.priors.Minnesota(), bv.priors.NormalInverseWishart()])
def test_a_bvar_agrees_with_least_squares(case, prior):
    data = pd.DataFrame(CASES[case], INDEX)
    assert_least_squares(bv.BVAR(exogenous=list(data)[1:], prior=prior).fit(data, seed=1), data)


@pytest.mark.parametrize("case", ["seasons", "copy"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (bv.ThresholdVAR, {"transition": "z", "trim": 0.4}),
        pytest.param(bv.BVAR, {"errors": "student"}, marks=pytest.mark.slow),
        pytest.param(bv.QualVAR, {"indicator": "on"}, marks=pytest.mark.slow),
        pytest.param(bv.ProbVAR, {"indicator": "on"}, marks=pytest.mark.slow),
        pytest.param(bv.QRVAR, {"indicator": "on"}, marks=pytest.mark.slow),
        pytest.param(bv.ChangePointVAR, {"regimes": 1}, marks=pytest.mark.slow),
    ],
)
def test_so_does_every_other_model(case, kind, options):
    data = pd.DataFrame(CASES[case], INDEX)
    model = kind(variables=["y"], exogenous=list(data)[1:], **options)
    assert_least_squares(
        model.fit(data.assign(z=NOISE[2], on=NOISE[2] > 0), seed=1, draws=300), data
    )


@pytest.mark.parametrize(
    "model",
    [
        bv.BVAR(),
        bv.BVAR(prior=bv.priors.NormalInverseWishart()),
        pytest.param(bv.ChangePointVAR(regimes=1), marks=pytest.mark.slow),
    ],
)
def test_the_size_of_a_trend_or_of_seasons_leaves_the_slopes_alone(model):
    y = lfilter([1], [1, -0.8], 0.5 * NOISE[0])
    w = lfilter([1], [1, -0.5], 0.8 * np.roll(y, 1) + 0.5 * NOISE[1])
    data = pd.DataFrame({"y": y, "w": w, "t": np.arange(120.0), **DUMMIES}, INDEX)
    model = replace(model, exogenous=list(data)[2:])
    pattern = 2 * data["t"] + np.tile([-120, 30, -10, 100], 30)
    plain, large = (
        model.fit(table, seed=seed).posterior["coefficients"]
        for seed, table in enumerate([data, data.assign(y=y + pattern)])
    )
    assert_mean(large - plain, 0)


def test_the_funds_rate_passes_through_to_bills():
    rates = real_data.quarterly_means()
    data = pd.DataFrame(
        {"y": rates["TB3MS"], "x": rates["FEDFUNDS"], "lag": rates["FEDFUNDS"].shift()}
    )["1985":"2019"]
    assert_least_squares(bv.BVAR(exogenous=["x", "lag"]).fit(data, seed=1), data)


def test_a_given_scale_still_shrinks_towards_zero():
    model = bv.BVAR(exogenous="x", prior=bv.priors.Minnesota(exogenous_scale=1e-4))
    fit = model.fit(pd.DataFrame(CASES["copy"], INDEX), seed=1)
    assert abs(fit.posterior["exogenous_coefficients"].mean()) < 1e-3


def test_a_sparse_series_is_imputed_as_well_as_by_a_straight_line():
    whole = pd.Series(1000 + np.cumsum(1 + 0.05 * NOISE[0][:61]), name="y")
    sparse = whole.where(whole.index % 3 == 0)
    fit = bv.BVAR().fit(sparse, seed=1, draws=300, tune=300)
    ours, deviation = fit.imputed()["y"], fit.posterior["covariance"].median() ** 0.5
    assert_within(float(deviation), 0.05 / np.sqrt(2 * 20), 0.05)  # from twenty changes
    # For a random walk the line is the best guess, so this allows only for Monte Carlo error.
    assert (ours - whole).std() < 1.1 * (sparse.interpolate() - whole).std()


def test_a_prior_that_still_overrules_the_data_says_so():
    data = pd.DataFrame({"x": NOISE[1], "y": np.roll(NOISE[1], 1) + 0.01 * NOISE[0]})
    with pytest.warns(UserWarning, match="overrules the data on 'y'.*least squares finds 0.0"):
        assert "overrules" in repr(bv.BVAR().fit(data, seed=1))


# As the release that saved each file gave them: its log marginal likelihood by the bridge.
EVIDENCE = {
    "bvar": -96.680222,
    "probvar": -122.366706,
    "qrvar": -133.486414,
    "threshold": -100.623079,
    "qualvar": -144.371162,
}
# These bridges now start from other proposals, so the size of the prior's cross-products pins it.
PRIOR_SIZE = {"bvar": 6.459362139, "qualvar": 7.539955023}


@pytest.mark.parametrize("name", EVIDENCE)
def test_an_old_fit_keeps_its_prior(name, tmp_path):
    old = bv.load(bv.load(SAVED / f"{name}-1.nc").save(tmp_path / "again.nc"))
    evidence, longer = old.log_marginal_likelihood("bridge"), old.extend(4)
    if name in PRIOR_SIZE:
        assert_within(evidence.value, evidence.standard_error, EVIDENCE[name])
        prior = core_of(longer).sampler.targets()[""].problem.prior
        assert np.abs(prior[:2]).sum() == pytest.approx(PRIOR_SIZE[name])
    else:
        assert evidence.value == pytest.approx(EVIDENCE[name], abs=1e-5)
    assert "defaults of bayesvar 0.1" in repr(longer)


def test_an_old_fit_is_extended_under_its_prior():
    old = bv.load(SAVED / "threshold-1.nc").extend(4).posterior["exogenous_coefficients"]
    assert float(old[:, 20:].sum()) == pytest.approx(-8.573574326)  # as that release gave it
    new = MODELS["threshold"].fit(example_data("threshold"), draws=24, chains=2, seed=7)
    assert not np.allclose(new.posterior["exogenous_coefficients"][:, 20:], old[:, 20:])
