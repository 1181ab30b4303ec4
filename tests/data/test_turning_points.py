"""Files of peaks and troughs, which become an indicator."""

import pandas as pd
import pytest

import bayesvar as bv
from tests.data.layouts import lines

CYCLES = [("2001-03", "2001-11"), ("2007-12", "2009-06"), ("2020-02", None)]
CHRONOLOGIES = {
    "words": lines(
        "Business cycles",
        "Peak month (Peak quarter),Trough month (Trough quarter),Months from peak to trough",
        "March 2001 (2001Q1),November 2001 (2001Q4),8",
        "December 2007 (2007Q4)*,June 2009 (2009Q2),18",
        "February 2020 (2019Q4),,",
        "Average,,13",
    ),
    "a row a point": lines(
        "Date,Turning point,Announced",
        *("Feb 2020,Peak,2020-06-08", "Jun 2009,Trough,2010-09-20", "Dec 2007,Peak,2008-12-01"),
        *("Nov 2001,Trough,2003-07-17", "Mar 2001,Peak,2001-11-26"),
    ),
    "announced first": lines(
        "Announced,Kind,Turning point",
        *("8 June 2020,Peak,marzo de 2001", "9 June 2020,Trough,noviembre de 2001"),
        *("1 July 2020,Peak,Dec 2007", "2 July 2020,Trough,Jun 2009", "3 July 2020,Peak,Feb 2020"),
    ),
    "parts": lines(
        "Peak year,Peak month,Trough year,Trough month",
        "2001,3,2001,11",
        "2007,12,2009,6",
        "2020,2,,",
    ),
    "day first, with a source": lines(
        "Peak,Trough",
        *("01/03/2001,01/11/2001", "01/12/2007,01/06/2009", "01/02/2020,"),
        '"Source: a committee, March 2021",',
    ),
    "eras": lines(
        "山,谷", "平成13(2001)年3月,平成13年11月", "平成19年12月,平成21年6月", "令和2年2月,"
    ),
    "starred": lines(
        "Peak,Trough", "*2001-03,2001-11¹", "2007-12,2009-06", "*February 2020 (not yet final),"
    ),
    "across": lines("Peak,2001-03,2007-12,2020-02", "Trough,2001-11,2009-06,"),
    "serials": lines("peak,trough", "36951,37196", "39417,39965", "43862,"),
    "days": lines(
        "peak,trough", "2001-03-01,2001-11-01", "2007-12-01,2009-06-01", "2020-02-01,ongoing"
    ),
}


@pytest.mark.parametrize("form", CHRONOLOGIES)
def test_peaks_and_troughs_become_an_indicator_beside_other_files(tmp_path, form):
    months = bv.datasets.us_monthly().loc["1995":"2021", ["fed_funds"]]
    months.to_csv(tmp_path / "rates.csv")
    (path := tmp_path / "cycles.csv").write_text(CHRONOLOGIES[form])
    expected = bv.datasets.recession_indicator(months, CYCLES).tolist()
    table = bv.read_table([path, tmp_path / "rates.csv"])
    assert (
        table["recession"].tolist()
        == bv.datasets.recession_indicator(months, path).tolist()
        == expected
    )
    assert "before its first peak, 2001-03" in table.attrs["cautions"][0]
    quarters = bv.read_table([path, tmp_path / "rates.csv"], frequency="Q")["recession"]
    assert quarters["2020Q1"] == (form == "words")  # where the committee's own quarter is given
    frame = pd.DataFrame(CYCLES, columns=["Peak", "Trough"])
    assert bv.datasets.recession_indicator(months, frame).tolist() == expected


def test_a_series_that_marks_its_peaks_is_still_a_series(read):
    rows = (f"{2000 + i},{i}.5,{['peak', 'trough', '', '', '', ''][i % 6]}" for i in range(12))
    assert list(read(lines("date,peak load,mark", *rows))) == ["peak load"]
    assert list(read(lines("year,peak,trough", "2001,1990,1750", "2002,2010,1800"))) == [
        "peak",
        "trough",
    ]
    loads = lines("date,Peak,Trough", "2001-05,1900,1700", "2001-06,900,1750", "2001-07,2010,1800")
    assert read(loads)["Peak"].tolist() == [1900, 900, 2010]


@pytest.mark.parametrize(
    "rows",
    [
        ("2008:1,2009:2", "2011:3,2013:1"),
        ("First quarter of 2008,2009 T2", "2011Q3,1st quarter 2013"),
    ],
)
def test_turning_points_in_quarters(read, rows):
    found = read(lines("Peak,Trough", *rows))["recession"]
    assert found.equals(
        bv.datasets.recession_indicator(found.index, [("2008Q1", "2009Q2"), ("2011Q3", "2013Q1")])
    )
    assert found.index.freqstr == "Q-DEC"


def test_a_recession_within_a_year_is_missed_aloud_or_kept(read):
    cycles = lines("Peak,Trough", "2001-03,2001-11", "2007-12,2009-06")
    with pytest.warns(UserWarning, match="loses its episode of 2001-04 to 2001-11"):
        assert read(cycles, frequency="Y").loc["2001", "recession"] == 0
    assert read(cycles, frequency="Y", aggregate={"recession": "max"}).loc["2001", "recession"] == 1


def test_columns_that_are_not_selected_add_no_labels_and_no_cautions(tmp_path):
    months = pd.period_range("2018-01", "2021-10", freq="M")
    rates = pd.DataFrame({"home": range(46), "abroad": range(46)}, months) + 0.5
    rates.loc["2021-05":, "home"] = None
    rates.to_csv(tmp_path / "rates.csv")
    (tmp_path / "cycles.csv").write_text(lines("Peak,Trough", "2018-03,2019-06"))
    files = [tmp_path / "rates.csv", tmp_path / "cycles.csv"]
    table = bv.read_table(files, frequency="Q", select=["home", "recession"])
    assert str(table.index[-1]) == "2021Q1"
    (late,) = (words for words in table.attrs["cautions"] if "not used" in words)
    assert "of home, for 2021-04, are not used, since 2021Q2" in late
    assert str(bv.read_table(files, frequency="Q", select="recession").index[-1]) == "2021Q3"
