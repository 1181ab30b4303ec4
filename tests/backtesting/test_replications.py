"""The papers' out-of-sample exercises, and every model against the spread probit."""

import numpy as np
import pandas as pd
import pytest

import bayesvar as bv
from tests import real_data

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayesvar.ConvergenceWarning"),
]


def show(table):
    print(table.round(3).to_string())


def test_he_table_7():
    models = {
        "no break": bv.ChangePointVAR(prior=bv.priors.he_diffuse(), regimes=1, max_regimes=1),
        "diffuse": bv.ChangePointVAR(prior=bv.priors.he_diffuse()),
        "informative": bv.ChangePointVAR(prior=bv.priors.he_litterman()),
    }
    result = bv.backtest(
        models, real_data.he(), start="2002-01", horizons=[1, 3, 6, 12], seed=1, workers=2
    )
    scores = result.scores().loc["growth", "log_score"].unstack()[list(models)]
    print(result, result.fits.groupby("model")["converged"].sum(), sep="\n")
    show(scores)
    assert (scores["diffuse"] > scores["no break"]).all()


BINARY = {"indicator": "recession", "probit_lags": {"spread": [3], "rate_change": [1]}}


def nyberg_losses(models, ml):
    data, shown = real_data.nyberg(), [1, 2, 3, 6, 9, 12]
    # The paper refits only when a trough has been announced: in December 1992 and July 2003.
    parts = [
        bv.backtest(
            models,
            data,
            start=a,
            end=b,
            horizons=12,
            refit_every=999,
            label_lag=20,
            ml=ml,
            seed=1,
        )
        for a, b in (("1992-12", "2003-06"), ("2003-07", "2010-11"))
    ]
    table = pd.concat(part.forecasts for part in parts).dropna(subset="actual")
    errors = (
        table.set_index(["variable", "model", "origin", "horizon"]).eval("mean - actual").unstack()
    )
    losses = {
        "spread": errors.loc["spread"] ** 2,
        "rate": errors.loc["rate_change"].cumsum(axis=1) ** 2,  # in levels
        "recession": 2 * errors.loc["recession"] ** 2,
    }
    found = pd.concat({name: loss.groupby("model").mean()[shown] for name, loss in losses.items()})
    show(found)
    return found


def test_nyberg_table_3():
    models = {
        "QR-VAR(1,1)": bv.QRVAR(lags=1, **BINARY),
        "VAR(1)": bv.BVAR(lags=1),
        "QR-VAR(4,3)": bv.QRVAR(lags=(4, 3), **BINARY),
        "VAR(4)": bv.BVAR(lags=4),
        "probit": bv.DirectProbit(autoregressive=True, **BINARY),
    }
    found = nyberg_losses(models, True)
    assert (found.loc[("spread", "QR-VAR(1,1)")] < found.loc[("spread", "VAR(1)")]).all()


def test_nyberg_table_6():
    variables = ["rate_change", "spread"]
    models = {
        "QR-VAR(1,1)": bv.QRVAR(lags=1, **BINARY),
        "MSVAR(1)": bv.MarkovSwitchingVAR(variables=variables, switching="all"),
        "VTVAR(2)": bv.ThresholdVAR(variables=variables, lags=2, transition="spread"),
    }
    losses = nyberg_losses(models, ["QR-VAR(1,1)", "VTVAR(2)"]).drop("recession")
    ratios = losses.rdiv(losses.xs("QR-VAR(1,1)", level=1), level=0).drop("QR-VAR(1,1)", level=1)
    show(ratios)
    assert (ratios[12] < 1).all()


def test_hidden_regimes_date_recessions_without_labels():
    months = bv.datasets.us_monthly().loc["1960":"2019"]
    quarters = bv.datasets.us_quarterly().loc["1960":"2019"]
    rows = {}
    for name, data, lags in [
        ("payroll_growth", months, 0),
        ("gdp_growth", quarters, 0),
        ("gdp_growth", quarters, 1),
    ]:
        fit = bv.MarkovSwitchingVAR(variables=[name], lags=lags).fit(data, draws="auto", seed=1)
        assert fit.diagnostics.ok
        chance = fit.regime_probability()[1]
        labels = data["recession"].reindex(chance.index)
        spells = (labels.diff() == 1).cumsum()[labels == 1]
        peaks = chance.groupby(spells).max().set_axis(labels.index[labels.diff() == 1].year)
        scores = [
            2 * ((own - labels) ** 2).mean()
            for own in (chance, fit.regime_probability(True)[1], labels.mean())
        ]
        rows[name, lags] = {
            **dict(zip(["smoothed", "filtered", "frequency"], scores, strict=True)),
            **peaks,
        }
        assert chance[labels == 1].mean() > 2 * chance[labels == 0].mean()
    show(pd.DataFrame(rows).T)


def test_fornari_and_lemke_table_3():
    data = real_data.fornari_lemke("us")
    rates = real_data.quarterly_means()
    data["credit"] = rates["BAA"] - rates["AAA"]
    short = {"sl": "slope", "i": "short_rate", "cs": "credit", "sr": "share_return"}
    models = {
        f"{names}; {lags}": bv.ProbVAR(
            indicator="recession", variables=[short[n] for n in names.split()], probit_lags=lags
        )
        for names in ("sl", "sl i", "sl cs", "sl sr", "sl i cs")
        for lags in (1, 4)
    }
    result = bv.backtest(
        models, data, start="1994Q4", end="2008Q2", horizons=[1, 4, 6], ml=True, seed=1
    )
    scores = result.scores(threshold=0.2).loc["recession", ["mae", "hit_rate"]].unstack("horizon")
    print(result)
    show(scores.loc[list(models)])
    assert (
        scores.loc["sl i; 4", ("mae", 1)]
        < scores.loc["sl; 4", ("mae", 1)]
        < scores.loc["sl; 1", ("mae", 1)]
    )


def test_accuracy_against_the_spread_probit():
    """Every model has its defaults, and the command line's lags; none was changed afterwards."""
    data = bv.datasets.us_quarterly(convention="majority").loc["1960Q1":"2019Q4"]
    spread = {"indicator": "recession", "variables": ["term_spread"]}
    models = {
        "spread probit": bv.DirectProbit(**spread),
        "DirectProbit": bv.DirectProbit(indicator="recession"),
        "ProbVAR": bv.ProbVAR(indicator="recession"),
        "QRVAR": bv.QRVAR(indicator="recession"),
        "QualVAR": bv.QualVAR(indicator="recession", lags=4),
    }
    options = {"start": "1984Q4", "end": "2018Q4", "horizons": [1, 2, 4], "label_lag": 4, "seed": 1}
    options["workers"] = 2
    result = bv.backtest(models, data, ml=["spread probit"], refit_every=4, **options)
    result = result.pool("equal").pool("log_score").pool("optimal")
    qps = result.scores().loc["recession", "qps"].unstack("horizon")
    print(result)
    show(qps)
    for name in ("QualVAR", "equal pool"):
        show(result.diebold_mariano(name, "spread probit").loc["recession"])

    # Models without an indicator answer with the chance of a fall in GDP, as the SPF does.
    others = {
        "BVAR": bv.BVAR(lags=4),
        "ThresholdVAR": bv.ThresholdVAR(transition="term_spread"),
        "ChangePointVAR": bv.ChangePointVAR(variables=["gdp_growth", "term_spread"]),
        "MarkovSwitchingVAR": bv.MarkovSwitchingVAR(variables=["gdp_growth", "term_spread"]),
    }
    falls = {f"fall {h}": bv.events.below("gdp_growth", at=h) for h in options["horizons"]}
    found = bv.backtest(
        others, data.drop(columns="recession"), events=falls, refit_every=28, **options
    )
    own = found.forecasts.query("kind == 'probability'")
    errors = own["mean"] - data["recession"].reindex(own["target"]).to_numpy()
    print(found)
    show((2 * errors**2).groupby([own["model"], own["horizon"]]).mean().unstack())

    # The two benchmarks have independent values, to three decimals and from another data vintage.
    qps = bv.backtest({"spread probit": models["spread probit"]}, data, ml=True, **options).scores()
    show(qps := qps.loc["recession", "qps"].unstack("horizon"))
    np.testing.assert_allclose(qps.loc["historical average"], [0.177, 0.177, 0.176], atol=0.002)
    np.testing.assert_allclose(qps.loc["spread probit"], [0.174, 0.163, 0.122], atol=0.002)
