"""The arrays behind a `Forecast`, and what the library itself asks of them."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

from bayesvar import events
from bayesvar.data import columns
from bayesvar.data.sample import Indicator, Sample
from bayesvar.errors import ModelError
from bayesvar.results.classes import probability_table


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


@dataclass(frozen=True, eq=False)
class Predictive:
    """A joint predictive distribution, as paths and as a mixture for each cell."""

    sample: Sample  # the data up to the origin
    index: pd.Index
    values: NDArray  # (chain, draw, time, variable)
    mixture: Mixture
    joint: bool = True  # whether the paths say how the periods move together
    broken: NDArray | None = None  # (time,): the chance that a new regime has begun
    fixed: tuple = ((), ())  # the steps and variables of a scenario's conditions

    def __post_init__(self) -> None:
        if not (np.isfinite(self.values).all() and np.isfinite(self.mixture.sd).all()):
            raise ModelError(
                f"Explosive draws overflow within horizon={len(self.index)}. Use a shorter horizon."
            )

    @cached_property
    def paths(self) -> xr.DataArray:
        """The values, labelled."""
        chains, draws = (np.arange(size) for size in self.values.shape[:2])
        coords = {"chain": chains, "draw": draws, "time": self.index, "variable": self.sample.names}
        return xr.DataArray(self.values, coords, list(coords), name="paths")

    @property
    def indicator(self) -> Indicator:
        """The indicator, for what cannot be answered without one."""
        if self.sample.indicator is None:
            raise ModelError(
                "This model has no indicator, so it gives no probability. Fit a QualVAR, or ask for "
                "event_probability(bv.events.below(...))."
            )
        return self.sample.indicator

    @property
    def log_classes(self) -> NDArray:
        """The log probabilities ``(time, class)`` of the indicator."""
        assert self.indicator
        assert self.mixture.log_classes is not None
        return self.mixture.log_classes

    def probability(self) -> pd.Series | pd.DataFrame:
        """Return the indicator's probability in each period."""
        return probability_table(self.log_classes, self.index, self.indicator)

    def quantiles(self, levels: NDArray) -> pd.DataFrame:
        """Return a column a variable for one level, and ``(variable, quantile)`` for several."""
        values, names = np.quantile(self.values, levels, axis=(0, 1)), self.sample.names
        if levels.ndim == 0:
            return pd.DataFrame(values, self.index, names)
        pairs = pd.MultiIndex.from_product([names, levels], names=["variable", "quantile"])
        return pd.DataFrame(
            np.moveaxis(values, 0, 2).reshape(len(self.index), -1), self.index, pairs
        )

    def mean_and_doubt(self) -> tuple[NDArray, str]:
        """Return the means ``(time, variable)``, and words if a few draws dominate any."""
        centres, sd, weights = self.mixture[:3]
        means = (weights[..., None] * centres).sum(0)
        typical = np.median(centres, axis=0)
        pull = np.abs(weights[..., None] * (centres - typical)).max(axis=0)
        spread = np.median(sd, axis=0) + np.median(np.abs(centres - typical), axis=0)
        unstable = np.argwhere(pull > max(0.1, 10 * weights.max()) * spread)
        if not len(unstable):
            return means, ""
        period, name = self.index[unstable[0, 0]], self.sample.names[unstable[0, 1]]
        return means, (
            f"The predictive mean of {name!r} is unstable from {period} on: a few explosive "
            "draws dominate it. Use quantiles(0.5), which like the densities is not affected."
        )

    def log_density(self, actual: pd.Series) -> NDArray:
        """Return the log density, or log probability, of one variable's value in each period."""
        if actual.name not in self.sample.observed:
            labels = self.indicator.labels_of(actual)
            chosen = self.log_classes[np.arange(len(labels)), labels]
            return np.where(labels >= 0, chosen, np.nan)
        place = self.sample.names.index(actual.name)
        mean, sd = self.mixture.mean[:, :, place], self.mixture.sd[:, :, place]
        errors = (columns.numbers(actual).to_numpy() - mean) / sd
        logs = -(errors**2 + np.log(2 * np.pi)) / 2 - np.log(sd)
        fixed = [step for step, variable in zip(*self.fixed, strict=True) if variable == place]
        logs[:, fixed] = np.nan
        return logsumexp(logs, axis=0, b=self.mixture.weights)

    def event_probability(self, event: events.Event) -> float:
        """Return the share of the paths on which an event happens."""
        indicator = self.sample.indicator
        events.check_scale(event, [indicator.name] if indicator else [])
        one_period = getattr(event, "first", 1) == getattr(event, "horizon", len(self.index))
        if not (self.joint or one_period):
            warnings.warn(
                "A direct probit treats its horizons as independent, so an event that spans several "
                "is misjudged. Use ProbVAR, QRVAR or QualVAR for it.",
                stacklevel=3,
            )
        return float(events.outcomes(event, self.paths).mean())

    def headline(self) -> tuple[str, pd.DataFrame]:
        """Return a title and the table that a reader wants first."""
        count = self.paths.sizes["chain"] * self.paths.sizes["draw"]
        title = f"Forecast for {self.index[0]} to {self.index[-1]}, from {count:,} paths"
        table = self.quantiles(np.array(0.5))[list(self.sample.observed.columns)]
        chances = self.probability_columns()
        held = "medians" if chances.empty else "probabilities and medians"
        return f"{title}: {held}", pd.concat([chances, table], axis=1)

    def any_time(self) -> dict[str, float]:
        """Return, under its words, the chance that a binary indicator is on at some time in a year."""
        indicator, unit = self.sample.indicator, getattr(self.index, "freqstr", " ")[0]
        count = min({"Q": 4, "M": 12}.get(unit, len(self.index)), len(self.index))
        if not (indicator and len(indicator.classes) == 2 and self.joint and count > 1):
            return {}
        span = f"from {self.index[0]} to {self.index[count - 1]}"
        words = f"The probability of {indicator.highest} at some time {span}"
        return {words: self.event_probability(events.occurs(indicator.name, within=count))}

    def probability_columns(self) -> pd.DataFrame:
        """Return the chances of the indicator or of a break, if there are any, under headings."""
        if self.broken is not None:
            return pd.DataFrame({"P(break by then)": self.broken}, self.index)
        if indicator := self.sample.indicator:
            return indicator.captioned(self.probability())
        return pd.DataFrame(index=self.index)
