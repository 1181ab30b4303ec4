"""Publishers' layouts give the table that was meant, or a refusal; never another table."""

import csv
import io
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesvar as bv
from tests import real_data
from tests.data.layouts import WRITERS, lines

NAMES = [f"{place} {what}" for place in ("North", "South", "West") for what in ("output", "prices")]


def random_table(rng, length):
    frequency = rng.choice(["M", "Q"])
    index = pd.period_range(
        pd.Period("1990-01", frequency) + int(rng.integers(100)), periods=length, name="time"
    )
    # Some of these look like years, or like a month and a year.
    kinds = [
        rng.normal(size=length),
        rng.integers(1, 13, length) + 0.1987,
        rng.integers(1990, 2010, length),
        rng.integers(0, 3, length),
    ]
    table = pd.DataFrame(np.round([kinds[rng.integers(4)] for _ in NAMES], 4).T + 0.0, index, NAMES)
    for j in (1, 2):
        table.iloc[: rng.integers(length // 3 + 1), j] = np.nan
    return table


def read_back(writer, table, rng):
    (rows, options), text = writer(table, rng), io.StringIO()
    titles = [["A made-up table"], []] * rng.integers(2)
    csv.writer(text, delimiter=rng.choice([*",\t"])).writerows([*titles, *rows, *titles[::-1]])
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file.csv")).write_text(text.getvalue(), encoding="utf-8")
        return bv.read_table(path, **options)


@pytest.mark.parametrize("writer", WRITERS)
@given(seed=st.integers(0, 10**6), length=st.integers(3, 40))
def test_a_random_table_comes_back_the_same_or_is_refused(writer, seed, length):
    table = random_table(rng := np.random.default_rng(seed), length)
    try:
        found = read_back(writer, table, rng)
    except bv.DataError:
        assert length < 14  # a few dates can be ambiguous, but a year's cannot
    else:
        pd.testing.assert_frame_equal(found, table)


@pytest.mark.parametrize(
    ("name", "options", "shape", "column", "period", "value"),
    [
        ("months_shifted_back_a_day.csv", {}, (8, 1), 0, "1899-12", 1),
        ("year_by_month_grid.csv", {}, (33, 1), 0, "2012-03", 51.5),
        ("dash_means_zero.csv", {"zero": "-"}, (7, 2), 1, "2011-11", 0),
        ("second_date_column_becomes_series.csv", {}, (4, 1), 0, "2012", 43.25),
        ("each_series_has_its_own_dates.csv", {}, (7, 2), 1, "2011-03", 7),
        ("quarter_written_T3_in_options.csv", {"start": "2004-T3"}, (4, 1), 0, "2004Q3", 1.2),
        (
            "rate_listed_only_when_changed.csv",
            {"carry_forward": True},
            (273, 1),
            0,
            "2011-05-31",
            3.25,
        ),
        ("peaks_and_troughs.csv", {}, (57, 1), 0, "1998Q3", 1),
        ("two_row_header.csv", {}, (5, 4), 2, "2011-03", 60),
        ("two_label_columns_dates_across.csv", {}, (4, 4), 3, "2011-02", 60.6),
        ("value_that_looks_like_a_month.csv", {}, (5, 6), 3, "2011Q3", 12.1987),
        ("annual_block_below_monthly.csv", {"frequency": "M"}, (6, 2), 0, "2012-01", 2.1),
        ("month_13_annual_average.tsv", {}, (5, 1), 0, "2012-01", 3.8),
        ("scratch_cell_beside_table.csv", {}, (5, 2), 0, "2011-03", 99.5),
        ("japanese_era_dates.csv", {}, (5, 2), 1, "2019-05-07", 0.54),
    ],
)
def test_files_in_publishers_layouts(name, options, shape, column, period, value):
    table = bv.read_table(real_data.path(f"layouts/{name}"), **options)
    assert (table.shape, table.iloc[:, column][period]) == (shape, value)


def dated(*dates):
    return lines("date,x", *(f"{date},{i}.5" for i, date in enumerate(dates)))


def test_a_few_dates_that_slipped_over_a_months_end_are_put_back(read):
    dates = pd.date_range("2001-01", periods=12, freq="MS").to_series()
    dates.iloc[[3, 8]] -= pd.Timedelta(days=1)
    table = read(dated(*dates.dt.date))
    assert table.index.equals(pd.period_range("2001-01", "2001-12", freq="M"))
    assert "2001-03-31 have slipped" in table.attrs["cautions"][0]


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        (
            dated("2001-01-31", "2001-02-28", "2001-03-31", "2001-05-01", "2001-06-01"),
            "shift across",
            {"frequency": "D"},
            "2001-01-31",
        ),
        (
            dated(*(f"2001-{m:02}-01" for m in range(1, 12)), "2001-11-19"),
            "second date in 2001-11",
            {"frequency": "D"},
            "2001-01-01",
        ),
        (
            lines("survey,target,x", *(f"2001Q{q},2002Q{q},1.5" for q in (1, 2, 3))),
            "dates=",
            {"dates": "target"},
            "2002Q1",
        ),
        (
            dated(
                *(f"{y}-{m:02}-01" for y in (2001, 2002, 2003) for m in (3, 6, 9, 12)),
                "2004-01-01",
                "2004-02-01",
            ),
            "second date in 2004Q1",
            {"frequency": "M"},
            "2001-03",
        ),
        (
            lines("Kind,North,South", "Peak,Mar 2001,Jan 2001", "Trough,Nov 2001,Aug 2003"),
            "under 'North', 'South'",
            {"dates": "south"},
            "2001-01",
        ),
        (lines("date,x,y", "2001,1,tbd", "2002,2,3", "2003,2,3"), "'tbd'", {"select": "x"}, "2001"),
        (lines("date,x,y,y", "2001,1,2,3", "2002,2,3,4"), "there twice", {"select": "x"}, "2001"),
        (
            lines("date,id,value", "2001,x,1", "2002,x,2", "2001,y,?!", "2001,y,3"),
            "comes again",
            {"select": "x"},
            "2001",
        ),
        (
            dated("2001-01-10", "2001-02-20", "2001-06-05", "2001-06-12"),
            None,
            {"carry_forward": "x", "frequency": "M"},
            "2001-02",
        ),
    ],
)
def test_what_is_in_doubt_is_refused_and_an_option_settles_it(
    read, content, message, options, first
):
    with pytest.raises(bv.DataError, match=message or "carry_forward="):
        read(content, **({} if message else {"frequency": "M"}))
    assert str(read(content, **options).index[0]) == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,x\n", "no data rows"),
        (lines("Year,Q1,Q2,Q3,Q4", "2001,about 1,2,3,4", "2002,5,6,7,8"), "'about 1' in row 2"),
        ("series,2001Q1,2001Q2,2001Q3\n", "no data rows"),
        (lines("Year,Q3,Q4,Q1,Q2", "2001,1,2,3,4", "2002,5,6,7,8"), "fiscal year"),
        (
            lines("date,a,b", "2001,1,2", "2002,3,4", "date,c,d", "2003,5,6", "2004,7,8"),
            "two tables",
        ),
        (lines("peak,trough", "2001-03,2001-11", "2001-05,2002-01"), "two peaks running"),
        (
            lines("peak,trough", "1990-07,1991-03", "20O1-03,2001-11", "2007-12,2009-06"),
            "'20O1-03' in row 3",
        ),
        (
            lines("peak,trough", "March 2001,November 2001", "February 2020,Apirl 2020"),
            "'Apirl 2020'",
        ),
        (lines("peak,trough", "March 2001,November 2001", "Febuary 2020,"), "'Febuary 2020'"),
        (lines("peak,trough", "2001-03,2001-11", "as decided in March 2023,"), "'as decided in"),
        (lines("peak,trough", "Mar-01,Nov-01", "Febuary 2020,Aprl 2020"), "'Febuary 2020'"),
        (lines("peak,trough", "2001-11,2001-03", "2009-06,2007-12"), "before its peak"),
        (lines("peak,trough,peak,trough", "2001Q1,2001Q4,2011Q3,2013Q1"), "several economies"),
        (lines("peak,trough", "2001-03,2001-11", "2007,2009-06"), "'2007' in row 3"),
        (
            lines("year,month,x", "2010,Nov,1", "2010,Dec,2", "2010,Jan,3", "2010,Feb,4"),
            "fiscal year",
        ),
        (
            lines("Year,Jan,Feb,Mar,Apr,Maj,Jun,Jul", "2001,1,2,3,4,5,6,7", "2002,1,2,3,4,5,6,7"),
            "'Maj'",
        ),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(bv.DataError, match=message):
        read(content)


def test_a_series_as_r_prints_it(read):
    table = read(
        lines(
            "     Qtr1 Qtr2 Qtr3 Qtr4",
            "2001           1.5  2.5",
            "2002  3.5  4.5  5.5  6.5",
            "2003  7.5",
        )
    )
    assert (str(table.index[0]), table.iloc[:, 0].tolist()) == ("2001Q3", list(np.arange(1.5, 8)))


def test_placeholder_codes_and_sections_are_told_apart(read):
    table = read(
        lines(
            "Title,Output,Goods,Services,Prices",
            "Code,A1,ZZZ,ZZZ,B2",
            "2001,1,2,3,4",
            "2002,1,2,3,4",
        )
    )
    assert table.shape == (2, 4)
    table = read(
        lines(
            ",2001Q1,2001Q2,2001Q3",
            "North",
            "x,1,2,3",
            "y,1,2,3",
            "South",
            "x,4,5,6",
            "y,1,2,3",
            "Source: made up",
        )
    )
    assert table["South x"].tolist() == [4, 5, 6]


def test_a_formatted_empty_cell_far_away_is_no_obstacle(tmp_path):
    book = openpyxl.Workbook()
    for row in [["date", "x"], [2001, 1.5], [2002, 2.5]]:
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    assert bv.read_table(tmp_path / "a.xlsx")["x"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("rows", "columns", "first", "last"),
    [
        (
            ["Year,GDP,M1,M2,M3", "2001,1,2,3,4", "2002,5,6,7,8"],
            ["GDP", "M1", "M2", "M3"],
            "2001",
            "2002",
        ),
        (
            ["Year,Q1,Q2,Q3,Q4,Q5", "2001,1,2,3,4,5", "2002,5,6,7,8,9"],
            [f"Q{n}" for n in "12345"],
            "2001",
            "2002",
        ),
        (["Year,Mar,Jun,Sep,Dec", "2001,1,2,3,4", "2002,5,6,7,8"], ["file"], "2001Q1", "2002Q4"),
        (
            ["Year Q1 Q2 Q3 Q4", "2003 1.5 2.5", "2002 1.5 2.5 3.5 4.5", "2001 1.5 2.5 3.5 4.5"],
            ["file"],
            "2001Q1",
            "2003Q2",
        ),
        (
            [
                "Year,I,II,III,IV,V,VI,VII,VIII,IX,X,XI,XII",
                *(f"{y}" + ",0.5" * 12 for y in (2001, 2002)),
            ],
            ["file"],
            "2001-01",
            "2002-12",
        ),
        (
            [",x", "2019,9.5", "Nov,1.5", "Dec,2.5", "2020,9.5", "Jan,3.5"],
            ["x"],
            "2019-11",
            "2020-01",
        ),
        (
            ["Date,x,Maturity date,y", *(f"2001-0{m}-01,0.5,2002-0{m}-01,1.5" for m in (1, 2, 3))],
            ["x", "y"],
            "2001-01",
            "2001-03",
        ),
        (
            [
                "Year,x,Time deposits,y",
                *(f"{2001 + i},0.5,{20000 + 200 * i},1.5" for i in range(6)),
            ],
            ["x", "Time deposits", "y"],
            "2001",
            "2006",
        ),
        (
            ["date,series,value", *(f"2001-0{m},{s},0.5" for s in "PT" for m in (5, 6, 7))],
            ["P", "T"],
            "2001-05",
            "2001-07",
        ),
        (["Year,Q1,Q2,Q3,Q4", "2001,1,2,3,4"], ["file"], "2001Q1", "2001Q4"),
        (
            [",x", "2010/ 7- 9.,1.5", "10-12.,2.5", "2011/ 1- 3.,3.5", "4- 6.,4.5"],
            ["x"],
            "2010Q3",
            "2011Q2",
        ),
        (
            ["Year,Date,x", "2023,20 Sep.,4.5", "2023,2 Aug.,4.25", "2022,27 Jul.,0.5"],
            ["x"],
            "2022-07-27",
            "2023-09-20",
        ),
        (
            ["year,quarter,month,x", *(f"2001,{(m + 2) // 3},{m},0.5" for m in range(1, 7))],
            ["x"],
            "2001-01",
            "2001-06",
        ),
        (
            ["year,Q,x", *(f"{1990 + i},{1 + i % 4},0.5" for i in range(8))],
            ["Q", "x"],
            "1990",
            "1997",
        ),
        (
            ["Date,Reference month,x", *(f"2001-0{m + 1}-15,2001-0{m},0.5" for m in (5, 6, 7))],
            ["x"],
            "2001-05",
            "2001-07",
        ),
        (
            ["As of date,Maturity,x", *(f"2001-0{m}-15,2003-0{m}-15,0.5" for m in (1, 2, 3))],
            ["x"],
            "2001-01",
            "2001-03",
        ),
        (
            [
                "Line,,2022,,2023,",
                ",,Q3,Q4,Q1,Q2",
                "1,GDP,9,8,7,6",
                "2,Goods,5,4,3,2",
                "3,Goods,1,1,2,2",
            ],
            ["GDP", "2 Goods", "3 Goods"],
            "2022Q3",
            "2023Q2",
        ),
    ],
)
def test_look_alikes_are_told_apart(read, rows, columns, first, last):
    table = read(lines(*rows))
    assert (list(table), str(table.index[0]), str(table.index[-1])) == (columns, first, last)


def test_a_short_series_goes_by_its_own_dates_beside_a_long_one(read):
    months = pd.period_range("1990-01", periods=404, freq="M")
    late = [f"{month},{i}.25" for i, month in enumerate(months[-3:])] + [","] * 401
    content = lines(
        "Date,a,Date,b", *(f"{month},1.5,{own}" for month, own in zip(months, late, strict=True))
    )
    assert read(content)["b"].dropna().index.equals(months[-3:])
    with pytest.raises(bv.DataError, match="no file has the heading 'Dat'"):
        read(content, dates="Dat")


def test_changes_dated_by_month_are_carried_by_month(read):
    rate = read(dated("2010-01", "2010-04", "2010-07", "2010-10", "2011-02"), carry_forward="x")[
        "x"
    ]
    assert rate.index.equals(pd.period_range("2010-01", "2011-02", freq="M"))
    assert rate["2011-01"] == rate["2010-10"] != rate["2011-02"]


def test_changes_that_happen_to_be_a_year_apart_keep_their_days(read):
    content = lines("date,x", "2015-12-17,1", "2016-12-15,2", "2017-12-14,3")
    assert read(content, carry_forward="x", frequency="Y").loc["2016", "x"] == pytest.approx(
        1 + 17 / 366
    )


def test_october_is_not_lost_with_its_zero(read):
    found = read(lines("Peak,Trough", "2000.11,2002.01", "2018.1,2020.05"))["recession"]
    assert found["2018-10":"2018-11"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("rows", "caution"),
    [
        (["Fiscal year,x", "2001,1.5", "2002,2.5"], "'Fiscal year' is read as the calendar's"),
        (["Year,x", "2011/12,1.5", "2012/13,2.5", "2013/14,3.5"], "the first of the two"),
        (["Year,1,2,3,4", "2001,1.5,2,3,4", "2002,1.5,2,3,4"], "select= keeps them apart"),
    ],
)
def test_a_guess_that_moves_numbers_is_a_caution(read, rows, caution):
    assert caution in read(lines(*rows)).attrs["cautions"][0]
