"""The page of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from bayesvar.data.exogenous import exogenous_values
from bayesvar.reporting import checks, reproduction
from bayesvar.reporting.parts import Block, Page, Section, figure, paragraph, table
from bayesvar.results.forecast import Forecast

_FIGURES = {
    "plot_latent": "The latent index, which is above zero when the indicator is on.",
    "plot_regimes": "The data and their regimes.",
    "plot_probability": "One-step probabilities through the sample; shading marks what happened.",
}


def _percent(chance: float) -> str:
    return "under 1%" if chance < 0.005 else "over 99%" if chance > 0.995 else f"{chance:.0%}"


def _apart(quantiles: pd.Series) -> list[str]:
    """Write numbers to the places that give their range two figures, whatever their size."""
    places = int(np.clip(1 - np.floor(np.log10(np.ptp(quantiles.to_numpy()))), 0, 12))
    return [f"{value:,.{places}f}" for value in quantiles]


def _answer(fit: Any, forecast: Forecast | None) -> list[str]:
    findings = [f"{label}: {text}." for label, text in fit._findings().items()]
    if forecast is None:
        return [
            "There is no forecast, since it needs future values of the exogenous columns.",
            *findings,
        ]
    sample, first, last = forecast._sample, forecast._index[0], forecast._index[-1]
    if sample.indicator is None:
        low, median, high = _apart(forecast.quantiles()[name := sample.names[0]].iloc[0])
        return [
            f"In {first}, {name} is likely to be about {median} (90%: {low} to {high}).",
            *findings,
        ]

    def top(chances: pd.Series | pd.DataFrame) -> pd.Series:
        return chances if isinstance(chances, pd.Series) else chances.iloc[:, -1]

    what, classes = sample.indicator.highest, sample.indicator.classes
    chances = top(forecast.probability())
    words = f"The probability of {what} is {_percent(chances.iloc[0])} in {first}"
    if chances.idxmax() != first:
        words += f", and peaks at {_percent(chances.max())} in {chances.idxmax()}"
    elif last != first:
        words += f", and {_percent(chances.iloc[-1])} in {last}"
    labels = sample.indicator.labels
    usual = _percent((labels[labels >= 0] == len(classes) - 1).mean())
    answer = [f"{words}. Over the sample, it held {usual} of the time."]
    answer += [f"{words} is {_percent(chance)}." for words, chance in forecast._any_time().items()]
    if len(nowcast := top(fit.nowcast())) and nowcast.index[-1] == sample.index[-1]:
        answer.append(
            f"For {nowcast.index[-1]}, which is not yet labelled, it is {_percent(nowcast.iloc[-1])}."
        )
    return answer + findings


def _forecast(forecast: Forecast) -> Section:
    names = forecast._sample.names
    shown = (
        names if len(names) <= checks.MOST_SERIES else [*names[: checks.MOST_SERIES - 1], names[-1]]
    )
    title, headline = forecast._headline()
    caption = "Lines are medians; the bands hold 68% and 90% of the simulated paths."
    return Section(
        "Forecast", [figure(forecast.plot(shown), caption), table(headline, f"{title}.")]
    )


def _history(fit: Any) -> Section:
    blocks: list[Block] = []
    for method, caption in _FIGURES.items():
        if hasattr(fit, method) and not blocks:
            blocks.append(figure(getattr(fit, method)(), caption))
    if hasattr(fit, "regime_count") and fit.model.regimes is None:
        blocks.append(table(fit.regime_count(), "The evidence on the number of regimes."))
    return Section("Through the sample", blocks)


def page(fit: Any, horizon: int, exogenous: Any) -> Page:
    """Return a fit's page."""
    horizon, forecast = min(horizon, getattr(fit.model, "max_horizon", horizon)), None
    if exogenous is not None or fit._sample.exogenous.columns.empty:
        forecast = fit.forecast(horizon, exogenous=exogenous)
    verdict = list(dict.fromkeys([fit.diagnostics.advice, *map(str, fit._warnings())]))
    sections = [*([_forecast(forecast)] if forecast else []), _history(fit)]
    if fit._is_point:
        note = "These are maximum likelihood estimates, so the bands leave out their uncertainty."
        verdict.append(note)
        sections.append(
            Section("Estimates", [paragraph(note), table(fit.summary(), "The estimates.")])
        )
        fitting = f"fit_ml(data, paths={fit._results['paths']}, seed={fit.seed})"
    else:
        fits, misses = checks.predictive(fit)
        verdict += misses
        sections += [checks.mixing(fit), checks.learning(fit), fits]
        fitting = f"fit(data, {reproduction.call(fit._settings.recorded())})"
    lines = [f"model = {reproduction.source(fit.model)}", f"fit = model.{fitting}"]
    if forecast:
        future = exogenous_values(list(fit._sample.exogenous), forecast._index, exogenous)
        given = f", exogenous={future.tolist()}" * bool(future.size)
        lines.append(f"forecast = fit.forecast({len(forecast._index)}{given})")
    data = pd.concat([fit._sample.numbers(), fit._sample.exogenous], axis=1)
    sections.append(reproduction.section(data, fit._facts(), lines))
    title = f"{type(fit.model).__name__}, on data to {fit._sample.index[-1]}"
    return Page(
        title, _answer(fit, forecast), fit._converged, verdict, [s for s in sections if s.blocks]
    )
