"""The description of a change-point VAR."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError, one_of, whole_number
from bayesvar.fitting import synthetic
from bayesvar.fitting.model import DEFAULT_PRIOR
from bayesvar.fitting.synthetic import Parameters, Process, Simulable
from bayesvar.forecasting.simulation import regime_law
from bayesvar.models.changepoint.count_prior import count_probabilities
from bayesvar.models.changepoint.fit import ChangePointFit
from bayesvar.models.changepoint.sampler import ChangePointSampler
from bayesvar.priors import FixedHierarchy, Hierarchical
from bayesvar.priors.hierarchical import HeLitterman
from bayesvar.priors.hierarchy import stay_prior
from bayesvar.priors.kinds import RegimePrior
from bayesvar.results.draws import taken


@dataclass(frozen=True, kw_only=True)
class ChangePointVAR(Simulable[ChangePointFit]):
    """A VAR whose parameters change at unknown dates, to regimes that never recur.

    Parameters
    ----------
    max_regimes
        The most regimes that there can be, in the sample and in the future together.
    regimes
        Fix the number in the sample. By default each number up to the cap is fitted and weighed.
    breaks
        What changes: ``"all"``, or ``"intercept_and_covariance"``.
    min_regime_length
        The fewest fitted periods that a regime lasts, the last one in the sample included.
    lags
        How many lags of every variable enter each equation; with none, the regimes are means.
    prior
        `priors.Hierarchical` (the default), `priors.FixedHierarchy`, `priors.he_diffuse` or
        `priors.he_litterman`.
    variables, exogenous, exclude
        As for `BVAR`.
    """

    prior: RegimePrior = DEFAULT_PRIOR
    max_regimes: int = 5
    regimes: int | None = None
    breaks: str = "all"
    min_regime_length: int = 1

    _priors = (Hierarchical, FixedHierarchy, HeLitterman)

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("breaks", self.breaks, ["all", "intercept_and_covariance"])
        for name in ("max_regimes", "min_regime_length"):
            self._set(name, whole_number(name, getattr(self, name), 1))
        if self.regimes is not None:
            count = whole_number("regimes", self.regimes, 1)
            self._set("regimes", count)
            if count > self.max_regimes:
                raise ModelError(
                    f"regimes={count} is above max_regimes={self.max_regimes}. Raise that."
                )

    def _fit_type(self) -> type[ChangePointFit]:
        return ChangePointFit

    def _sampler(self, sample: Sample, spare: int = 0) -> ChangePointSampler:
        return ChangePointSampler(self, sample, spare)

    def _prepare(self, data: object) -> Sample:
        sample = super()._prepare(data)
        sample.require_complete("A change-point VAR")
        self._check_room(int(sample.fitted.sum()))
        return sample

    def _check_room(self, periods: int) -> None:
        option = "regimes" if self.regimes else "max_regimes"
        count, length = getattr(self, option), max(self.min_regime_length, self.lags + 2)
        if count * length > periods:
            raise ModelError(
                f"{option}={count} is more than the sample can hold: {periods} periods allow at most "
                f"{periods // length} regimes of {length}. Lower {option}, lags or min_regime_length."
            )

    def regime_prior(self, periods: int) -> pd.Series:
        """Return the prior probability of each number of regimes, up to the cap.

        Parameters
        ----------
        periods
            The length of the sample, not counting the periods that serve only as lags.
        """
        self._check_room(whole_number("periods", periods, 1))
        alpha, beta = stay_prior(self.prior, periods)
        shares = count_probabilities(periods, self.max_regimes, self.min_regime_length, alpha, beta)
        return pd.Series(
            shares / shares.sum(), pd.RangeIndex(1, len(shares) + 1, name="regimes"), name="prior"
        )

    def _process(
        self, parameters: Parameters, index: pd.Index, regressors: NDArray, seed: int
    ) -> Process:
        rows = np.atleast_1d(np.asarray(parameters.get("break_row", ()), dtype=float))
        if not (np.diff(rows, prepend=0, append=len(index)) > 0).all():
            raise ModelError(f"'break_row' must rise, and lie between 1 and {len(index) - 1}.")
        law = synthetic.checked_law(self, parameters, regimes=len(rows) + 1)
        sequence = np.searchsorted(rows, np.arange(len(index)), side="right")
        return Process(taken(law, 0), regime_law, (law, sequence))
