"""A joint predictive distribution, by period."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

from bayesvar import events
from bayesvar.data import columns
from bayesvar.data.sample import Indicator, Sample
from bayesvar.errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    listing,
    one_of,
    probabilities,
    real_number,
    suggest,
)
from bayesvar.results.classes import probability_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Mixture(NamedTuple):
    """The predictive distribution of each period and variable, as ``n`` weighted normals."""

    mean: NDArray  # (n, time, variable)
    sd: NDArray
    weights: NDArray  # (n, time) or (n, 1), adding up to one
    log_classes: NDArray | None = None  # (time, class): the indicator's log probabilities
    chances: NDArray | None = None  # (paths, time): that its latent variable is above zero


def equal_mixture(mean: NDArray, sd: NDArray) -> Mixture:
    """Return the mixture with one normal for each path."""
    return Mixture(mean, sd, np.full((len(mean), 1), 1 / len(mean)))


class Forecast:
    """What may happen next, given the data: made by a fit's ``forecast``."""

    _joint = True  # whether the paths say how the periods move together
    _fixed: tuple = ((), ())  # the steps and variables of a scenario's conditions

    def __init__(self, sample: Sample, index: pd.Index, paths: NDArray, mixture: Mixture) -> None:
        if not (np.isfinite(paths).all() and np.isfinite(mixture.sd).all()):
            raise ModelError(
                f"Explosive draws overflow within horizon={len(index)}. Use a shorter horizon."
            )
        self._sample, self._index, self._values, self._mixture = sample, index, paths, mixture

    @cached_property
    def paths(self) -> xr.DataArray:
        """The simulated futures, with dims ``chain, draw, time, variable``.

        There is one for each posterior draw. An indicator appears as its latent variable.
        """
        chains, draws = (np.arange(size) for size in self._values.shape[:2])
        coords = {
            "chain": chains,
            "draw": draws,
            "time": self._index,
            "variable": self._sample.names,
        }
        return xr.DataArray(self._values, coords, list(coords), name="paths")

    def mean(self) -> pd.DataFrame:
        """Return the predictive mean, a row a period and a column a variable.

        An indicator's column is the mean of its latent variable; for its chances, see `probability`.

        Warns
        -----
        ConvergenceWarning
            If a few explosive draws dominate it, so that it would change from run to run.
        """
        means, doubt = self._mean_and_doubt()
        if doubt:
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        return pd.DataFrame(means, self._index, self._sample.names)

    def _mean_and_doubt(self) -> tuple[NDArray, str]:
        centres, sd, weights = self._mixture[:3]
        means = (weights[..., None] * centres).sum(0)
        typical = np.median(centres, axis=0)
        pull = np.abs(weights[..., None] * (centres - typical)).max(axis=0)
        spread = np.median(sd, axis=0) + np.median(np.abs(centres - typical), axis=0)
        unstable = np.argwhere(pull > max(0.1, 10 * weights.max()) * spread)
        if not len(unstable):
            return means, ""
        period, name = self._index[unstable[0, 0]], self._sample.names[unstable[0, 1]]
        return means, (
            f"The predictive mean of {name!r} is unstable from {period} on: a few explosive "
            "draws dominate it. Use quantiles(0.5), which like the densities is not affected."
        )

    def quantiles(self, q: float | Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """Return quantiles of the paths, a row a period.

        Parameters
        ----------
        q
            One probability, for a column a variable; or several, for ``(variable, quantile)``
            columns.
        """
        levels = probabilities("q", q)
        values = np.quantile(self.paths.to_numpy(), levels, axis=(0, 1))
        if levels.ndim == 0:
            return pd.DataFrame(values, self._index, self._sample.names)
        names = pd.MultiIndex.from_product(
            [self._sample.names, levels], names=["variable", "quantile"]
        )
        return pd.DataFrame(
            np.moveaxis(values, 0, 2).reshape(len(self._index), -1), self._index, names
        )

    def probability(self) -> pd.Series | pd.DataFrame:
        """Return the indicator's probability in each period.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The probability of 1 for a binary indicator; a column a class for an ordered one. Each
            is an average of normal probabilities, which is more precise than a count of paths.
        """
        return probability_table(self._log_probabilities(), self._index, self._indicator())

    def log_density(self, actual: pd.DataFrame | pd.Series) -> pd.DataFrame:
        """Return the log predictive density of what happened, by period and variable.

        Each density is an exact mixture of normals. For an indicator it is the log probability of
        the class that occurred.

        Parameters
        ----------
        actual
            A dated table. Periods outside the forecast and unknown columns are not used.

        Returns
        -------
        pandas.DataFrame
            The forecast's periods by the variables that ``actual`` has, NaN where it has no value
            or a scenario fixes it.
        """
        table = columns.on_periods(actual, self._index, "The actual values")
        names = [name for name in self._sample.names if name in table.columns]
        if not names or table[names].isna().all(axis=None):
            raise DataError(
                f"The actual values hold none of {listing(map(repr, self._sample.names))} for "
                f"{self._index[0]} to {self._index[-1]}. Check their dates and column names."
            )
        return pd.DataFrame({name: self._log_density(table[name]) for name in names}, self._index)

    def levels(
        self, variable: str, last: float | pd.Series, *, kind: str = "log", scale: float = 100.0
    ) -> xr.DataArray:
        """Turn a growth rate or a difference back into levels, path by path.

        Parameters
        ----------
        variable
            The modelled rate or difference.
        last
            The level in the last period before the forecast, or a dated series that holds it.
        kind
            What the variable is: ``scale`` times the change in the log (``"log"``) or the relative
            change (``"percent"``); or the change itself (``"difference"``).
        scale
            100 for percent a period, 400 for quarters at an annual rate.

        Returns
        -------
        xarray.DataArray
            Levels with dims ``chain, draw, time``.
        """
        changes = self.paths.sel(
            variable=one_of("variable", variable, self._sample.observed), drop=True
        )
        origin = self._index[:1] - 1
        if isinstance(last, pd.Series):
            last = columns.on_periods(last, origin, "The levels").iloc[0, 0]
        level = real_number(f"The level in {origin[0]}", last)
        if one_of("kind", kind, ["log", "percent", "difference"]) == "difference":
            return (level + changes.cumsum("time")).rename(variable)
        rates = changes / real_number("scale", scale, above=0)
        if (usual := float(abs(rates).median())) > 1:
            warnings.warn(
                f"{variable!r} would grow by about {usual:.0%} a period. If it is already a level, "
                "read it from paths; if it is a change, use kind='difference'.",
                stacklevel=2,
            )
        growth: Any = np.exp(rates.cumsum("time")) if kind == "log" else (1 + rates).cumprod("time")
        return (level * growth).rename(variable)

    def event_probability(self, event: events.Event) -> float:
        """Return the share of the paths on which an event happens.

        Parameters
        ----------
        event
            One from `bayesvar.events`, or any function that takes `paths` and returns True or
            False for each chain and draw. There, an indicator is on when it is above zero.
        """
        indicator = self._sample.indicator
        events.check_scale(event, [indicator.name] if indicator else [])
        one_period = getattr(event, "first", 1) == getattr(event, "horizon", len(self._index))
        if not (self._joint or one_period):
            warnings.warn(
                "A direct probit treats its horizons as independent, so an event that spans several "
                "is misjudged. Use ProbVAR, QRVAR or QualVAR for it.",
                stacklevel=2,
            )
        return float(events.outcomes(event, self.paths).mean())

    def plot(self, variables: Sequence[str] | str | None = None) -> "Figure":
        """Draw a fan chart for each variable after its recent history.

        Parameters
        ----------
        variables
            Which to draw; by default all. An indicator is drawn as its probability.
        """
        from bayesvar.plots import canvas, series

        sample = self._sample
        names = [variables] if isinstance(variables, str) else list(variables or sample.names)
        for name in names:
            if name not in sample.names:
                raise ModelError(f"There is no variable {name!r}. {suggest(name, sample.names)}")
        names.sort(key=lambda name: name in sample.observed)
        quantiles = self.quantiles(series.FAN)
        history = sample.observed.iloc[-max(16, 2 * len(self._index)) :]
        with canvas.panels(len(names), columns=2) as (figure, panels):
            for name, axes in zip(names, panels, strict=True):
                if name in history:
                    series.draw_history(axes, history[name])
                    series.draw_fan(axes, quantiles[name])
                    canvas.time_axis(axes, history.index.append(self._index))
                    axes.set_title(name)
                else:
                    series.draw_probability(axes, self.probability(), bars=True)
                    canvas.time_axis(axes, self._index)
                    axes.set_title(f"Probability of {name}")
            handles, labels = panels[-1].get_legend_handles_labels()
            if handles:
                figure.legend(handles[::-1], labels[::-1], loc="outside lower right", ncols=3)
        return figure

    def _indicator(self) -> Indicator:
        if self._sample.indicator is None:
            raise ModelError(
                "This model has no indicator, so it gives no probability. Fit a QualVAR, or ask for "
                "event_probability(bv.events.below(...))."
            )
        return self._sample.indicator

    def _log_probabilities(self) -> NDArray:
        self._indicator()
        assert self._mixture.log_classes is not None
        return self._mixture.log_classes

    def _log_density(self, actual: pd.Series) -> NDArray:
        if actual.name not in self._sample.observed:
            labels = self._indicator().labels_of(actual)
            chosen = self._log_probabilities()[np.arange(len(labels)), labels]
            return np.where(labels >= 0, chosen, np.nan)
        place = self._sample.names.index(actual.name)
        mean, sd = self._mixture.mean[:, :, place], self._mixture.sd[:, :, place]
        errors = (columns.numbers(actual).to_numpy() - mean) / sd
        logs = -(errors**2 + np.log(2 * np.pi)) / 2 - np.log(sd)
        fixed = [step for step, variable in zip(*self._fixed, strict=True) if variable == place]
        logs[:, fixed] = np.nan
        return logsumexp(logs, axis=0, b=self._mixture.weights)

    def _headline(self) -> tuple[str, pd.DataFrame]:
        """Return a title and the table that a reader wants first."""
        count = self.paths.sizes["chain"] * self.paths.sizes["draw"]
        title = f"Forecast for {self._index[0]} to {self._index[-1]}, from {count:,} paths"
        table = self.quantiles(0.5)[list(self._sample.observed.columns)]
        chances = self._probability_columns()
        held = "medians" if chances.empty else "probabilities and medians"
        return f"{title}: {held}", pd.concat([chances, table], axis=1)

    def _any_time(self) -> dict[str, float]:
        """Return, under its words, the chance that a binary indicator is on at some time in a year."""
        indicator, unit = self._sample.indicator, getattr(self._index, "freqstr", " ")[0]
        count = min({"Q": 4, "M": 12}.get(unit, len(self._index)), len(self._index))
        if not (indicator and len(indicator.classes) == 2 and self._joint and count > 1):
            return {}
        span = f"from {self._index[0]} to {self._index[count - 1]}"
        words = f"The probability of {indicator.highest} at some time {span}"
        return {words: self.event_probability(events.occurs(indicator.name, within=count))}

    def _probability_columns(self) -> pd.DataFrame:
        indicator = self._sample.indicator
        return (
            indicator.captioned(self.probability())
            if indicator
            else pd.DataFrame(index=self._index)
        )

    def __repr__(self) -> str:
        title, table = self._headline()
        return f"{title}\n{table.round(3)}"

    def _repr_html_(self) -> str:
        title, table = self._headline()
        return f"<p><strong>{title}</strong></p>{table.round(3).to_html(max_rows=40)}"
