"""Public series that are not bundled, read in place from the folder ``BAYESVAR_DATA`` names."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesvar as bv


def path(name):
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    found = Path(os.environ.get("BAYESVAR_DATA", default)) / name
    if not found.exists():
        pytest.skip(f"{name} is not in the folder that BAYESVAR_DATA names")
    return found


def read(name, frequency):
    table = pd.read_csv(path(name), index_col=0)
    return table.set_axis(pd.PeriodIndex(table.index.astype(str), freq=frequency))


def growth(series):
    return 100 * np.log(series).diff()


def quarterly_means():
    monthly = read("us_monthly.csv", "M")
    return monthly.groupby(monthly.index.asfreq("Q")).mean()


def dueker():
    rates = quarterly_means()
    columns = {
        "gdp_growth": growth(read("us_gdp.csv", "Q")["VINTAGE_2000Q4"]),
        "inflation": growth(rates["CPIAUCSL"]),
        "term_spread": rates["GS10"] - rates["TB3MS"],
        "fed_funds": rates["FEDFUNDS"],
    }
    data = pd.DataFrame(columns).loc["1968Q1":"2000Q3"]
    return data.assign(recession=bv.datasets.recession_indicator(data.index, convention="midpoint"))


def us_monthly():
    raw = read("us_monthly.csv", "M")
    columns = {
        "output_growth": growth(raw["INDPRO"]),
        "inflation": growth(raw["CPIAUCSL"]),
        "term_spread": raw["GS10"] - raw["TB3MS"],
        "fed_funds": raw["FEDFUNDS"],
        "recession": raw["USREC"],
    }
    return pd.DataFrame(columns).loc["1959-01":"2019-12"]


def he():
    raw = read("us_monthly.csv", "M")
    columns = {
        "growth": growth(raw["INDPRO"]),
        "short_rate": raw["ZERO3M"],
        "spread": raw["ZERO60M"] - raw["ZERO3M"],
    }
    return pd.DataFrame(columns).loc["1964-01":"2006-12"]


def nyberg():
    raw = read("us_monthly.csv", "M")
    columns = {
        "spread": raw["GS10"] - raw["TB3MS"],
        "rate_change": raw["TB3MS"].diff(),
        "recession": raw["USREC"],
    }
    return pd.DataFrame(columns).loc["1972-01":"2010-12"]


def fornari_lemke(country):
    """Quarterly slope, short rate and annual share return; a quarter with any recession month is one."""
    if country == "us":
        raw = quarterly_means().rename(
            columns={"GS10": "long_rate", "TB3MS": "short_rate", "SP500": "share_prices"}
        )
        raw["recession"] = bv.datasets.recession_indicator(raw.index, convention="any")
    elif country == "germany":
        monthly = read("germany_monthly.csv", "M")
        raw = monthly.groupby(monthly.index.asfreq("Q")).mean()
        raw["recession"] = np.ceil(raw["recession"])
    else:
        raw = read("japan_quarterly.csv", "Q")
    columns = {
        "slope": raw["long_rate"] - raw["short_rate"],
        "short_rate": raw["short_rate"],
        "share_return": 100 * np.log(raw["share_prices"]).diff(4),
        "recession": raw["recession"],
    }
    return pd.DataFrame(columns).loc["1960Q1":"2009Q4"]


def galvao():
    """From 1953Q2, so that five delays leave the paper's 1954Q3 as the first fitted quarter."""
    rates = quarterly_means()
    columns = {
        "growth": growth(read("us_gdp.csv", "Q")["VINTAGE_2001Q1"]),
        "spread": rates["GS10"] - rates["TB3MS"],
    }
    return pd.DataFrame(columns).loc["1953Q2":"2000Q4"]


def romer():
    raw = read("us_monthly.csv", "M")
    columns = {
        "output_growth": growth(raw["INDPRO"]),
        "inflation": growth(raw["PCEPI"]),
        "term_spread": raw["GS10"] - raw["FEDFUNDS"],
        "fed_funds": raw["FEDFUNDS"],
        "romer": raw.index.astype(str).isin(
            ["1959-03", "1965-12", "1968-12", "1974-04", "1978-08", "1988-12"]
        ),
    }
    return pd.DataFrame(columns).loc["1959-02":"1996-09"]


def nowcasting():
    """Six monthly series to their ragged end, and quarterly GDP; the last year has no labels."""
    raw, gdp = read("us_monthly.csv", "M"), growth(read("us_gdp.csv", "Q")["GDPC1"])
    columns = {
        "gdp": gdp.set_axis(gdp.index.asfreq("M", "end")),
        **growth(raw[["PAYEMS", "INDPRO", "CPIAUCSL"]]),
        "UNRATE": raw["UNRATE"].diff(),
        "term_spread": raw["GS10"] - raw["TB3MS"],
        "FEDFUNDS": raw["FEDFUNDS"],
        "recession": raw["USREC"].iloc[:-12],
    }
    return pd.DataFrame(columns, raw.index).loc["1960":]


def germany():
    raw = read("germany_monthly.csv", "M")
    columns = {
        "spread": raw["long_rate"] - raw["short_rate"],
        "shares": growth(raw["share_prices"]),
        "recession": raw["recession"],
    }
    return pd.DataFrame(columns).iloc[1:]
