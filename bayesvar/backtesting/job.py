"""The unit of a backtest's work: one fit, and its forecasts until the next."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from bayesvar.backtesting import rows
from bayesvar.backtesting.regressors import estimable
from bayesvar.errors import ConvergenceWarning, listing
from bayesvar.execution.workers import Failure, attempt
from bayesvar.fitting.fit import Fit, core_of
from bayesvar.fitting.model import Estimable, Model, fit_quietly, maximise_quietly, needs_of
from bayesvar.forecasting.origins import Request
from bayesvar.samplers.settings import Settings

STATUS = ["converged", "max_rhat", "min_ess", "note", "error"]


class Origin(NamedTuple):
    """All that concerns one origin. A model sees only ``known`` and ``exogenous``."""

    known: pd.DataFrame
    exogenous: pd.DataFrame | None  # the columns that are known in advance
    outcomes: rows.Outcomes

    def without(self, names: list[str]) -> "Origin":
        """Return this origin with some exogenous columns taken out."""
        ahead = None if self.exogenous is None else self.exogenous.drop(columns=names)
        ahead = None if ahead is None or ahead.columns.empty else ahead
        return Origin(self.known.drop(columns=names), ahead, self.outcomes)


def usable(model: Model, known: pd.DataFrame, ml: bool) -> pd.DataFrame:
    """Cut off a ragged end that the model cannot take; it then forecasts across the gap."""
    needs = needs_of(model)
    if needs.takes_gaps and not ml:
        return known
    whole = known.drop(columns=needs.indicator or []).notna().all(axis=1)
    return known.loc[: whole[whole].index[-1]] if whole.any() else known


def failed(cause: str) -> dict[str, Any]:
    """Return the result of an origin that has no forecast."""
    return {"status": [False, float("nan"), float("nan"), "", cause], "rows": []}


@dataclass(frozen=True, eq=False)
class Job:
    """Calling it gives each origin's ``status`` and ``rows``, as plain JSON values."""

    model: Model
    settings: Settings
    ml: bool
    asked: rows.Questions
    origins: list[Origin]
    future_breaks: bool = True

    def __call__(self) -> list[dict[str, Any]]:
        """Fit at the first origin, and forecast from all."""
        first = usable(self.model, self.origins[0].known, self.ml)
        model, idle = estimable(self.model, first, self.ml)
        if not idle:
            return self._results()
        origins = [origin.without(idle) for origin in self.origins]
        results, note = replace(self, model=model, origins=origins)._results(), STATUS.index("note")
        words = (
            f"Left out {listing(map(repr, idle), len(idle))}: constant, or a combination of other "
            "columns, in the periods that were fitted."
        )
        for result in results:
            result["status"][note] = f"{words} {result['status'][note]}".strip()
        return results

    def _results(self) -> list[dict[str, Any]]:
        fit = self._fit(usable(self.model, self.origins[0].known, self.ml))
        results = [attempt(lambda i=i: self._forecast(fit, i)) for i in range(len(self.origins))]  # type: ignore[misc]
        return [failed(r.cause) if isinstance(r, Failure) else r for r in results]

    def _fit(self, data: pd.DataFrame) -> Fit:
        if self.ml and isinstance(self.model, Estimable):
            return maximise_quietly(self.model, data, self.settings.seed)
        return fit_quietly(self.model, data, self.settings, False, coarse=True)

    def _forecast(self, fit: Fit, place: int) -> dict[str, Any]:
        known, exogenous, outcomes = self.origins[place]
        data = usable(self.model, known, self.ml)
        gap = len(known) - len(data)
        core, verdict, seed = core_of(fit), fit.diagnostics, self.settings.seed + place
        request = Request(
            gap + self.asked.reach, None, exogenous, seed, None, data if place else None
        )
        forecast = core.predict(request._replace(future_breaks=self.future_breaks))
        lines, notes = rows.of_forecast(forecast, gap, self.asked, outcomes)
        # The verdict already tells of chains that fell short.
        doubts = (
            str(w) if isinstance(w, ConvergenceWarning) else f"{rows.WARNED} {w}"
            for w in core.warnings()
        )
        note = " ".join([*doubts, *notes])
        return {
            "status": [core.converged, verdict.max_rhat, verdict.min_ess, note, ""],
            "rows": lines,
        }
