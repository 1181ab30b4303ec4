import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesvar as bv


@pytest.fixture
def ragged(macro, tmp_path):
    """A file with a gap, so that there are chains, and a regressor that is known three periods on."""
    table = macro.reindex(pd.period_range("1985Q1", "2005Q3", freq="Q", name="date"))
    table.loc["2004Q4", "gdp_growth"] = np.nan
    table.assign(wave=np.cos(np.arange(len(table)))).to_csv(tmp_path / "data.csv")
    return (
        "data.csv",
        "--model",
        "bvar",
        "--lags",
        1,
        "--exogenous",
        "wave",
        "--horizon",
        3,
        "--seed",
        1,
    )


@pytest.fixture(autouse=True)
def _no_page(monkeypatch):
    """It takes seconds, and has its own tests."""
    monkeypatch.setattr("bayesvar.reporting.of_fit.page", lambda *_: None)
    monkeypatch.setattr("bayesvar.batch.forecasting.write_page", lambda *_: None)


def test_a_short_run_names_the_command_that_mends_it(run, ragged):
    code, _, told = run("forecast", *ragged, "--draws", 30)
    assert code == 0
    command = told.partition("draw more with: bayesvar ")[2].splitlines()[0].split()
    assert "--force" in run(*command[:-1])[0]
    code, printed, told = run(*command, "--json")
    assert (code, told, json.loads(printed)["converged"]) == (0, "", True)

    longer = bv.load("output/fit.nc").posterior
    run("forecast", *ragged, "--draws", longer.sizes["draw"], "--output", "direct")
    xr.testing.assert_equal(longer, bv.load("direct/fit.nc").posterior)
    assert Path("output/forecast.csv").read_text() == Path("direct/forecast.csv").read_text()
    assert "future values of 'wave'" in run(*command, "--horizon", 4)[0]


def test_without_draws_the_command_goes_on(run, ragged, monkeypatch):
    monkeypatch.setattr("bayesvar.results.diagnostics.MIN_ESS", 5000)
    assert json.loads(run("forecast", *ragged, "--json")[1])["min_ess"] >= 5000
    assert "'auto'" in run("forecast", *ragged, "--force", "--draws", "many")[2]


def test_a_fit_from_python_is_extended_by_a_number_and_an_estimate_refused(run, macro):
    bv.BVAR().fit(macro, seed=1).save("fit.nc")
    assert run("extend", "fit.nc", "--draws", 5)[0] == 0
    assert bv.load("output/fit.nc").posterior.sizes["draw"] == 1005
    bv.BVAR().fit_ml(macro).save("fit.nc")
    assert "no chains to extend" in run("extend", "fit.nc", "--force")[0]
