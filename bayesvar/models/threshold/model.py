"""The description of a threshold model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data import columns
from bayesvar.data.exogenous import exogenous_values
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError, ModelError, real_number, suggest, switch, whole_number
from bayesvar.models import laws, synthetic
from bayesvar.models.estimation import Estimable
from bayesvar.models.threshold.fit import ThresholdFit
from bayesvar.models.threshold.motion import Switching, threshold_law
from bayesvar.priors import Minnesota, NormalInverseWishart


@dataclass(frozen=True, kw_only=True)
class ThresholdVAR(Estimable[ThresholdFit]):
    """A VAR whose regime depends on a lagged variable, a break date, or both.

    Each regime has its own coefficients and covariance. `fit` gives exact, independent draws, and
    `fit_ml` the least-squares grid search of Galvão (2002).

    Parameters
    ----------
    transition
        The column whose lagged value picks the regime: one of the variables, an exogenous
        regressor, or a column left out of ``variables``, which then serves only this purpose.
    max_delay
        The delays 1 to this are considered.
    regimes
        How many there are on each side of any break: 1, 2 or 3.
    trim
        The smallest share of a side's rows that a regime may hold.
    structural_break
        Let everything change once, at an unknown date.
    break_trim
        The smallest share of the rows on either side of the break; by default, ``trim``.
    same_threshold
        Keep the delay and thresholds across the break.
    by_equation
        Give each equation its own regimes, and an error independent of the others'.
    lags
        One number, or a mapping from every variable to its own.
    prior
        Each regime's: `priors.Minnesota` (the default) or `priors.NormalInverseWishart`.
    variables, exogenous, exclude
        As for `BVAR`.
    """

    transition: str | None = None
    max_delay: int = 1
    regimes: int = 2
    trim: float = 0.1
    structural_break: bool = False
    break_trim: float | None = None
    same_threshold: bool = False
    by_equation: bool = False

    _priors = (Minnesota, NormalInverseWishart)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("max_delay", "regimes"):
            self._set(name, whole_number(name, getattr(self, name), 1))
        for name in ("structural_break", "same_threshold", "by_equation"):
            self._set(name, switch(name, getattr(self, name)))
        if self.regimes > 3:
            raise ModelError(f"regimes must be 1, 2 or 3, not {self.regimes}.")
        for name, parts in (("trim", max(self.regimes, 2)), ("break_trim", 2)):
            if name == "trim" or self.break_trim is not None:
                self._set(name, share := real_number(name, getattr(self, name), above=0))
                if share * parts > 1:
                    raise ModelError(
                        f"{name}={share:g} leaves a regime too few rows: it can be at most 1/{parts}."
                    )
        if self.transition is None and self.regimes > 1:
            raise ModelError("Name the transition variable with transition=, or set regimes=1.")
        if self.same_threshold and not (self.structural_break and self.regimes > 1):
            raise ModelError("same_threshold needs structural_break=True and at least two regimes.")
        if self.transition is not None:
            self._set("transition", str(self.transition))

    def _checked_lags(self) -> Any:
        if not isinstance(self.lags, Mapping | list | tuple):
            return whole_number("lags", self.lags, 1)
        try:
            pairs = dict(self.lags).items()
        except (TypeError, ValueError):
            pairs = {}.items()
        if not pairs:
            raise ModelError(
                f"lags must be a number or a {{variable: number}} mapping, not {self.lags!r}."
            )
        return tuple((str(name), whole_number("lags", lags, 1)) for name, lags in pairs)

    def _orders(self, names: list[str]) -> NDArray:
        """Return each variable's number of lags."""
        if isinstance(self.lags, int):
            return np.full(len(names), self.lags)
        given = dict(self.lags)
        for name in given.keys() - names:
            raise DataError(f"lags: there is no variable {name!r}. {suggest(name, names)}")
        for name in set(names) - given.keys():
            raise ModelError(
                f"lags gives no number for {name!r}. Add one, or leave it out of variables."
            )
        return np.array([given[name] for name in names])

    @property
    def _longest_lag(self) -> int:
        return self.lags if isinstance(self.lags, int) else max(dict(self.lags).values())

    def _memory(self) -> int:
        return max(self._longest_lag, self.max_delay if self.transition else 1)

    def _exogenous_columns(self) -> tuple[str, ...]:
        known = (*(self.variables or ()), *self.exogenous)
        alone = (
            self.transition is not None
            and self.variables is not None
            and self.transition not in known
        )
        return (*self.exogenous, *([str(self.transition)] if alone else []))

    def _fit_type(self) -> type[ThresholdFit]:
        return ThresholdFit

    def _prepare(self, data: object) -> Sample:
        if self.transition is not None:
            columns.require(columns.dated_frame(data), [self.transition], "transition")
        sample = super()._prepare(data)
        self._orders(sample.names)
        self._check_complete(sample)
        return sample

    def _check_complete(self, sample: Sample) -> None:
        sample.require_complete("A threshold VAR")
        if (
            self.transition in sample.exogenous
            and (series := sample.exogenous[self.transition]).hasnans
        ):
            raise DataError(
                f"The transition variable {self.transition!r} is missing at {series.isna().idxmax()}. "
                "Fill it in, or cut the sample short of it."
            )

    def _source(self, names: list[str], past: NDArray, regressors: NDArray) -> tuple[int, NDArray]:
        """Return the ``column`` and ``outside`` of a `Switching`."""
        exogenous = self._exogenous_columns()
        if self.transition in exogenous:
            return -1, np.append(past, regressors[:, exogenous.index(self.transition)])
        return names.index(self.transition) if self.transition else 0, np.zeros(
            len(past) + len(regressors)
        )

    def simulate(
        self,
        parameters: Mapping[Any, Any],
        periods: int | pd.Index,
        *,
        exogenous: Any = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Make data from the model.

        Parameters
        ----------
        parameters
            As for `BVAR.simulate`, each with a first axis for the regime; and ``threshold``,
            ``delay`` and ``break_row`` as the model's posterior has them.
        periods, exogenous, seed
            As for `BVAR.simulate`.
        """
        sides, p, index = 1 + self.structural_break, self._memory(), synthetic.time_index(periods)
        law = synthetic.checked_law(self, parameters, sides * self.regimes, self._longest_lag)
        m = law.intercept.shape[1]
        law = law._replace(
            slopes=np.pad(law.slopes, ((0, 0), (0, 0), (0, p * m - law.slopes.shape[2])))
        )
        lead = (m if self.by_equation else 1, sides - self.same_threshold)

        def given(name: str, shape: tuple[int, ...], full: tuple[int, ...]) -> NDArray:
            dims = ", ".join(["equation", "side", "boundary"][: len(shape)])
            return np.broadcast_to(synthetic.parameter(parameters, name, shape, dims), full)

        delays = np.ones((m, sides), int)
        thresholds = np.zeros((m, sides, 0))
        break_step = np.full(m, len(index))
        if self.regimes > 1:
            delays = given("delay", lead, (m, sides)).astype(int)
            thresholds = given("threshold", (*lead, self.regimes - 1), (m, sides, self.regimes - 1))
            if delays.min() < 1 or delays.max() > self.max_delay:
                raise ModelError(f"'delay' must lie between 1 and max_delay={self.max_delay}.")
        if self.structural_break:
            break_step = given("break_row", lead[:1], (m,))
        names = synthetic.variable_names(self, parameters, m)
        outside = list(self._exogenous_columns())
        if self.transition not in (None, *names, *outside):
            raise ModelError(
                f"transition: there is no variable {self.transition!r}. {suggest(self.transition, names)}"
            )
        regressors = exogenous_values(outside, index, exogenous)
        before = np.full(
            p, regressors[0, outside.index(self.transition)] if self.transition in outside else 0.0
        )
        rule = Switching(
            law, break_step, delays, thresholds, *self._source(names, before, regressors)
        )
        return synthetic.simulate_frame(
            self,
            parameters,
            index,
            exogenous,
            seed,
            first=laws.taken(law, 0),
            transition=threshold_law,
            arguments=rule,
        )
