"""A saved fit's forecast from newer data, and what moved it, as a folder of files."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayesvar.backtesting.job import usable
from bayesvar.batch import forecasting
from bayesvar.batch.forecasting import as_of_now, write_forecast
from bayesvar.batch.words import Source
from bayesvar.data import columns
from bayesvar.data.cautions import cautions_of
from bayesvar.errors import DataError
from bayesvar.fitting.fit import Fit, core_of
from bayesvar.fitting.indicator import IndicatorFit
from bayesvar.fitting.model import needs_of
from bayesvar.models.bvar.model import BVARFit
from bayesvar.models.qualvar.model import QualVARFit
from bayesvar.reporting import of_update
from bayesvar.reporting.page import write_page
from bayesvar.results.draws import READING
from bayesvar.results.files import csv_text, write_text
from bayesvar.results.forecast import Forecast
from bayesvar.results.news import News

FILES = (*forecasting.FILES[1:3], "news.csv", "report.html")


class Update(NamedTuple):
    """What newer data say."""

    forecast: Forecast
    nowcast: pd.Series | pd.DataFrame | None
    news: list[News]
    notes: list[str]
    warnings: list[str]


def newer_words(fit: Fit, given: dict[str, Any]) -> dict[str, Any]:
    """Return the words that read newer data: those of the fit's own command, but for any ``given``."""
    saved = dict(core_of(fit).parts.contents.results.get(READING, {}))
    files = given.get("files") or saved.get("files")
    if files is None:
        raise DataError("Give the newer files after the saved fit.")
    return saved | given | {"files": files}


def update(
    fit: Fit, source: Source, horizon: int, label_lag: int, variables: list[str], period: str | None
) -> Update:
    """Forecast from a source, and explain the change in each of some variables, or the default one."""
    model, table, notes = fit.model, source.table, cautions_of(source.table)
    exogenous, sample = list(needs_of(model).exogenous), core_of(fit).parts.sample
    columns.require(table, [*sample.names, *exogenous], "The newer data")
    data = usable(
        model, as_of_now(table[[*sample.names, *exogenous]], table, model, label_lag), False
    )
    future = table if exogenous else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found, names = [], list[str | None](variables) or [None]
        if isinstance(fit, BVARFit | QualVARFit):
            found = [fit.news(data, name, period, exogenous=future) for name in names]
        else:
            notes.append("Only bvar and qualvar say what moved a forecast.")
        forecast = fit.forecast(
            min(horizon, needs_of(model).max_horizon or horizon), data=data, exogenous=future
        )
        nowcast = fit.nowcast(data) if isinstance(fit, IndicatorFit) else None
    said = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
    return Update(forecast, nowcast, found, notes, list(dict.fromkeys(said)))


def news_table(news: list[News]) -> pd.DataFrame:
    """Return the causes of every change, under its target."""
    parts = [
        own.table.assign(before=own.before, after=own.after).set_axis([own.target] * len(own.table))
        for own in news
    ]
    return (pd.concat(parts) if parts else pd.DataFrame()).rename_axis("target")


def write_update(fit: Fit, made: Update, folder: Path) -> None:
    """Write `FILES`."""
    write_forecast(made.forecast, folder)
    write_text(folder / FILES[2], csv_text(news_table(made.news)))
    write_page(
        of_update.page(fit, made.forecast, made.nowcast, made.news, [*made.warnings, *made.notes]),
        folder / FILES[3],
    )
