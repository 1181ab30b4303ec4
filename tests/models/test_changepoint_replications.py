"""He (2009) in sample. ``pytest -m slow -rP`` prints the tables."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesvar as bv
from bayesvar.fitting.fit import core_of
from tests import real_data
from tests.models.test_changepoint import HE, medians
from tests.monte_carlo import assert_mean, assert_within, limit, mean_and_error

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(10))
def test_hes_data_give_the_same_answer_from_any_seed(seed):
    fit = HE.fit(real_data.he(), seed=seed)
    table, bridge = fit.regime_count(), fit.regime_count("bridge")
    print(fit.diagnostics, table["posterior"].round(2).tolist(), medians(fit))
    assert fit.diagnostics.ok
    assert table["posterior"].idxmax() == 4
    # The median of a date jumps by a month when its distribution passes a half close by.
    rows = fit.posterior["break_row"].to_numpy()[..., 1:]
    dates = [fit.data.index.get_loc(date) for date in ("1979-10", "1982-11")]
    (before, early), (through, late) = mean_and_error(rows < dates), mean_and_error(rows <= dates)
    print(before.round(3), through.round(3), late.round(3))
    assert (before - limit(4) * early < 0.5).all()
    assert (through + limit(4) * late > 0.5).all()
    assert fit.break_dates()["median"][1].year == 1966
    assert table["standard_error"].max() < 0.5
    column = "log_marginal_likelihood"
    assert_within(table[column], table["standard_error"], bridge[column], bridge["standard_error"])


def test_hes_data_against_an_independent_implementation():
    fit = HE.fit(real_data.he(), seed=1)
    three = fit.given(regimes=3)
    assert medians(three) == ["1979-10", "1982-11"]
    assert [str(three.break_dates().loc[2, end]) for end in ("lower", "upper")] == [
        "1982-11",
        "1983-05",
    ]
    variances = np.diagonal(three.posterior["covariance"], axis1=3, axis2=4)
    print(fit.regime_count(), variances.mean((0, 1)).round(3), sep="\n")
    expected = [[0.634, 0.182, 0.112], [0.917, 2.178, 0.927], [0.281, 0.067, 0.083]]
    # The reference is rounded and has no stated error; allow it that of 400 draws.
    assert_within(*mean_and_error(variances), expected, variances.std((0, 1)) / 20 + 3e-4)

    # The odds of five regimes against four by the chains' time, and by the evidence of separate runs.
    share, error = mean_and_error(core_of(fit).parts.contents.draws[""].posterior["regimes"] == 4)
    four, five = (fit.given(regimes=count).log_marginal_likelihood() for count in (4, 5))
    prior = HE.regime_prior(515)
    weight = 1 / (1 + prior[5] / prior[4] * np.exp(five.value - four.value))
    print(f"share of time with four regimes {share:.3f} ({error:.3f}), estimated {weight:.3f}")
    assert_within(
        share,
        error,
        weight,
        weight * (1 - weight) * np.hypot(four.standard_error, five.standard_error),
    )

    with pytest.warns(bv.ConvergenceWarning, match="predictive mean .* is unstable"):
        fit.forecast(24).mean()


@pytest.mark.filterwarnings("ignore:The posterior sits on the cap")
def test_table_2():
    columns = {}
    for breaks in ("all", "intercept_and_covariance"):
        fit = replace(HE, breaks=breaks).fit(real_data.he(), seed=1)
        columns[breaks] = table = fit.regime_count()
        # Numbers that the chains never take are weighed by brief runs, which a full one checks.
        for count in (1, 3):
            full = fit.given(regimes=count).log_marginal_likelihood()
            own = table.loc[count]
            assert_within(
                own["log_marginal_likelihood"],
                own["standard_error"],
                full.value,
                full.standard_error,
            )
    print(pd.concat(columns).round(2).to_string())
    for table in columns.values():
        assert (table["log_marginal_likelihood"].diff().loc[2:3] > 0).all()


def test_tables_3_to_6():
    data, tables = real_data.he(), {}
    three, one = (replace(HE, regimes=count).fit(data, seed=1) for count in (3, 1))
    regimes = {f"regime {r}": three.posterior.sel(regime=r) for r in (1, 2, 3)}
    for name, own in (regimes | {"no break": one.posterior.sel(regime=1)}).items():
        parts = [
            own["intercept"],
            own["coefficients"],
            own["covariance"].to_numpy()[..., *np.tril_indices(3)],
        ]
        draws = np.hstack([np.reshape(np.asarray(part), (4000, -1)) for part in parts])
        tables[name] = pd.DataFrame([draws.mean(0), *np.quantile(draws, [0.025, 0.975], 0)]).T
    print(pd.concat(tables, axis=1).round(3).to_string())
    assert three.diagnostics.ok
    assert one.diagnostics.ok
    # Under so diffuse a prior, one regime's coefficients are those of least squares.
    least = bv.BVAR().fit_ml(data).posterior["coefficients"].to_numpy()[0, 0]
    assert_mean(one.posterior["coefficients"].sel(regime=1), least)
    # The short rate foretells growth before 1979, and the spread after 1982.
    assert tables["regime 1"].loc[4, 2] < 0 < tables["regime 3"].loc[5, 1]
