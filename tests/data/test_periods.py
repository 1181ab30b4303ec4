"""A period that is typed in an option."""

import pandas as pd
import pytest

import bayesvar as bv


@pytest.mark.parametrize(
    "text",
    [
        "2004-T3",
        "T3 2004",
        "3Q04",
        "2004:3",
        "2004:03",
        "2004.3",
        "2004.5",
        "20043",
        "2004 III",
        "Aug-04",
        "15.08.2004",
        "H16.8.15",
    ],
)
def test_a_period_in_an_option_is_read_as_in_a_file(us, text):
    data = us.loc["1990":"2005", ["gdp_growth"]]
    assert bv.prepare(data, start=text, end=text).index.tolist() == [pd.Period("2004Q3")]
    fit = bv.BVAR(exclude=f"{text}..{text}").fit_ml(data, paths=10)
    assert "Excluded   2004Q3\n" in repr(fit)
    assert str(fit.forecast(1, origin=text).mean().index[0]) == "2004Q4"
    scenario = fit.forecast(2, origin="2004Q2", conditions={"gdp_growth": {text: 9.0}})
    assert scenario.mean().iloc[0, 0] == pytest.approx(9)


@pytest.mark.parametrize("text", ["2004-X3", "2004Q5", "2004-13", "12", "2004.37", "next year"])
def test_what_is_no_period_is_not_guessed(us, text):
    with pytest.raises(bv.ModelError, match="not a period"):
        bv.prepare(us, start=text)
