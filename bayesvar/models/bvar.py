"""The Bayesian VAR with a conjugate prior."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesvar.errors import ModelError, one_of
from bayesvar.models import laws, least_squares
from bayesvar.models.estimation import Estimable
from bayesvar.models.linear import ERRORS, LinearFit, simulate_linear
from bayesvar.priors import Flat, Minnesota, NormalInverseWishart
from bayesvar.results.estimates import Maximum
from bayesvar.results.fit import DRAW_DIMS
from bayesvar.results.marginal_likelihood import MarginalLikelihood, exact
from bayesvar.samplers import bvar, regression
from bayesvar.samplers.driver import Records, Target
from bayesvar.samplers.runtime import double_precision, one_blas_thread


class BVARFit(LinearFit):
    """The posterior of a `BVAR`."""

    @property
    def _complete(self) -> bool:
        """Whether the posterior is conjugate as it stands."""
        return not (len(self._series.missing_periods) or self._student)

    @cached_property
    def _exact(self) -> bvar.ExactProblem:
        series, prior = self._series, self._prior
        with double_precision(), one_blas_thread():
            table = bvar.tabulate_tightness(series, prior) if self._samples_tightness else None
            moments = bvar.data_moments(series)
            return jax.device_get(bvar.ExactProblem(moments, series.size, prior, table))

    def _targets(self) -> dict[str, Target]:
        if self._complete:
            return {"": Target(bvar.ExactKernel(self._design.m), self._exact, windows=())}
        kernel = bvar.GibbsKernel(self._samples_tightness, self._student)
        return {"": Target(kernel, bvar.Problem(self._series, self._prior))}

    def _label(self, name: str, records: Records) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
        accepted = np.ones(records["log_tightness"].shape)  # no draw is ever rejected
        return (
            self._parameters(records),
            xr.Dataset({"acceptance_rate": (DRAW_DIMS, accepted)}),
            xr.Dataset(),
        )

    def _maximise(self) -> Maximum:
        if self._student:
            raise ModelError("fit_ml is least squares, which needs errors='normal'. Use fit.")
        self._sample.require_complete("Least squares")
        return least_squares.estimate(self._design, self._design.weights, "The sample")

    def _log_likelihood(self) -> xr.DataArray:
        sample = self._sample
        values, means, root = self._one_step()
        # A period whose own row or lags were imputed has no likelihood in closed form.
        gaps = sample.observed.isna().any(axis=1).rolling(sample.lags + 1).sum()
        whole = gaps.to_numpy()[sample.fitted] == 0
        if self._student:
            logs = laws.log_student(
                values - means, root, self.posterior["degrees_of_freedom"].to_numpy()[..., None]
            )[..., whole]
        else:
            logs = laws.log_normal(values - means, root)[..., whole]
        return xr.DataArray(
            logs, {"time": sample.index[sample.fitted][whole]}, (*DRAW_DIMS, "time")
        )

    def log_marginal_likelihood(self, method: str | None = None) -> MarginalLikelihood:  # noqa: D102
        if not self._complete:
            return super().log_marginal_likelihood(method)
        self._require_posterior("marginal likelihood")
        moments, count, prior, table = self._exact
        m = self._design.m
        with double_precision():
            constant = regression.log_constant(prior, count, m, False, table is not None)
            if table is None:
                integral = bvar.log_density(prior.log_tightness_mean, prior, moments, count, m)
            else:
                integral = table.log_integral
            value = float(constant + integral) + self._design.log_jacobian
        return exact(value, method)


@dataclass(frozen=True, kw_only=True)
class BVAR(Estimable[BVARFit]):
    """A vector autoregression with a conjugate prior.

    With complete data and normal errors the draws are exact and independent.

    Parameters
    ----------
    lags
        How many lags of every variable enter each equation.
    prior
        `priors.Minnesota` (the default), `priors.NormalInverseWishart` or `priors.Flat`.
    errors
        ``"normal"``, or ``"student"``, which discounts outlying periods by itself. ``covariance``
        is then the errors' scale matrix, and ``degrees_of_freedom`` is sampled.
    variables
        The columns to model; by default every column that is not exogenous.
    exogenous
        Columns that enter each equation in the same period and are not themselves modelled.
    exclude
        Periods left out of the likelihood, such as ``["2020Q2", "2020Q3"]`` or ``"2020"``. They
        still serve as the lags of later periods.
    """

    errors: str = "normal"

    _priors = (Minnesota, NormalInverseWishart, Flat)
    _takes_gaps = True

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("errors", self.errors, ERRORS)

    def _fit_type(self) -> type[BVARFit]:
        return BVARFit

    def select_lags(self, data: pd.DataFrame, max_lags: int) -> pd.DataFrame:
        """Tabulate AIC and BIC for 1 to ``max_lags`` lags, by least squares on a common sample.

        Returns
        -------
        pandas.DataFrame
            ``log_likelihood``, ``parameters``, ``aic`` and ``bic``; ``idxmin()`` gives the choices.
        """
        return least_squares.lag_table(self, data, max_lags, by_regime=False)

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
            ``intercept``, ``coefficients``, ``covariance``, and any ``exogenous_coefficients`` and
            ``degrees_of_freedom``, shaped like one draw of a posterior:
            ``fit.posterior.isel(chain=0, draw=0)`` will do.
        periods
            How many rows, or their index.
        exogenous
            The exogenous regressors in those periods.
        seed
            The same seed gives the same data.
        """
        return simulate_linear(self, parameters, periods, exogenous, seed)
