"""The Bayesian VAR with a conjugate prior."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.linalg import lapack

from bayesvar.errors import ModelError, one_of
from bayesvar.models import laws, least_squares
from bayesvar.models.estimation import Estimable
from bayesvar.models.linear import ERRORS, LinearFit, simulate_linear
from bayesvar.priors import Flat, Minnesota, NormalInverseWishart
from bayesvar.results.estimates import Maximum
from bayesvar.results.fit import DRAW_DIMS
from bayesvar.results.marginal_likelihood import MarginalLikelihood, exact
from bayesvar.samplers.bvar import kernel as bvar
from bayesvar.samplers.driver import Records, Run, Target
from bayesvar.samplers.runtime import Tensor, double_precision, in_threads, one_blas_thread
from bayesvar.samplers.steps import conjugate, regression

_BLOCK_NUMBERS = 2_000_000
# So many independent draws cannot fail the checks by chance, so none is made until someone asks.
_ENOUGH_CHAINS, _ENOUGH_DRAWS = 4, 1000


def _exact_draws(
    moments: NDArray, count: float, prior: Any, table: Any, m: int, length: int, stream: list[int]
) -> tuple[NDArray, NDArray]:
    """Return independent draws of the equations and the log tightness, given complete data."""
    rng, logs = np.random.default_rng(stream), np.full(1, prior.log_tightness_mean)
    if table is not None:
        logs = np.interp(rng.random(length), table.cumulative, table.grid)
    posterior = moments + prior.fixed + np.exp(-2 * logs)[:, None, None] * prior.shrinkage
    noise = laws.equation_noise(rng, (length,), len(moments), m, prior.degrees_of_freedom + count)
    try:
        inverses = [lapack.dtrtri(factor.T)[0] for factor in np.linalg.cholesky(posterior)]
    except np.linalg.LinAlgError:
        inverses = [moments * np.nan]  # which the fit reports as a singular covariance
    return np.array(inverses) @ noise, np.broadcast_to(logs, length)


class BVARFit(LinearFit):
    """The posterior of a `BVAR`."""

    @property
    def _complete(self) -> bool:
        """Whether the posterior is conjugate as it stands."""
        return not (len(self._sample.missing[0]) or self._student)

    @cached_property
    def _moments(self) -> Tensor:
        rows = self._design.rows[self._design.weights > 0]
        return rows.T @ rows

    @cached_property
    def _table(self) -> conjugate.TightnessTable | None:
        if not self._samples_tightness:
            return None
        with double_precision(), one_blas_thread():
            return jax.device_get(conjugate.tabulate_tightness(self._series, self._prior))

    def _targets(self) -> dict[str, Target]:
        kernel = bvar.GibbsKernel(self._samples_tightness, self._student)
        return {"": Target(kernel, bvar.Problem(self._series, self._prior))}

    def _runs(self, done: int, progress: bool, previous: Any = None) -> dict[str, Run]:
        if not self._complete:
            return super()._runs(done, progress, previous)
        chains, draws = self._settings.chains, self._settings.draws
        # Each block has its own stream, so that an extended fit equals a longer one.
        length = int(np.clip(_BLOCK_NUMBERS // self._moments.size, 1, 250))
        blocks = range(done // length, -(-draws // length))
        streams = [[self.seed, chain, block] for chain in range(chains) for block in blocks]
        count = self._design.weights.sum()
        draw = partial(_exact_draws, self._moments, count, self._prior, self._table)
        drawn = in_threads(partial(draw, self._design.m, length), streams)
        kept = slice(done % length, done % length + draws - done)
        records = {
            name: np.concatenate(parts).reshape(chains, -1, *parts[0].shape[1:])[:, kept]
            for name, parts in zip(
                ("equations", "log_tightness"), zip(*drawn, strict=True), strict=True
            )
        }
        return {"": Run([()], records)}

    def _warnings(self) -> list[Warning]:
        enough = self._settings.chains >= _ENOUGH_CHAINS and self._settings.draws >= _ENOUGH_DRAWS
        return [] if self._complete and enough else super()._warnings()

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
        moments, count, prior, table = self._moments, self._series.size, self._prior, self._table
        m = self._design.m
        with double_precision():
            constant = regression.log_constant(prior, count, m, False, table is not None)
            if table is None:
                integral = conjugate.log_density(prior.log_tightness_mean, prior, moments, count, m)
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
        Periods left out of the likelihood, such as ``["2020Q2", "2020Q3"]``, ``"2020"`` or
        ``"2020Q2..2021Q1"``. They still serve as the lags of later periods.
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
