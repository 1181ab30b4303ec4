"""Fits that may be a single point, found by maximum likelihood, in place of a posterior."""

import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesvar.errors import ModelError
from bayesvar.results.diagnostics import Diagnostics, flatten
from bayesvar.results.fit import Draws, Fit, numbered


class Maximum(NamedTuple):
    """Estimates and their standard errors, each as one draw of one chain."""

    estimates: xr.Dataset
    errors: xr.Dataset
    log_likelihood: float
    parameters: int
    auxiliary: xr.Dataset = xr.Dataset()


def criteria(log_likelihood: float, parameters: int, periods: int) -> dict[str, float]:
    """Return a maximum's size and its information criteria, smaller being better."""
    return {
        "log_likelihood": log_likelihood,
        "parameters": parameters,
        "aic": 2 * parameters - 2 * log_likelihood,
        "bic": math.log(periods) * parameters - 2 * log_likelihood,
    }


class EstimableFit(Fit):
    """A `Fit` that a model's ``fit_ml`` can also make."""

    def _maximise(self) -> Maximum:
        """Return the maximum likelihood estimates, if the model has ``fit_ml``."""
        raise TypeError(f"{type(self.model).__name__} has no fit_ml")

    def _estimate(self, paths: int) -> Self:
        found = self._maximise()
        self._parts[""] = Draws._make(
            map(numbered, [found.estimates, found.errors, found.auxiliary, xr.Dataset()])
        )
        size = int(self._sample.fitted.sum())
        self._results |= {
            "paths": paths,
            "criteria": criteria(found.log_likelihood, found.parameters, size),
        }
        return self

    @property
    def _is_point(self) -> bool:
        return "criteria" in self._results

    def _require_point(self, wanted: str) -> None:
        if not self._is_point:
            raise ModelError(f"Only a maximum likelihood fit has {wanted}. Use the model's fit_ml.")

    def _require_posterior(self, wanted: str) -> None:
        if self._is_point:
            raise ModelError(f"A maximum likelihood fit has no {wanted}. Use the model's fit.")
        super()._require_posterior(wanted)

    @property
    def sample_stats(self) -> xr.Dataset:
        """What the sampler did at each draw; nothing, for ``fit_ml``."""
        return xr.Dataset() if self._is_point else super().sample_stats

    @property
    def standard_errors(self) -> xr.Dataset:
        """The asymptotic standard errors of ``fit_ml``, labelled like the estimates in `posterior`."""
        self._require_point("standard errors")
        return self._main.sample_stats.isel(chain=0, draw=0, drop=True)

    @property
    def criteria(self) -> pd.Series:
        """The ``log_likelihood``, number of ``parameters``, ``aic`` and ``bic`` of ``fit_ml``."""
        self._require_point("information criteria")
        return pd.Series(self._results["criteria"])

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Whether the chains have converged; ``fit_ml`` raises an error if its optimiser does not."""
        if self._is_point:
            return Diagnostics(True, 1.0, math.inf, "Converged: the likelihood is at its maximum.")
        return super().diagnostics

    def summary(self) -> pd.DataFrame:
        """Return `Fit.summary`; for ``fit_ml``, each ``estimate`` and its ``standard_error``.

        A threshold, delay or break date has no standard error, and shows NaN.
        """
        if not self._is_point:
            return super().summary()
        searched = self.posterior.drop_vars(list(self._main.sample_stats))
        both = self._main.sample_stats.merge(searched * np.nan)[list(self.posterior)]
        (names, estimates), errors = flatten(self.posterior), flatten(both)[1].ravel()
        table = pd.DataFrame({"estimate": estimates.ravel(), "standard_error": errors}, names)
        return table[np.not_equal(errors, 0)]  # coefficients that the model fixes at zero

    def extend(self, draws: int, *, progress: bool = True) -> Self:  # noqa: D102
        if self._is_point:
            self._require_posterior("chains to extend")
        return super().extend(draws, progress=progress)

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        if self._is_point:
            del facts["Prior"], facts["Draws"]
            facts["Maximum"] = (
                "log likelihood {log_likelihood:.2f}, AIC {aic:.1f}, BIC {bic:.1f}".format(
                    **self._results["criteria"]
                )
            )
        return facts
