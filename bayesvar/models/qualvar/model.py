"""The description of a Qual VAR, and its fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.mixed import checked_rules
from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError, switch
from bayesvar.fitting.indicator import IndicatorFit
from bayesvar.fitting.model import DEFAULT_PRIOR, Needs, Programmable
from bayesvar.fitting.synthetic import Parameters, Process, Simulable
from bayesvar.forecasting.news import Asked, explained
from bayesvar.models.bvar.dynamics import linear_process
from bayesvar.models.bvar.system import System, checked_errors
from bayesvar.models.qualvar.posterior import QualVARPosterior
from bayesvar.models.qualvar.sampler import QualVARSampler
from bayesvar.priors import Flat, Minnesota, NormalInverseWishart
from bayesvar.priors.kinds import Conjugate
from bayesvar.protocols import Parts, Program
from bayesvar.results.news import News
from bayesvar.samplers.steps.weights import Errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class QualVARFit(IndicatorFit):
    """The posterior of a `QualVAR`."""

    model: "QualVAR"
    _parts: Parts[QualVARPosterior]

    def imputed(self) -> pd.DataFrame:
        """Return the observed variables, with missing cells and slow series' paths at their means."""
        return self._parts.posterior.var.imputed()

    def discounted(self, below: float = 0.25) -> pd.Series:
        """Return the periods whose mean weight under Student-t errors is ``below`` this; 1 is usual."""
        return self._parts.posterior.var.discounted(below)

    def volatility(self) -> pd.DataFrame:
        """Return the median deviation of each variable's shock, period by variable, in its own units.

        Under Student-t errors it is their scale, without the period's own weight; see `discounted`.
        """
        return self._parts.posterior.var.volatility([0.5])[0]

    def plot_volatility(self) -> "Figure":
        """Draw `volatility` with its bands, marking the periods that are `discounted`."""
        return self._parts.posterior.var.plot_volatility()

    def news(
        self,
        data: pd.DataFrame,
        variable: str | None = None,
        period: Any = None,
        *,
        exogenous: Any = None,
    ) -> News:
        """Say why the indicator's latest probability, or another forecast, differs on newer ``data``.

        The arguments are those of a `BVAR` fit's ``news``.
        """
        asked = Asked(data, variable, period, exogenous)
        return explained(
            self._parts, self._parts.posterior.var.conditioner, asked, self.model.exclude
        )

    def plot_latent(self) -> "Figure":
        """Draw the latent variable and its bands, shading the periods in the highest class."""
        from bayesvar.plots.probabilities import latent_figure

        return latent_figure(
            self.posterior["latent"].to_numpy(),
            np.median(self._parts.posterior.cuts, axis=0),
            self._indicator.is_highest(self._parts.sample.index),
            f"Latent index of {self._indicator.name}",
        )


@dataclass(frozen=True, kw_only=True)
class QualVAR(Simulable[QualVARFit], Programmable[QualVARFit]):
    """A VAR in observed variables and a latent one, of which only the sign or class is seen.

    The latent variable goes by the indicator's name, comes last, has shocks of variance one, and
    is above zero when a binary indicator is 1. Unknown labels and missing cells are sampled.

    Parameters
    ----------
    indicator
        The binary or ordered column: numbers, booleans or an ordered ``Categorical``.
    lags
        How many lags of every variable, the latent one included, enter each equation.
    prior
        `priors.Minnesota` (the default), `priors.NormalInverseWishart` or `priors.Flat`.
    stationary
        Restrict the prior, and so every draw, to stable VARs.
    errors
        ``"normal"``, or ``"student"``, which discounts outlying periods by itself. ``covariance``
        is then the errors' scale matrix.
    degrees_of_freedom
        Of Student-t errors: a number above 2, or their prior, as a NumPyro distribution or its text,
        which is restricted to above 2. By default that is ``"2 + Gamma(2, 0.1)"``.
    volatility
        ``"constant"``, or ``"common"``: one persistent factor on all the shocks' variances, the latent
        variable's too. ``covariance`` is then that of a typical period.
    low_frequency
        Columns that are seen once every few rows, in the last row of each span and ``NaN`` between,
        with the rule that ties each to its hidden path: ``{"gdp": "growth"}``, or ``"mean"``,
        ``"sum"`` or ``"last"``. For the indicator, the rule applies to the latent variable.
    variables
        The observed columns to model; by default every column not otherwise named.
    exogenous
        Columns that enter each equation in the same period and are not themselves modelled.
    exclude
        Periods left out of the likelihood, such as ``["2020Q2", "2020Q3"]``, ``"2020"`` or
        ``"2020Q2..2021Q1"``. They still serve as the lags of later periods.
    exclude_lags
        Keep them out of the lags too, by leaving out each period that has one among its own.
    trend, seasonal
        As for `BVAR`.
    """

    prior: Conjugate = DEFAULT_PRIOR
    indicator: str
    stationary: bool = False
    errors: str = "normal"
    degrees_of_freedom: Any = None
    volatility: str = "constant"
    low_frequency: Any = ()

    _priors = (Minnesota, NormalInverseWishart, Flat)
    _least_lags = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("indicator", self._checked_indicator(self.indicator))
        self._set("degrees_of_freedom", self._errors().degrees)
        self._set("low_frequency", checked_rules(self.low_frequency))
        self._set("stationary", switch("stationary", self.stationary))

    def _errors(self) -> Errors:
        return checked_errors(self.errors, self.volatility, self.degrees_of_freedom, ("common",))

    def _fit_type(self) -> type[QualVARFit]:
        return QualVARFit

    def _needs(self) -> Needs:
        return (
            super()
            ._needs()
            ._replace(indicator=self.indicator, takes_gaps=True, low_frequency=self.low_frequency)
        )

    def _sampler(self, sample: Sample, spare: int = 0) -> QualVARSampler:
        return QualVARSampler(System(sample, self.prior, self._errors(), spare), self.stationary)

    def _program(self, sample: Sample) -> Program:
        from bayesvar.models.bvar.program import linear_program

        (sampler := self._sampler(sample)).refuse_flat_prior_if_separated()
        return linear_program(sampler.system, self.stationary)

    def _process(
        self, parameters: Parameters, index: pd.Index, regressors: NDArray, seed: int
    ) -> Process:
        cuts = np.append(0.0, np.asarray(parameters.get("cut_points", ()), dtype=float))
        if not (np.diff(cuts) > 0).all():
            raise ModelError(
                "'cut_points' must be positive and rising; the first, zero, is implied."
            )
        process = linear_process(self, self._errors(), parameters, index, seed)

        def classed(values: NDArray) -> NDArray:
            *observed, latent = process.seen(values).T
            return np.column_stack([*observed, cuts.searchsorted(latent) + 0 * latent])

        return process._replace(seen=classed)
