"""A table as publishers lay it out. Each writer takes one, and returns rows and the options it needs."""

import numpy as np
import pandas as pd


def _cells(values):
    return ["" if np.isnan(value) else f"{value:.4f}" for value in values]


def _parts(index, rng):
    if index.freqstr == "M":
        return index.strftime(str(rng.choice(["%b", "%B", "M%m"]))).tolist()
    names = [
        ["Q1", "Q2", "Q3", "Q4"],
        ["I", "II", "III", "IV"],
        ["Jan-Mar", "Apr-Jun", "Jul-Sep", "Oct-Dec"],
    ]
    return np.array(names[rng.integers(3)])[index.quarter - 1].tolist()


def _days(index, how="start"):
    return index.to_timestamp(how=how).strftime("%Y-%m-%d").tolist()


def _down(table, dates, heading="date"):
    return [
        [heading, *table],
        *([date, *_cells(row)] for date, row in zip(dates, table.to_numpy(), strict=True)),
    ]


def _beside(*blocks):
    length = max(map(len, blocks))
    blocks = [block + [[""] * len(block[0])] * (length - len(block)) for block in blocks]
    return [[cell for row in rows for cell in row] for rows in zip(*blocks, strict=True)]


def _turned(rows):
    return [list(column) for column in zip(*rows, strict=True)]


def _once(words):
    return [
        word if word != before else "" for word, before in zip(words, [None, *words], strict=False)
    ]


def wandering_days(table, rng):
    days = table.index.to_timestamp() + pd.to_timedelta(rng.integers(7, 23, len(table)), "D")
    return _down(table, days.strftime("%Y-%m-%d")), {}


def first_days_then_last(table, rng):
    at = rng.integers(1, len(table))
    return _down(table, _days(table.index)[:at] + _days(table.index, "end")[at:]), {}


def release_dates(table, rng):
    later = _days(table.index + 1)
    rows = [["realtime_start", "realtime_end"], *([day, "9999-12-31"] for day in later)]
    return _beside(*[rows, _down(table, _days(table.index))][:: rng.choice([1, -1])]), {}


def two_spellings(table, rng):
    second = table.index.strftime(
        str(rng.choice(["%Y", "%Y%m", "%Y-%m"] if table.index.freqstr == "M" else ["%Y", "%YQ%q"]))
    )
    rows = [["TIME PERIOD"], *([date] for date in second)]
    return _beside(*[rows, _down(table, _days(table.index, "end"))][:: rng.choice([1, -1])]), {}


def own_dates(table, rng):
    columns = [table[[name]].dropna() for name in table]
    gap = [[[""]]] * rng.integers(2)
    return _beside(
        *(block for own in columns for block in [_down(own, _days(own.index)), *gap])
    ), {}


def year_by_part(table, rng):
    year = pd.period_range("2000-01", "2000-12", freq=table.index.freq)
    rows = [["series", "Year", *_parts(year, rng), "Annual"]]
    for name, column in table.items():
        for number in sorted({*table.index.year}):
            own = column.reindex(pd.period_range(f"{number}-01", periods=len(year), freq=year.freq))
            rows.append([name, str(number), *_cells(own), "1.5"])
    return rows, {}


def _grouped(table, rng):
    groups, names = zip(*(name.split() for name in table), strict=True)
    return [["", *(_once(groups) if rng.integers(2) else groups)], ["date", *names]]


def two_headings(table, rng):
    return _grouped(table, rng) + _down(table, map(str, table.index))[1:], {}


def two_labels(table, rng):
    return _turned(two_headings(table, rng)[0]), {}


def years_above_parts(table, rng):
    years = table.index.year.astype(str).tolist()
    first = [[""], *([year] for year in (_once(years) if rng.integers(2) else years))]
    return _turned(_beside(first, _down(table, _parts(table.index, rng), ""))), {}


def year_and_number(table, rng):
    monthly = table.index.freqstr == "M"
    numbers = (table.index.month if monthly else table.index.quarter).astype(str)
    years = [["Year"], *([str(year)] for year in table.index.year)]
    return _beside(years, _down(table, numbers, "Month" if monthly else "Quarter")), {}


def annual_block(table, rng):
    form, years = (
        "%Y%m" if table.index.freqstr == "M" else "%YQ%q",
        pd.period_range("2001", "2003", freq="Y"),
    )
    annual = pd.DataFrame(1.5, years, table.columns)
    rows = [
        *_down(table, table.index.strftime(form), ""),
        [],
        ["Annual"],
        *_down(annual, map(str, years), ""),
    ]
    return rows, {"frequency": table.index.freqstr[0]}


def thirteenth_month(table, rng):
    letter, summary = ("M", "M13") if table.index.freqstr == "M" else ("Q", "Q05")
    rows = [["series_id", "year", "period", "value"]]
    for name, column in table.items():
        for period, value in zip(column.index, _cells(column), strict=True):
            rows.append(
                [
                    name,
                    str(period.year),
                    f"{letter}{period.month if letter == 'M' else period.quarter:02}",
                    value,
                ]
            )
            rows += [[name, str(period.year), summary, "9.5"]] * (period.month == 12)
    return rows, {}


def stray_cells(table, rng):
    rows = [[*row, "", ""] for row in _down(table, map(str, table.index))]
    rows[rng.integers(1, len(rows))][-rng.integers(1, 3)] = "0.42"
    return [*rows, [], ["", "123.4"]], {}


def era_dates(table, rng):
    def era(day):
        name, year = (
            ("R", day.year - 2018) if day >= pd.Timestamp("2019-05-01") else ("H", day.year - 1988)
        )
        return f"{name}{year}.{day.month}.{day.day}"

    return _down(table, map(era, table.index.to_timestamp()), "基準日"), {}


def dash_for_zero(table, rng):
    return [
        ["-" if cell == "0.0000" else cell for cell in row]
        for row in _down(table, map(str, table.index))
    ], {"zero": "-"}


WRITERS = [
    wandering_days,
    first_days_then_last,
    release_dates,
    two_spellings,
    own_dates,
    year_by_part,
    two_headings,
    two_labels,
    years_above_parts,
    year_and_number,
    annual_block,
    thirteenth_month,
    stray_cells,
    era_dates,
    dash_for_zero,
]


def lines(*rows):
    return "\n".join(rows) + "\n"
