"""What the fit of any model of an indicator can say about it within the sample."""

from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.sample import Indicator
from bayesvar.models.structural.nonlinear import StructuralFit
from bayesvar.results.classes import probability_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class IndicatorFit(StructuralFit):
    """Probabilities are a Series for a binary indicator, and a column a class for an ordered one."""

    @abstractmethod
    def _log_nowcast(self) -> NDArray:
        """Return ``(unknown periods, class)``: the log probabilities given all the data."""

    @property
    def _indicator(self) -> Indicator:
        assert self._sample.indicator is not None
        return self._sample.indicator

    def _unknown(self) -> NDArray:
        """Mark the periods that have a nowcast."""
        return self._indicator.labels < 0

    def nowcast(self) -> pd.Series | pd.DataFrame:
        """Return the indicator's probability in the periods where it is unknown, given all data."""
        index = self._sample.index[self._unknown()]
        logs = self._log_nowcast() if len(index) else np.zeros((0, len(self._indicator.classes)))
        return probability_table(logs, index, self._indicator)

    def fitted_probability(self, horizon: int = 1) -> pd.Series | pd.DataFrame:
        """Return the indicator's probability in each period, as forecast ``horizon`` periods before.

        Each uses only the data up to its origin, but parameters estimated from the whole sample.

        Parameters
        ----------
        horizon
            How many periods ahead. The result is dated by the period that is forecast.
        """
        ends = {f._index[-1]: f._log_probabilities()[-1] for f in self._through_sample(horizon)}
        return probability_table(
            np.array(list(ends.values())), pd.Index(list(ends), name="time"), self._indicator
        )

    def plot_probability(self, horizon: int = 1) -> "Figure":
        """Draw `fitted_probability`, with the `nowcast` where the indicator is unknown.

        Parameters
        ----------
        horizon
            How many periods ahead.
        """
        from bayesvar.plots import canvas, series

        fitted, nowcast = self.fitted_probability(horizon), self.nowcast()
        index = self._sample.index
        with canvas.panels(1, height=3.6) as (figure, (axes,)):
            series.draw_probability(axes, fitted.reindex(index), bars=False)
            if isinstance(nowcast, pd.Series):
                canvas.shade(axes, self._events())
                if len(nowcast):
                    x = canvas.positions(nowcast.index)
                    axes.plot(x, nowcast, ".", color=canvas.RED, clip_on=False, label="nowcast")
                    figure.legend(loc="outside lower right")
            canvas.time_axis(axes, index)
            ahead = "one period" if horizon == 1 else f"{horizon} periods"
            axes.set_title(f"Fitted probability of {self._indicator.name}, {ahead} ahead")
        return figure

    def _events(self) -> pd.Series:
        return pd.Series(
            self._indicator.labels == len(self._indicator.classes) - 1, self._sample.index
        )
