"""Impulse responses and decompositions."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from statsmodels.tsa.api import VAR

import bayesvar as bv
from tests import real_data
from tests.monte_carlo import assert_mean, assert_within


@pytest.fixture
def point(macro):
    return bv.BVAR(lags=3).fit_ml(macro)


def reference(data):
    fitted = VAR(data.to_numpy()).fit(3)
    fitted._results.sigma_u = fitted.sigma_u_mle  # the same parameters as ours
    return fitted


@pytest.mark.parametrize("ordering", [None, ["fed_funds", "gdp_growth", "inflation"]])
def test_recursive_responses_and_variance_shares_equal_statsmodels(macro, point, ordering):
    names = ordering or list(macro)
    theirs = reference(macro[names])

    def ours(result):
        return result.mean().sel(variable=names, shock=names)

    np.testing.assert_allclose(
        ours(point.irf(8, ordering=ordering)), theirs.irf(8).orth_irfs, atol=1e-12
    )
    summed = point.irf(8, ordering=ordering, cumulative=True)
    np.testing.assert_allclose(ours(summed), theirs.irf(8).orth_cum_effects, atol=1e-12)
    np.testing.assert_allclose(
        ours(point.fevd(8, ordering=ordering)), theirs.fevd(9).decomp.swapaxes(0, 1), atol=1e-12
    )


def test_a_generalised_shock_is_the_recursive_one_ordered_first(point):
    first = point.irf(
        6, ordering=["fed_funds", "inflation", "gdp_growth"], size=-2, unit="variable"
    )
    general = point.irf(6, identification="generalised", size=-2, unit="variable")
    np.testing.assert_allclose(*(r.mean().sel(shock="fed_funds") for r in (general, first)))
    np.testing.assert_allclose(np.diag(general.mean()[0]), -2)


def test_a_historical_contribution_is_its_shocks_through_the_responses(macro, point):
    theirs = reference(macro)
    shocks = np.linalg.solve(np.linalg.cholesky(theirs.sigma_u), theirs.resid.T).T
    expected = (theirs.orth_ma_rep(len(shocks) - 1) * shocks[::-1, None]).sum(0)
    np.testing.assert_allclose(point.historical_decomposition().mean()[-1, :, :3], expected)


def test_sign_restrictions_hold_and_the_rotations_are_uniform(macro):
    fit = bv.BVAR(lags=3).fit(macro, seed=1)
    signs = {"policy": {"fed_funds": 1, "inflation": -1}}
    with pytest.warns(UserWarning, match="met the signs in none of 500 rotations"):
        result = fit.irf(4, signs=signs, sign_horizon=1)
    policy = result.draws.sel(shock="policy", horizon=[0, 1])
    assert (policy.sel(variable="fed_funds") > 0).all()
    assert (policy.sel(variable="inflation") < 0).all()
    impact = fit.irf(0, signs=signs).draws.to_numpy()[:, :, 0]
    np.testing.assert_allclose(impact @ impact.mT, fit.posterior["covariance"])

    # Two errors with correlation r have opposite signs with probability arccos(r) / pi.
    point = bv.BVAR(lags=3).fit_ml(macro)
    covariance = point.posterior["covariance"].to_numpy()[0, 0]
    chance = np.arccos(covariance[1, 2] / np.sqrt(covariance[1, 1] * covariance[2, 2])) / np.pi
    assert_within(
        point.irf(0, signs=signs).acceptance_rate, chance * np.sqrt((1 - chance) / 1000), chance
    )
    assert_mean(
        point.fevd(0, signs={"any": {"inflation": 1}}).draws.sel(shock="any", variable="inflation"),
        1 / 3,
    )


def test_nonlinear_responses_of_a_linear_model_are_the_linear_ones(macro):
    fit = bv.BVAR(lags=3).fit(macro, seed=1)
    for identification, start in [("generalised", "mean"), ("recursive", "1990Q1")]:
        options = {"size": -1.5, "identification": identification}
        expected = fit.irf(8, **options).draws.sel(shock=["inflation"])
        np.testing.assert_allclose(
            fit.response("inflation", 8, start=start, **options).draws, expected, atol=1e-10
        )


def test_probvar_response_is_the_difference_of_two_closed_forms(us):
    data = us.loc[:"2019Q4", ["term_spread", "recession"]]
    fit = bv.ProbVAR(indicator="recession").fit_ml(data)
    c, a, variance, level, slope = (
        fit.posterior[n].item()
        for n in (
            "intercept",
            "coefficients",
            "covariance",
            "probit_intercept",
            "probit_coefficients",
        )
    )

    def two_ahead(spread):
        return ndtr((level + slope * (c + a * spread)) / np.sqrt(1 + slope**2 * variance))

    for start, spread in [
        ("mean", data["term_spread"].mean()),
        ({"term_spread": 0.2}, 0.2),
        ("1990Q1", data.loc["1990Q1"].iloc[0]),
    ]:
        found = fit.response("term_spread", 2, size=-1, unit="variable", start=start).mean()
        assert found.sel(variable="P(recession)", horizon=2).item() == pytest.approx(
            two_ahead(spread - 1) - two_ahead(spread)
        )


@pytest.mark.parametrize(
    "model",
    [bv.ThresholdVAR(transition="term_spread"), bv.QRVAR(indicator="recession")],
    ids=["threshold", "qrvar"],
)
def test_a_regime_models_response_is_the_change_in_its_forecast(us, model):
    data = us.loc[
        :"2006Q1", ["term_spread", *(["recession"] if hasattr(model, "indicator") else [])]
    ]
    fit = model.fit_ml(data, paths=40_000)
    shocked = data.copy()
    shocked.iloc[-1, 0] -= 1.5
    moved, calm = (
        fit.forecast(4, data=d).paths.sel(variable="term_spread") for d in (shocked, data)
    )
    down, up = (
        fit.response("term_spread", 4, size=s, unit="variable").mean()[1:, 0, 0]
        for s in (-1.5, 1.5)
    )
    np.testing.assert_allclose(down, (moved - calm).mean(("chain", "draw")))
    assert np.abs(down + up).max() > 0.02, "the two directions should not mirror each other"
    assert fit.irf(2).draws.sizes["regime"] == 2
    np.testing.assert_allclose(fit.irf(2, regime=1).draws, fit.irf(2).draws.sel(regime=1))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda f: f.irf(4, ordering=["inflation", "fed_funds"]), "ordering omits 'gdp_growth'"),
        (lambda f: f.irf(4, ordering=["inflaton"]), "Did you mean 'inflation'"),
        (lambda f: f.irf(4, unit="event"), "only a QualVAR"),
        (lambda f: f.irf(4, regime=1), "this model has none"),
        (lambda f: f.irf(4, signs={"x": {"inflation": 0}}), "must be 1 or -1"),
        (
            lambda f: f.irf(4, signs={s: {"inflation": 1, "fed_funds": -1} for s in "abc"}),
            "acceptance rate was 0 in 500,000",
        ),
        (lambda f: f.irf(10**11), r"would take [\d,.]+ GB.*shorter horizon"),
        (lambda f: f.forecast(10**8), r"would take [\d,.]+ GB"),
        (lambda f: f.response("inflation", 4, start={"rate": 1}), "Unknown variable in start"),
    ],
)
def test_bad_requests(point, attempt, message):
    with pytest.raises(bv.ModelError, match=message):
        attempt(point)


def test_bands_are_there_when_the_draws_are_too_large(point, monkeypatch):
    expected = point.historical_decomposition().draws.median(("chain", "draw"))
    monkeypatch.setattr("bayesvar.results.memory.memory", lambda: 77 * 3 * 8 * 5)
    parts = point.historical_decomposition()
    np.testing.assert_array_equal(parts.quantiles(0.5), expected)
    with pytest.raises(bv.ModelError, match=r"Use mean\(\), quantiles\(\) or plot\(\)"):
        parts.draws  # noqa: B018


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesvar.ConvergenceWarning")
def test_duekers_romer_dates():
    fit = bv.QualVAR(indicator="romer", lags=6).fit(real_data.romer(), draws=2000, seed=1)
    ordering = ["output_growth", "inflation", "romer", "term_spread", "fed_funds"]
    bands = (
        fit.irf(24, ordering=ordering, unit="event").quantiles([0.1, 0.5, 0.9]).sel(shock="romer")
    )
    covariances = (
        fit.posterior["covariance"]
        .sel(equation="romer")
        .quantile([0.05, 0.5, 0.95], ("chain", "draw"))
    )
    print(fit.diagnostics, (-covariances).to_pandas().round(3), sep="\n")
    for name in ("fed_funds", "output_growth", "romer"):
        print(bands.sel(variable=name).to_pandas().iloc[:, :13].round(2).to_string())
    assert fit.diagnostics.ok
    assert bands.sel(variable="romer", horizon=0, quantile=0.1) > 1, "an event takes a large shock"


@pytest.mark.parametrize("country", ["us", "germany", "japan"])
def test_fornari_and_lemkes_slope_shocks(country):
    data = real_data.fornari_lemke(country)[["slope", "short_rate", "recession"]]
    fit = bv.ProbVAR(indicator="recession", probit_lags=4).fit_ml(data)
    starts = {"mean": "mean", "steep": {"slope": data["slope"].mean() + data["slope"].std()}}
    paths = pd.DataFrame({
        (name, size): fit.response("slope", 12, size=size, unit="variable", start=start).mean()[:, -1, 0]
        for name, start in starts.items()
        for size in (-1, -2, 1)
    })  # fmt: skip
    peaks = paths.apply(lambda path: path[path.abs().idxmax()])
    print(country, (100 * peaks).round().tolist(), paths.abs().idxmax().tolist())
    if country == "us":
        assert peaks["mean", -2] > 2 * peaks["mean", -1] > -2 * peaks["mean", 1] > 0
        assert peaks["steep", -1] < peaks["mean", -1]
    else:
        assert (paths["mean", -1] * paths["mean", 1] <= 0).all()


def test_cholesky_is_another_word_for_recursive(macro):
    fit = bv.BVAR().fit_ml(macro)
    assert fit.irf(2, identification="Cholesky").draws.equals(fit.irf(2).draws)
