"""What preparation loses is said by every command and on its page."""

from pathlib import Path

import pytest

import bayesvar as bv
from tests.pages import Page

DATA = ["months.csv", "--frequency", "Q"]
MODEL = ["--model", "probit", "--ml"]
LOST, LATE = "loses its episode of 2020-03 to 2020-04", "for 2024-01 to 2024-02, are not used"


@pytest.fixture
def months(tmp_path):
    table = bv.datasets.us_monthly().loc["1985":"2024-02", ["term_spread", "recession"]]
    table.to_csv(tmp_path / "months.csv")
    return table


@pytest.mark.parametrize(
    ("command", "page"),
    [
        (["inspect", *DATA], None),
        (["forecast", *DATA, *MODEL], "output"),
        (["backtest", *DATA, *MODEL, "--start", "2023Q1", "--workers", 1], "backtest"),
        (["batch", "jobs.toml"], "results/own/probit"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_lost_episode_and_the_latest_months_are_told(run, months, command, page):
    Path("jobs.toml").write_text(
        'data.own = {files = "months.csv", frequency = "Q"}\nforecast.ml = true\n[models.probit]'
    )
    code, out, err = run(*command)
    texts = [out + err, *([Page(Path(page, "report.html")).text] if page else [])]
    assert code == 0
    assert all(
        words in text for text in texts for words in (LOST, "recession=max", LATE, "--mixed")
    )
    if page == "output":
        assert LOST in run("update", "output/fit.nc", "months.csv", "--quiet")[2]
        assert run("report", "output/fit.nc")[0] == 0
        assert all(
            LOST in Page(Path(name)).text for name in ("update/report.html", "output/fit.html")
        )


def test_nothing_is_said_of_what_is_kept_or_not_used(months):
    with pytest.warns(UserWarning, match=LOST):
        bv.prepare(months, frequency="Q")
    for options in ({"aggregate": {"recession": "max"}}, {"select": "term_spread"}):
        assert [
            LATE in text for text in bv.prepare(months, frequency="Q", **options).attrs["cautions"]
        ] == [True]
    assert not bv.prepare(months, frequency="Q", end="2019").attrs["cautions"]


def test_labels_that_stopped_are_counted(us):
    us.loc["2023":, "recession"] = None
    with pytest.warns(UserWarning, match="14 periods are unlabelled"):
        fit = bv.DirectProbit(indicator="recession", max_horizon=1).fit_ml(
            us[["term_spread", "recession"]]
        )
    assert "14 periods have none: 2023Q1" in repr(fit)
