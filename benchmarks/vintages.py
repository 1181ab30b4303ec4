"""US data as they stood at each date, and the forecasts that others made then."""

from functools import cache

import numpy as np
import pandas as pd

from tests import real_data

FIRST, LABEL_LAG = "1960-01", 12
HORIZONS = (
    1,
    4,
    10,
)  # from a quarter's first month: the middles of it, the next, and the third after
_GROWTH = {
    "payrolls": "PAYEMS",
    "production": "INDPRO",
    "inflation": "CPIAUCSL",
    "claims": "CLAIMSx",
    "starts": "HOUST",
}


@cache
def _monthly(name: str) -> pd.DataFrame:
    return real_data.read(name, "M")


@cache
def _gdp() -> pd.DataFrame:
    """Return growth at an annual rate, by quarter and by the month of its vintage."""
    levels = pd.read_excel(
        real_data.path("vintages/routputMvQd.xlsx"), index_col=0, engine="calamine"
    )
    levels.index = pd.PeriodIndex(levels.index.str.replace(":", ""), freq="Q")
    levels.columns = pd.period_range("1965-11", periods=levels.shape[1], freq="M")
    return 4 * real_data.growth(levels)


def recessions() -> pd.Series:
    """Return today's labels."""
    return _monthly("us_monthly.csv")["USREC"]


def known_at(origin: pd.Period, vintage: pd.Period | None = None) -> pd.DataFrame:
    """Return the data through a month as they stood in the next, or in a later ``vintage``.

    Rates and share prices are never revised.
    """
    vintage, rates = vintage or origin + 1, _monthly("us_monthly.csv")

    def then(series: str) -> pd.Series:
        return _monthly(f"vintages/{series}.csv")[str(vintage)]

    gdp = _gdp()[vintage].loc[: origin.asfreq("Q") - 1]
    table = pd.DataFrame({name: real_data.growth(then(series)) for name, series in _GROWTH.items()})
    table = table.reindex(pd.period_range(FIRST, origin, freq="M"))
    return table.assign(
        unemployment=then("UNRATE").diff(),
        shares=real_data.growth(rates["SP500"]),
        term_spread=rates["GS10"] - rates["TB3MS"],
        credit_spread=rates["BAA"] - rates["AAA"],
        fed_funds=rates["FEDFUNDS"],
        gdp=gdp.set_axis(gdp.index.asfreq("M", "end")),
        recession=recessions().loc[: origin - LABEL_LAG],
    )


def gdp_outcomes(quarters: pd.PeriodIndex) -> pd.DataFrame:
    """Return each quarter's growth as first published, and as last."""
    rows = _gdp().loc[quarters]
    return pd.DataFrame({"first": rows.bfill(axis=1).iloc[:, 0], "latest": rows.iloc[:, -1]})


def survey() -> pd.DataFrame:
    """Return the Survey of Professional Forecasters' chances of a fall in GDP, and its nowcast."""

    def sheet(name: str, **options: str) -> pd.DataFrame:
        table = pd.read_excel(real_data.path(name), engine="calamine", **options)
        return table.set_axis(
            pd.PeriodIndex.from_fields(year=table["YEAR"], quarter=table["QUARTER"], freq="Q")
        )

    chances = sheet("downloads/Mean_RECESS_Level.xlsx")[["RECESS1", "RECESS2", "RECESS4"]] / 100
    compounded = sheet("vintages/spf_meanGrowth.xlsx", sheet_name="RGDP")["drgdp2"]
    return pd.DataFrame(
        {**chances.set_axis(HORIZONS, axis=1), "gdp": 100 * np.log1p(compounded / 100)}
    )
