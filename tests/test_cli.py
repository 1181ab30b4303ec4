import subprocess
import sys

import pandas as pd
import pytest

import bayesvar as bv
from bayesvar.cli import main


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["bayesvar", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


def test_the_demo_converges_prints_and_writes(run, tmp_path):
    code, out, err = run("forecast", "--seed", 1)
    assert (code, err) == (0, "")
    assert "Converged" in out
    assert "Nowcast" in out
    table = pd.read_csv(tmp_path / "output/forecast.csv", index_col=0)
    probability = bv.load(tmp_path / "output/fit.nc").forecast(8).probability()
    assert table.index.tolist() == list(map(str, pd.period_range("2026Q3", periods=8, freq="Q")))
    assert table["P(recession)"].tolist() == pytest.approx(probability.tolist())
    assert f"{probability.iloc[-1]:.3f}" in out
    assert (tmp_path / "output/forecast.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in run("forecast")[0]


def test_a_users_file_with_future_exogenous_values(run, us, tmp_path):
    data = us.loc["1985Q1":"2005Q2"].drop(columns="recession").rename(columns={"inflation": "=1+1"})
    data.loc["2005Q1":, ["gdp_growth", "=1+1", "fed_funds"]] = None
    data.to_timestamp().to_csv("mine.csv")
    options = ["forecast", "mine.csv", "--model", "bvar", "--lags", 3, "--exogenous", "term_spread"]
    assert "no value for 2005Q3" in run(*options)[0]
    code, out, err = run(*options, "--horizon", 2, "--draws", 20, "--quiet")
    assert (code, out) == (0, "")
    assert "Not converged" in err
    table = pd.read_csv(tmp_path / "output/forecast.csv", index_col=0)
    assert table.index.tolist() == ["2005Q1", "2005Q2"]
    assert "'=1+1 mean" in table


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--indicator", "recesion"], "Did you mean 'recession'"),
        (["--model", "qualvr"], "Did you mean 'qualvar'"),
        (["--model", "bvar", "--indicator", "recession"], "--indicator does not apply"),
        (["--horizon", "0"], "horizon must be"),
        (["absent.csv"], "absent.csv"),
    ],
)
def test_mistakes_get_one_line_and_write_nothing(run, tmp_path, arguments, message):
    code, out, _ = run("forecast", *arguments)
    assert code.startswith("error: ")
    assert message in code
    assert (code.count("\n"), out, list(tmp_path.iterdir())) == (0, "", [])


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("probvar --probit-lags term_spread:3,term_spread:4 --lags 2 --ml", "P(recession)"),
        ("qrvar --lags 2,1 --link logit --probit-lags term_spread:1 --ml", "Nowcast"),
        ("probit --probit-lags 1,2 --horizon 14 --ml", "2029Q4"),
        (
            "threshold --transition term_spread --max-delay 2 --variables gdp_growth,term_spread",
            "term_spread(t-",
        ),
        (
            "changepoint --variables gdp_growth --lags 2 --max-regimes 6 --regimes 2",
            "P(break by then)",
        ),
    ],
)
def test_every_model_runs_on_the_bundled_data(run, tmp_path, arguments, expected):
    code, out, err = run("forecast", "--seed", 1, "--model", *arguments.split())
    assert (code, err) == (0, "")
    assert expected in out
    assert repr(bv.load(tmp_path / "output/fit.nc")) in out


def test_help_does_not_load_jax():
    command = [sys.executable, "-X", "importtime", "-m", "bayesvar", "forecast", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Examples" in done.stdout
    assert " jax" not in done.stderr
