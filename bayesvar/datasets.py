"""Bundled data, and recession indicators from turning points."""

from importlib.resources import files

import numpy as np
import pandas as pd

from bayesvar.data.recessions import recession_indicator

__all__ = ["recession_indicator", "us_quarterly"]


def us_quarterly(*, convention: str = "fred") -> pd.DataFrame:
    """Return quarterly data for the United States, 1959Q2 to 2026Q2.

    The series are those of the Bureau of Economic Analysis, the Bureau of Labor Statistics and the
    Federal Reserve Board, as compiled in FRED-QD (McCracken and Ng 2020; August 2026 vintage).

    Parameters
    ----------
    convention
        How the NBER's turning points become quarters: see `recession_indicator`.

    Returns
    -------
    pandas.DataFrame
        ``gdp_growth`` and ``inflation``, 400 times the change in the logs of GDPC1 and CPIAUCSL;
        ``term_spread``, GS10 minus TB3MS; ``fed_funds``, FEDFUNDS; and ``recession``, which is NaN
        in the last four quarters because the NBER dates a turning point up to a year after it.
    """
    with (files("bayesvar.data") / "us_quarterly.csv").open() as source:
        raw = pd.read_csv(source, index_col="quarter")
    raw.index = pd.PeriodIndex(raw.index, freq="Q", name="quarter")
    series = {
        "gdp_growth": 400 * np.log(raw["GDPC1"]).diff(),
        "inflation": 400 * np.log(raw["CPIAUCSL"]).diff(),
        "term_spread": raw["GS10"] - raw["TB3MS"],
        "fed_funds": raw["FEDFUNDS"],
        "recession": recession_indicator(raw.index, convention=convention),
    }
    return pd.DataFrame(series).iloc[1:]
