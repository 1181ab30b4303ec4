"""The arguments and the ``fit`` method that all models share."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import pandas as pd

from bayesvar import priors
from bayesvar.data import limits
from bayesvar.data.sample import Sample, checked_sample
from bayesvar.errors import ModelError, one_of, texts, whole_number
from bayesvar.results.fit import Fit
from bayesvar.samplers.driver import Settings
from bayesvar.samplers.runtime import DEVICES

FitType = TypeVar("FitType", bound=Fit)


def resolve_seed(seed: int | None) -> int:
    """Return the user's seed, or a fresh one."""
    return secrets.randbits(31) if seed is None else whole_number("seed", seed, 0)


def checked_settings(
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    thin: int = 1,
    seed: int | None = None,
    device: str = "auto",
) -> Settings:
    """Check the options of a fit. The device is looked for later, where the fit is run."""
    return Settings(
        draws=whole_number("draws", draws, 1),
        tune=whole_number("tune", tune, 0),
        chains=whole_number("chains", chains, 1),
        thin=whole_number("thin", thin, 1),
        seed=resolve_seed(seed),
        device=one_of("device", device, DEVICES),
    )


@dataclass(frozen=True, kw_only=True)
class Model(ABC, Generic[FitType]):
    """A description that holds no data."""

    lags: Any = 1
    prior: Any = None
    variables: Sequence[str] | None = None
    exogenous: Sequence[str] = ()
    exclude: Sequence[Any] = ()

    _priors: ClassVar[tuple[type, ...]]  # those it takes, the default first
    _least_lags: ClassVar[int] = 0
    _takes_gaps: ClassVar[bool] = False  # whether its variables may have missing values

    def __post_init__(self) -> None:
        self._set("lags", self._checked_lags())
        if self.prior is None:
            self._set("prior", self._priors[0]())
        if not isinstance(self.prior, self._priors):
            public = (kind.__name__ for kind in self._priors if kind.__name__ in priors.__all__)
            kinds = " or ".join(f"priors.{name}()" for name in public)
            raise ModelError(
                f"{type(self).__name__} takes {kinds} as its prior, not {self.prior!r}."
            )
        if self.variables is not None:
            self._set("variables", texts(self.variables))
        self._set("exogenous", texts(self.exogenous))
        self._set("exclude", texts(self.exclude))
        named = [*(self.variables or ()), *self.exogenous]
        for name in named:
            if named.count(name) > 1:
                raise ModelError(f"{name!r} is named twice in variables and exogenous. Keep one.")

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    @abstractmethod
    def _fit_type(self) -> type[FitType]:
        """Return the class of this model's fits."""

    def _memory(self) -> int:
        """Return how many of the first periods serve only as lags."""
        return self.lags

    def _exogenous_columns(self) -> tuple[str, ...]:
        """Return the columns that are used but not modelled."""
        return tuple(self.exogenous)

    def _checked_lags(self) -> Any:
        return whole_number("lags", self.lags, self._least_lags)

    def _prepare(self, data: object) -> Sample:
        if self._memory() > limits.LAGS:
            raise ModelError(f"{self._memory()} lags are too many; the limit is {limits.LAGS}.")
        return checked_sample(
            data,
            lags=self._memory(),
            variables=self.variables,
            exogenous=self._exogenous_columns(),
            exclude=self.exclude,
            indicator=getattr(self, "indicator", None),
        )

    def fit(
        self,
        data: pd.DataFrame | pd.Series,
        *,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        thin: int = 1,
        seed: int | None = None,
        progress: bool = True,
        device: str = "auto",
    ) -> FitType:
        """Sample the posterior.

        Parameters
        ----------
        data
            A row a period, on a ``PeriodIndex``, a ``DatetimeIndex`` or consecutive integers.
        draws
            How many draws to keep from each chain.
        tune
            How many sweeps each chain spends settling and tuning first. Exact samplers need none.
        chains
            How many chains. They start far apart and run on all cores.
        thin
            Keep one sweep in this many, so that a chain makes ``draws * thin``.
        seed
            The same seed gives the same draws. By default one is drawn and kept as ``fit.seed``.
        progress
            Show a progress bar in a terminal or notebook.
        device
            Where the chains run: ``"cpu"``, ``"gpu"``, or ``"auto"`` for a GPU if there is one.

        Raises
        ------
        DataError, ModelError
            If the data or the options cannot be used; the message says what to change.

        Warns
        -----
        ConvergenceWarning
            If any R-hat is above 1.01 or any effective sample size below 400.
        """
        settings = checked_settings(draws, tune, chains, thin, seed, device)
        fit = self._fit(data, settings, progress)
        fit._check()
        return fit

    def _fit(self, data: object, settings: Settings, progress: bool, spare: int = 0) -> FitType:
        """Do as `fit` does, but leave the warnings to the caller; for ``spare``, see `Fit`."""
        return self._fit_type()(self, self._prepare(data), settings, spare)._run(progress)


def default_names(models: Sequence[object]) -> list[str]:
    """Name some models after their classes, with their places where that is not enough."""
    kinds = [type(model).__name__ for model in models]
    return [kind if kinds.count(kind) == 1 else f"{kind} {i + 1}" for i, kind in enumerate(kinds)]


def check_indicator(model: Any) -> None:
    """Check a model's ``indicator`` argument."""
    if not isinstance(model.indicator, str | int):
        raise ModelError(
            f"indicator must be one column's name, not {type(model.indicator).__name__}."
        )
    model._set("indicator", str(model.indicator))
    if model.indicator in model.exogenous:
        raise ModelError(f"{model.indicator!r} cannot be both the indicator and exogenous.")
