"""The Qual VAR of Dueker (2005): a VAR with a latent variable whose class is observed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtr

from bayesvar.data.design import lagged, padded
from bayesvar.data.separation import is_separated
from bayesvar.errors import ModelError, one_of, switch
from bayesvar.models import laws
from bayesvar.models.base import Model, check_indicator
from bayesvar.models.indicator import IndicatorFit
from bayesvar.models.linear import ERRORS, LATENT_ANCHOR_SD, LinearFit, simulate_linear
from bayesvar.priors import Flat, Minnesota, NormalInverseWishart
from bayesvar.results.classes import log_class_probabilities
from bayesvar.results.fit import DRAW_DIMS
from bayesvar.results.marginal_likelihood import Estimates, Normal
from bayesvar.samplers.driver import Records, Target
from bayesvar.samplers.qualvar import kernel as qualvar
from bayesvar.samplers.qualvar import latent_coordinates, latent_gradient
from bayesvar.samplers.runtime import double_precision, one_blas_thread
from bayesvar.samplers.steps.metric import covariance_of, learn_metric
from bayesvar.samplers.steps.stability import are_stable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A prior deviation this large, in standardised units, is flat for any practical purpose.
_FLAT = 20.0
_PRIOR_DRAWS = 20_000

_unconstrain = jax.jit(jax.vmap(latent_coordinates.unconstrain, (0, 0, None)))


class QualVARFit(LinearFit, IndicatorFit):
    """The posterior of a `QualVAR`."""

    _remedy = (
        "If the chains still disagree, the data say little about the latent variable: "
        "use a tighter prior, such as priors.Minnesota(tightness=0.2), or fewer lags."
    )

    def _targets(self) -> dict[str, Target]:
        self._refuse_flat_prior_if_separated()
        indicator = self._indicator
        kernel = qualvar.QualVARKernel(
            len(indicator.classes),
            self._samples_tightness,
            self.model.stationary,
            self._student,
            bool(self._unknown().any()),
        )
        series, prior, projection = self._series, self._prior, None
        if not (len(series.missing_periods) or self._student):
            with double_precision(), one_blas_thread():
                projection = jax.device_get(latent_gradient.project(series.values, series, prior))
        labels = padded(indicator.labels, self._spare, latent_coordinates.UNKNOWN)
        return {"": Target(kernel, qualvar.Problem(series, labels, prior, projection))}

    def _refuse_flat_prior_if_separated(self) -> None:
        design, prior, labels = self._design, self._prior, self._indicator.labels
        precision = prior.fixed + np.exp(-2 * prior.log_tightness_mean) * prior.shrinkage
        first_lag = 1 + design.q
        if np.diag(precision)[first_lag : first_lag + design.m].max() > _FLAT**-2:
            return
        # Current values count too: they can drive the residual covariance singular.
        rows = np.column_stack([design.deterministic, *lagged(design.values[:, 1:], design.p)])
        labels = labels[design.p :]
        usable = (design.weights > 0) & (labels >= 0) & ~np.isnan(rows).any(axis=1)
        cuts = range(len(self._indicator.classes) - 1)
        if not usable.any() or all(
            is_separated(rows[usable], labels[usable] > cut) for cut in cuts
        ):
            raise ModelError(
                f"The other variables and their lags separate the classes of {self._indicator.name!r} "
                "perfectly, so under a flat or nearly flat prior there is no posterior to sample. "
                "Use the default prior, or priors.Minnesota with a tightness of about 2 or less."
            )

    def _parameters(self, records: Records) -> xr.Dataset:
        posterior = super()._parameters(records)
        posterior["covariance"][..., -1, -1] = 1.0  # exactly, so that it is seen to be a constant
        if records["log_gaps"].shape[-1]:
            posterior["cut_points"] = (*DRAW_DIMS, "cut"), np.exp(records["log_gaps"]).cumsum(-1)
            posterior.coords["cut"] = [str(name) for name in self._indicator.classes[2:]]
        return posterior

    def _stable(self, equations: NDArray) -> NDArray:
        with double_precision():
            return np.asarray(are_stable(equations, self.model.lags))

    def _label(self, name: str, records: Records) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
        index = self._sample.index
        posterior = self._parameters(records)
        latent = records["latent"][..., : len(index)]
        posterior["latent"] = xr.DataArray(latent, {"time": index}, (*DRAW_DIMS, "time"))
        reported = ["acceptance_rate", "step_size", "n_steps"]
        if self.model.stationary:
            reported.append("stable_share")
            _require_stable_draws(records["stable_share"])
        stats = xr.Dataset({key: (DRAW_DIMS, records[key]) for key in reported})
        auxiliary = xr.Dataset()
        if (unknown := self._indicator.labels < 0).any():
            auxiliary.coords["time"] = index[unknown]
            for key in ("site_mean", "site_sd"):
                auxiliary[key] = (*DRAW_DIMS, "time"), records[key][..., np.flatnonzero(unknown)]
        return posterior, stats, auxiliary

    def _cuts(self) -> NDArray:
        cuts = np.zeros((self._settings.chains * self._settings.draws, 1))
        if "cut_points" in self.posterior:
            return np.column_stack([cuts, laws.pooled(self.posterior["cut_points"].to_numpy())])
        return cuts

    def _log_nowcast(self) -> NDArray:
        mean, sd = (
            laws.pooled(self._main.auxiliary[key].to_numpy()) for key in ("site_mean", "site_sd")
        )
        return log_class_probabilities(mean, sd, self._cuts())

    def plot_latent(self) -> "Figure":
        """Draw the latent variable and its bands, shading the periods in the highest class."""
        from bayesvar.plots import canvas, series

        quantiles = np.quantile(self.posterior["latent"], series.FAN, axis=(0, 1)).T
        with canvas.panels(1, height=3.6) as (figure, (axes,)):
            series.draw_fan(axes, pd.DataFrame(quantiles, self._sample.index, series.FAN))
            for cut in np.median(self._cuts(), axis=0):
                axes.axhline(cut, color=canvas.INK, linewidth=0.7)
            canvas.shade(axes, self._events())
            canvas.time_axis(axes, self._sample.index)
            axes.set_title(f"Latent index of {self._indicator.name}")
            figure.legend(loc="outside lower right", ncols=3)
        return figure

    def _standardised_evidence(self) -> Estimates:
        labels, lags = self._indicator.labels, self.model.lags
        latent = laws.pooled(self.posterior["latent"].to_numpy())
        free = _unconstrain(latent, np.log(np.diff(self._cuts())), labels)

        def weighting(points: NDArray) -> Normal:
            return Normal(
                points.mean(0), np.linalg.cholesky(covariance_of(learn_metric(points, lags)))
            )

        path = np.asarray(free).reshape(self._settings.chains, self._settings.draws, -1)
        values, errors = self._integrate(path, self.model.stationary, weighting)
        # Condition on the labels of periods without an equation, and on the prior's restriction.
        log_given, error = self._log_probability_of_anchored_labels(), 0.0
        if self.model.stationary:
            stable = self._stable(self._prior_records(_PRIOR_DRAWS)["equations"][0])
            share = max(stable.mean(), 0.1 / len(stable))
            log_given, error = log_given + np.log(share), np.sqrt((1 / share - 1) / len(stable))
        return Estimates(values - log_given, np.hypot(errors, error))

    def _log_probability_of_anchored_labels(self) -> float:
        labels = self._indicator.labels[~self._sample.fitted]
        labels, gaps = labels[labels >= 0], len(self._indicator.classes) - 2
        log_gaps = np.random.default_rng(0).standard_normal((_PRIOR_DRAWS, gaps))
        cuts = np.pad(np.exp(log_gaps).cumsum(1), ((0, 0), (1, 0)))
        shares = np.diff(ndtr(cuts / LATENT_ANCHOR_SD), prepend=0, append=1)
        return float(np.log(shares[:, labels].prod(1).mean()))

    def _log_likelihood(self) -> xr.DataArray:
        raise ModelError(
            "A Qual VAR has no pointwise likelihood in closed form, because its latent lags are "
            "unknown. Compare models by their forecasts' log_density instead."
        )

    def _replicates(self) -> NDArray:
        values = super()._replicates()
        cuts = self._cuts().reshape(*values.shape[:2], 1, -1)
        values[..., -1] = (values[..., -1:] > cuts).sum(-1)
        return values

    def _prior_draws(self) -> xr.Dataset:
        records = self._prior_records()
        shape = (*records["log_tightness"].shape, len(self._indicator.classes) - 2)
        records["log_gaps"] = np.random.default_rng([self.seed, laws.PRIOR_STREAM]).normal(
            size=shape
        )
        if self.model.stationary:
            stable = self._stable(records["equations"][0])
            records = jax.tree.map(lambda values: values[:, stable], records)
        return self._parameters(records)


def _require_stable_draws(stable_share: NDArray) -> None:
    if not stable_share.any(axis=1).all():
        raise ModelError(
            "stationary=True, but a chain found no stable draw: these data look explosive or "
            "trending. Difference the trending variables, or use stationary=False."
        )


@dataclass(frozen=True, kw_only=True)
class QualVAR(Model[QualVARFit]):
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
        is then the errors' scale matrix, and ``degrees_of_freedom`` is sampled.
    variables
        The observed columns to model; by default every column not otherwise named.
    exogenous
        Columns that enter each equation in the same period and are not themselves modelled.
    exclude
        Periods left out of the likelihood, such as ``["2020Q2", "2020Q3"]``, ``"2020"`` or
        ``"2020Q2..2021Q1"``. They still serve as the lags of later periods.
    """

    indicator: str
    stationary: bool = False
    errors: str = "normal"

    _priors = (Minnesota, NormalInverseWishart, Flat)
    _takes_gaps = True
    _least_lags = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_indicator(self)
        one_of("errors", self.errors, ERRORS)
        self._set("stationary", switch("stationary", self.stationary))

    def _fit_type(self) -> type[QualVARFit]:
        return QualVARFit

    def simulate(
        self,
        parameters: Mapping[Any, Any],
        periods: int | pd.Index,
        *,
        exogenous: Any = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Make data from the model, with the indicator's classes numbered from 0.

        Parameters
        ----------
        parameters
            As for `BVAR.simulate`, with the latent variable last. An ordered indicator also has
            ``cut_points``: those after the first, which is zero.
        periods
            How many rows, or their index.
        exogenous
            The exogenous regressors in those periods.
        seed
            The same seed gives the same data.
        """
        cuts = np.append(0.0, np.asarray(parameters.get("cut_points", ()), dtype=float))
        if not (np.diff(cuts) > 0).all():
            raise ModelError(
                "'cut_points' must be positive and rising; the first, zero, is implied."
            )
        frame = simulate_linear(self, parameters, periods, exogenous, seed)
        frame[self.indicator] = np.searchsorted(cuts, frame[self.indicator])
        return frame
