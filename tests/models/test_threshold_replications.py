"""The results of Galvão (2002), on the GDP vintage of early 2001."""

import numpy as np
import pytest

import bayesvar as bv
from tests import real_data

SHARED = {"transition": "spread", "lags": {"growth": 2, "spread": 3}, "max_delay": 5}
FAMILY = {
    "VAR": {"regimes": 1},
    "T": {"by_equation": True},
    "TVAR": {},
    "SBMV": {"regimes": 1, "structural_break": True, "break_trim": 0.2, "by_equation": True},
    "SBT": {"structural_break": True, "break_trim": 0.3, "by_equation": True},
    "SBTVAR": {"structural_break": True, "break_trim": 0.3},
}
EVENTS = {
    name: bv.events.below("growth", at_least=2, consecutive=name == "A", within=5) for name in "AB"
}


def estimate(name):
    return bv.ThresholdVAR(**SHARED, **FAMILY[name]).fit_ml(real_data.galvao().loc[:"1999Q4"])


@pytest.mark.parametrize(
    ("name", "expected"), [("VAR", [136.87, 49.61]), ("TVAR", [125.55, 37.33])]
)
def test_sums_of_squares(name, expected):
    fit = estimate(name)
    sizes = fit.regime_probability().sum().to_numpy()
    assert sizes.sum() == 182
    variances = np.diagonal(fit.posterior["covariance"][0, 0], axis1=1, axis2=2)
    np.testing.assert_allclose(sizes @ variances, expected, atol=0.005)


def test_delays_and_thresholds():
    system, growth = estimate("TVAR").posterior, estimate("T").posterior.sel(equation="growth")
    assert (system["delay"].item(), round(system["threshold"].item(), 4)) == (4, 0.1933)
    assert (growth["delay"].item(), round(growth["threshold"].item(), 3)) == (1, 0.667)


@pytest.mark.slow
def test_the_break_is_near_1981_but_not_sharply():
    fit = estimate("SBTVAR")
    posterior = fit.model.fit(fit.data, seed=1).break_dates().iloc[0]
    print(fit.profile()["all"].nsmallest(3), posterior)
    assert 1980 <= fit.break_dates()["median"].item().year <= 1982
    assert posterior["lower"].year < 1980 < 1982 < posterior["upper"].year


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*reject far too often")  # the paper's bootstraps
def test_table_1():
    data, options = real_data.galvao().loc[:"1999Q4"], {"seed": 1, "replications": 1000}
    found = {}
    for equation in ("growth", "spread", None):
        for robust in (False, True):
            own = options | {"equation": equation, "robust": robust}
            own["bootstrap"] = "fixed_regressor" if equation else "residual"  # as in the paper
            found["threshold", equation, robust] = bv.threshold_test(data, **SHARED, **own)
            for kind in ("mean", "variance"):
                found[kind, equation, robust] = bv.break_test(
                    data.iloc[2:], kind=kind, lags=SHARED["lags"], **own
                )
                found[f"{kind} given a threshold", equation, robust] = bv.break_test(
                    data, kind=kind, **SHARED, **own
                )
    third = bv.threshold_test(
        data, **SHARED, regimes=3, bootstrap="residual", robust=True, **options
    )
    for key, result in found.items():
        print(*key, f"{result.statistic:.1f} {result.p_value:.3f} {result.location} {result.delay}")
    print(third)
    assert found["threshold", None, False].p_value < 0.05 < third.p_value
    assert str(found["mean", "growth", False].location - 1) == "1959Q2"
    assert found["variance", "growth", True].p_value < 0.05


def scores(traced):
    """Return the quadratic, log and Kuipers scores."""
    chance, happened = traced["probability"].clip(1 / 4000, 1 - 1 / 4000), traced["realised"] == 1
    kuipers = (chance[happened] > 0.5).mean() - (chance[~happened] > 0.5).mean()
    return (
        2 * ((chance - happened) ** 2).mean(),
        -np.log(chance.where(happened, 1 - chance)).mean(),
        kuipers,
    )


@pytest.mark.slow
def test_tables_3_and_4():
    data, quadratic = real_data.galvao(), {}
    for name in FAMILY:
        fit = estimate(name)
        traced = [fit.event_probability(event) for event in EVENTS.values()]
        table = [scores(each[start:]) for start in ("1954", "1983") for each in traced]
        forecast, quadratic[name] = fit.forecast(5, data=data), table[0][0]
        ahead = [*EVENTS.values(), *(bv.events.below("growth", at=h) for h in range(1, 6))]
        print(
            name,
            np.round(table, 3).ravel().tolist(),
            [round(100 * forecast.event_probability(e)) for e in ahead],
        )
    assert quadratic["SBTVAR"] < quadratic["TVAR"] < quadratic["VAR"]
    assert bv.events.realised(EVENTS["A"], data)["1979Q3":"1980Q2"].all()
