"""Forecasts from any origin with the parameters held, written once on each model's projection."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar import events
from bayesvar.data.periods import matching
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError, ModelError, whole_number
from bayesvar.models import laws
from bayesvar.models.base import resolve_seed
from bayesvar.models.scenarios import Conditions, read_conditions
from bayesvar.results.estimates import EstimableFit
from bayesvar.results.forecast import Forecast, Mixture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATHS_AN_ORIGIN = 2000  # when stepping through the whole sample


class Start(NamedTuple):
    """Where ``n`` paths begin."""

    draws: NDArray  # (n,): each path's posterior draw, with the chains pooled
    history: NDArray  # (n, ...): its lags (n, p, m), as a rule
    context: Any = None  # whatever else the model needs to know of the origin
    conditions: Conditions | None = None


def observed_starts(sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
    """Yield the starts of a model that needs only the observed lags."""
    values = sample.observed.to_numpy()
    for row in rows:
        lags = values[row + 1 - sample.lags : row + 1]
        yield Start(draws, np.broadcast_to(lags, (len(draws), *lags.shape)))


class ProjectingFit(EstimableFit):
    """A fit that can forecast from wherever it is told to stand."""

    _takes_conditions = False

    def _seed_for(self, seed: int | None) -> int:
        return self.seed if seed is None else resolve_seed(seed)

    @abstractmethod
    def _starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        """Yield a start for each of the rising ``rows``, from the data up to that row alone."""

    @abstractmethod
    def _project(self, start: Start, regressors: NDArray, seed: int) -> tuple[NDArray, Mixture]:
        """Return paths ``(n, horizon, m)`` and the distribution that they are drawn from."""

    def _wrap(self, sample: Sample, index: pd.Index, paths: NDArray, mixture: Mixture) -> Forecast:
        return Forecast(sample, index, paths, mixture)

    def _path_draws(self, limit: int | None = None) -> NDArray:
        """Return the posterior draw of each path, evenly thinned to ``limit``."""
        total = self._settings.chains * self._settings.draws
        count = self._results.get("paths", total)
        count = min(count, limit or count)
        return np.arange(count) * total // count

    def _standing(self, origin: Any, data: pd.DataFrame | None) -> Sample:
        """Return the data up to a forecast's origin."""
        whole = self._sample if data is None else self._sample.like(data, self.model.exclude)
        row = origin_row(whole, origin)
        return whole if row == len(whole.index) - 1 else whole.through(row)

    def forecast(
        self,
        horizon: int,
        *,
        conditions: Any = None,
        exogenous: Any = None,
        seed: int | None = None,
        origin: Any = None,
        data: pd.DataFrame | None = None,
    ) -> Forecast:
        """Simulate the periods after the data end, or after another origin with the parameters held.

        Parameters
        ----------
        horizon
            How many periods.
        conditions
            A scenario: a dated table, or a mapping such as ``{"rate": [5.0, 4.5]}`` or ``{"rate":
            {"2001Q2": 4.5}}``, with NaN or nothing where a value is free. An indicator takes its
            classes. The parameters are not updated by the conditions.
        exogenous
            The future values of the model's exogenous regressors: a dated table that covers the
            horizon, or an array or mapping with one value a period.
        seed
            By default the fit's own, so that a fit always gives the same forecast.
        origin
            The last period whose data are used; by default the last that there is.
        data
            Stand in these data instead of those that were fitted, for instance newer ones.
        """
        sample = self._standing(origin, data)
        index, regressors = laws.future(sample, horizon, exogenous, len(self._path_draws()))
        if conditions is not None and not self._takes_conditions:
            raise ModelError(
                f"{type(self.model).__name__} cannot forecast under conditions, because it is not linear "
                "given its parameters. Use BVAR, QualVAR, ProbVAR or ChangePointVAR."
            )
        fixed = read_conditions(conditions, sample, index)
        (start,) = self._starts(sample, [len(sample.index) - 1], self._path_draws())
        start = start._replace(conditions=fixed)
        values, mixture = self._project(start, regressors, self._seed_for(seed))
        paths = values.reshape(self._settings.chains, -1, *values.shape[1:])
        forecast = self._wrap(sample, index, paths, mixture)
        forecast._fixed = forecast._fixed if fixed is None else fixed[:2]
        return forecast

    def event_probability(self, event: events.Event, horizon: int | None = None) -> pd.DataFrame:
        """Trace an event's probability through the sample, beside whether it happened.

        Each probability uses the data before its period, and parameters from the whole sample.

        Parameters
        ----------
        event
            As for `Forecast.event_probability`.
        horizon
            How many periods the event looks at, if it does not say.

        Returns
        -------
        pandas.DataFrame
            ``probability`` and ``realised``, dated by the first period that the event looks from.
        """
        length = events.horizon_of(event, horizon)
        shares = {f._index[0]: f.event_probability(event) for f in self._through_sample(length)}
        table = pd.Series(shares).rename_axis("time").to_frame("probability")
        actual = self._explained.numbers()
        if indicator := self._sample.indicator:
            actual[indicator.name] = events.signed(actual[indicator.name])
        return table.assign(realised=events.realised(event, actual, length))

    def plot_event(self, event: events.Event, horizon: int | None = None) -> "Figure":
        """Draw `event_probability`, shading the periods from which the event did happen."""
        from bayesvar.plots import canvas, series

        table = self.event_probability(event, horizon).reindex(self._sample.index)
        with canvas.panels(1, height=3.6) as (figure, (axes,)):
            series.draw_probability(axes, table["probability"], bars=False)
            canvas.shade(axes, table["realised"] == 1)
            canvas.time_axis(axes, table.index)
            axes.set_title(f"Probability of {getattr(event, '__name__', event)}")
        return figure

    def _through_sample(self, horizon: int) -> Iterator[Forecast]:
        """Yield the forecast from each origin whose horizon ends within the sample."""
        sample, exogenous = self._sample, self._sample.exogenous.to_numpy()
        rows = range(
            max(sample.lags - 1, 0), len(sample.index) - whole_number("horizon", horizon, 1)
        )
        if not rows:
            raise ModelError(f"horizon={horizon} reaches beyond the sample from every origin.")
        starts = self._starts(sample, rows, self._path_draws(_PATHS_AN_ORIGIN))
        for row, start in zip(rows, starts, strict=True):
            ahead = slice(row + 1, row + 1 + horizon)
            # An excluded period may lack a value, and nothing can be said from there.
            if not (np.isnan(exogenous[ahead]).any() or np.isnan(start.history).any()):
                values, mixture = self._project(start, exogenous[ahead], self.seed)
                yield self._wrap(sample, sample.index[ahead], values[None], mixture)


def origin_row(sample: Sample, origin: Any) -> int:
    """Return the row of a period from which a forecast can start; by default the last."""
    row = len(sample.index) - 1
    if origin is not None:
        (found,) = np.nonzero(matching(sample.index, [str(origin)], "origin"))
        if not len(found):
            raise DataError(
                f"The origin {origin} is outside the data, {sample.index[0]} to {sample.index[-1]}. "
                "Pass data= that reach it."
            )
        row = int(found[-1])
    if row + 1 < sample.lags:
        raise DataError(
            f"A forecast needs {sample.lags} periods up to its origin, and there are {row + 1}."
        )
    return row
