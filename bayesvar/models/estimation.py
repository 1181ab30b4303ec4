"""Models that can also be fitted by maximum likelihood."""

from dataclasses import dataclass
from typing import TypeVar

import pandas as pd

from bayesvar.errors import whole_number
from bayesvar.models.base import Model
from bayesvar.results.estimates import EstimableFit
from bayesvar.samplers.driver import Settings
from bayesvar.samplers.runtime import one_blas_thread

FitType = TypeVar("FitType", bound=EstimableFit)


@dataclass(frozen=True, kw_only=True)
class Estimable(Model[FitType]):
    """A `Model` with ``fit_ml``."""

    def fit_ml(
        self, data: pd.DataFrame | pd.Series, *, paths: int = 10_000, seed: int = 0
    ) -> FitType:
        """Estimate by maximum likelihood or least squares, ignoring the prior.

        The result has the estimates as the one draw of its ``posterior``, with ``standard_errors``
        and ``criteria``. It forecasts as a Bayesian fit does, but without parameter uncertainty.

        Parameters
        ----------
        data
            As for `fit`.
        paths
            How many paths its forecasts simulate.
        seed
            Their seed.
        """
        settings = Settings(draws=1, tune=0, chains=1, thin=1, seed=whole_number("seed", seed, 0))
        fit = self._fit_type()(self, self._prepare(data), settings)
        with one_blas_thread():
            return fit._estimate(whole_number("paths", paths, 1))
