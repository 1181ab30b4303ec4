"""The description of a BVAR, and its fit."""

from dataclasses import dataclass

import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.errors import one_of
from bayesvar.fitting import least_squares
from bayesvar.fitting.fit import Fit
from bayesvar.fitting.model import DEFAULT_PRIOR, Estimable, Needs
from bayesvar.fitting.synthetic import Parameters, Process, Simulable
from bayesvar.models.bvar.dynamics import linear_process
from bayesvar.models.bvar.sampler import BVARPosterior, BVARSampler
from bayesvar.models.bvar.system import ERRORS, System
from bayesvar.priors import Flat, Minnesota, NormalInverseWishart
from bayesvar.priors.kinds import Conjugate
from bayesvar.protocols import Parts


class BVARFit(Fit):
    """The posterior, or least-squares estimate, of a `BVAR`."""

    model: "BVAR"
    _parts: Parts[BVARPosterior]

    def imputed(self) -> pd.DataFrame:
        """Return the observed variables with each missing cell replaced by its posterior mean.

        The draws themselves are ``posterior["missing"]``.
        """
        return self._parts.posterior.var.imputed()

    def discounted(self, below: float = 0.25) -> pd.Series:
        """Return the periods that Student-t errors treat as outliers, with their mean weights.

        Parameters
        ----------
        below
            A period's weight is about 1 if it is ordinary; list those whose weight is less than this.
        """
        return self._parts.posterior.var.discounted(below)


@dataclass(frozen=True, kw_only=True)
class BVAR(Estimable[BVARFit], Simulable[BVARFit]):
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

    prior: Conjugate = DEFAULT_PRIOR
    errors: str = "normal"

    _priors = (Minnesota, NormalInverseWishart, Flat)

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("errors", self.errors, ERRORS)

    def _fit_type(self) -> type[BVARFit]:
        return BVARFit

    def _needs(self) -> Needs:
        return super()._needs()._replace(takes_gaps=True)

    def _sampler(self, sample: Sample, spare: int = 0) -> BVARSampler:
        return BVARSampler(System(sample, self.prior, self.errors, spare))

    def _process(
        self, parameters: Parameters, index: pd.Index, regressors: NDArray, seed: int
    ) -> Process:
        return linear_process(self, self.errors, parameters, len(index), seed)

    def select_lags(self, data: pd.DataFrame, max_lags: int) -> pd.DataFrame:
        """Tabulate AIC and BIC for 1 to ``max_lags`` lags, by least squares on a common sample.

        Returns
        -------
        pandas.DataFrame
            ``log_likelihood``, ``parameters``, ``aic`` and ``bic``; ``idxmin()`` gives the choices.
        """
        return least_squares.lag_table(self, data, max_lags, by_regime=False)
