"""ProbVAR (Fornari and Lemke 2010): a VAR, and a probit on its lags."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.models import laws, least_squares
from bayesvar.models.origins import Start
from bayesvar.models.probit.joint import JointFit, JointModel
from bayesvar.models.probit.structure import Structure
from bayesvar.models.projection import project_linear
from bayesvar.results.forecast import Mixture


class ProbVARFit(JointFit):
    """The posterior, or maximum likelihood estimate, of a `ProbVAR`."""

    _takes_conditions = _is_linear = True

    def _project(self, start: Start, regressors: NDArray, seed: int) -> tuple[NDArray, Mixture]:
        # With its shock the index is one more variable of a linear VAR, whose exact moments are
        # the paper's equation 2.11.
        law = laws.taken(self._joint_laws[0], start.draws)
        law.root[:, -1, -1] = 1.0
        return project_linear(law, start, regressors, seed, np.zeros((len(law.root), 1)))


@dataclass(frozen=True, kw_only=True)
class ProbVAR(JointModel[ProbVARFit]):
    """A VAR and a probit on its lags, which give a probability at every horizon in closed form.

    Parameters
    ----------
    indicator
        The binary column. It may be unknown in some periods.
    lags
        The order of the VAR.
    probit_lags
        The lags that enter the probit: a list for all variables, such as ``[1, 2, 3, 4]``, or a
        mapping from some of them to lists, such as ``{"spread": [3]}``. By default ``[1]``.
    prior, probit_prior
        The VAR's prior, as for `BVAR`; and the probit's, a `priors.Probit`.
    variables, exogenous, exclude
        As for `BVAR`. Exogenous regressors enter the probit too.
    """

    def _fit_type(self) -> type[ProbVARFit]:
        return ProbVARFit

    def _structure(self, names: list[str]) -> Structure:
        return Structure(self._terms(names), self.probit_prior, (self.lags,))

    def select_lags(self, data: pd.DataFrame, max_lags: int) -> pd.DataFrame:
        """Tabulate the VAR's AIC and BIC, as `BVAR.select_lags` does."""
        return least_squares.lag_table(self, data, max_lags, by_regime=False)
