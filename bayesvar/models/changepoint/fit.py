"""The fit of a change-point VAR: when the breaks were, and what may come next."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.periods import ordinals
from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError, one_of, switch, whole_number
from bayesvar.models import laws
from bayesvar.models.changepoint import future
from bayesvar.models.changepoint.counts import CountingFit
from bayesvar.models.origins import Start, observed_starts
from bayesvar.models.projection import project_linear
from bayesvar.results.dates import date_table
from bayesvar.results.forecast import Forecast, Mixture

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ChangePointFit(CountingFit):
    """The posterior of a `ChangePointVAR`, for each number of regimes.

    `posterior`, `summary`, `to_arviz` and `break_dates` describe the most probable number;
    `forecast` and `break_probability` average over all.
    """

    _takes_conditions = _is_linear = True
    _remedy = (
        "If the chains still disagree, the data do not settle where the breaks are: try fewer lags "
        "or variables, or set min_regime_length."
    )

    # The breaks.

    def break_dates(self, level: float = 0.95) -> pd.DataFrame:
        """Return the first period of each new regime, given the most probable number of them.

        Parameters
        ----------
        level
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        pandas.DataFrame
            A row a break, with the periods ``median``, ``lower`` and ``upper``.
        """
        count = self._weights.idxmax()
        table = date_table(self._sample.index, self._break_rows(count), level)
        return table.set_axis(pd.RangeIndex(1, count, name="break"))

    def _break_rows(self, count: int) -> NDArray:
        return self._auxiliary(count, "edges")[:, 1:count] + self.model.lags

    def break_probability(self) -> pd.Series:
        """Return the probability that a new regime begins in each period, over all numbers of them."""
        index, draws = self._sample.index, self._settings.chains * self._settings.draws
        visits = [
            w * np.bincount(self._break_rows(k).ravel(), minlength=len(index))
            for k, w in self._weights.items()
        ]
        return pd.Series(np.minimum(sum(visits) / draws, 1.0), index, name="break_probability")

    def plot_regimes(self) -> "Figure":
        """Draw the data with the most probable regimes shaded, above the break probabilities."""
        from bayesvar.plots.regimes import regimes_figure

        return regimes_figure(self._sample.observed, self.break_dates(), self.break_probability())

    def plot_coefficient(
        self, equation: str | None = None, variable: str | None = None, *, lag: int = 1
    ) -> "Figure":
        """Draw one coefficient's posterior in each regime.

        Parameters
        ----------
        equation
            The variable that it helps to explain; by default the first.
        variable
            The lagged or exogenous variable that it multiplies; by default, the intercept.
        lag
            Which lag of ``variable``.
        """
        from bayesvar.plots.regimes import densities_figure

        names, exogenous = self._sample.names, list(self.model.exogenous)
        own = self.posterior.sel(equation=one_of("equation", equation or names[0], names))
        if variable is None:
            draws, what = own["intercept"], "Intercept"
        elif one_of("variable", variable, names + exogenous) in exogenous:
            draws, what = own["exogenous_coefficients"].sel(exogenous=variable), variable
        elif whole_number("lag", lag, 1) <= self.model.lags:
            draws = own["coefficients"].sel(variable=variable, lag=lag)
            what = f"{variable} at lag {lag}"
        else:
            raise ModelError(f"lag={lag} is beyond the model's {self.model.lags} lags.")
        starts = [self._sample.index[self.model.lags], *self.break_dates()["median"]]
        by_regime = pd.DataFrame(
            laws.pooled(draws.to_numpy()), columns=[f"from {start}" for start in starts]
        )
        return densities_figure(
            by_regime, f"{what} in the equation of {equation or names[0]}, by regime"
        )

    # The future.

    def forecast(
        self,
        horizon: int,
        *,
        conditions: Any = None,
        exogenous: Any = None,
        seed: int | None = None,
        origin: Any = None,
        data: pd.DataFrame | None = None,
        future_breaks: bool = True,
    ) -> Forecast:
        """Simulate the future, over the parameters, the breaks so far, their number and new breaks.

        Parameters
        ----------
        horizon, conditions, exogenous, seed
            As for the other models. Conditions update neither the parameters nor the chance of a break.
        origin, data
            Forecast from elsewhere. Before the sample's end this holds the regime that the origin
            was in, given the most probable number of them. After it, the last regime is taken to
            have lasted until the origin.
        future_breaks
            Allow the last regime to end, and new ones to be drawn from the meta-distribution, up
            to ``max_regimes`` in all. Such a regime can be explosive, so at long horizons prefer
            quantiles and densities to the mean.
        """
        sample = self._standing(origin, data)
        if sample.index[-1] < self._sample.index[-1]:
            return super().forecast(
                horizon,
                conditions=conditions,
                exogenous=exogenous,
                seed=seed,
                origin=origin,
                data=data,
            )
        sample.require_complete("A change-point VAR")
        seed = self._seed_for(seed)
        shape = self._settings.chains, self._settings.draws
        # Each number of regimes takes its share of the draws, to within one, at random places.
        rng, size = np.random.default_rng([seed, laws.REPLICATE_STREAM]), shape[0] * shape[1]
        places = (rng.permutation(size) + rng.random()) / size
        chosen = np.searchsorted(self._weights.cumsum().to_numpy()[:-1], places)
        coefficients, roots, leave = (
            np.stack([self._auxiliary(count, name) for count in self._counts])[
                chosen, np.arange(size)
            ]
            for name in ("coefficients", "roots", "leave")
        )
        law = laws.pooled(laws.law_of(self._chains.regimes(coefficients[None], roots[None])))
        current = np.array(self._counts)[chosen] - 1
        outlook = future.Outlook(law, leave * switch("future_breaks", future_breaks), current)
        return future.forecast(
            sample,
            outlook,
            shape,
            horizon,
            exogenous,
            self.model.min_regime_length,
            seed,
            conditions,
        )

    def _regime_rows(self) -> NDArray:
        rows = np.arange(self.model.lags, len(self._sample.index))
        return (rows[:, None] >= self._break_rows(self._weights.idxmax())[:, None]).sum(
            2, keepdims=True
        )

    def _starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        sample.require_complete("A change-point VAR")
        breaks = self._break_rows(self._weights.idxmax())[draws]
        shift = ordinals(sample.index)[0] - ordinals(self._sample.index)[0]
        for row, start in zip(rows, observed_starts(sample, rows, draws), strict=True):
            yield start._replace(context=(row + shift >= breaks).sum(1))

    def _wrap(self, sample: Sample, index: pd.Index, paths: NDArray, mixture: Mixture) -> Forecast:
        return future.ChangePointForecast(sample, index, paths, mixture)

    def _project(self, start: Start, regressors: NDArray, seed: int) -> tuple[NDArray, Mixture]:
        return project_linear(
            laws.taken(self._law, (start.draws, start.context)), start, regressors, seed, None
        )

    def _prior_draws(self) -> xr.Dataset:
        rng = np.random.default_rng([self.seed, laws.PRIOR_STREAM])
        size = self._settings.chains * self._settings.draws
        return self._chains.prior_draws(rng, size, self._weights.idxmax())

    def _findings(self) -> dict[str, str]:
        shares = ", ".join(f"{count}: {weight:.0%}" for count, weight in self._weights.items())
        dates = [
            f"{row.median} ({row.lower} to {row.upper})" for row in self.break_dates().itertuples()
        ]
        return {"Regimes": shares, "Breaks": ", ".join(dates) or "none"}
