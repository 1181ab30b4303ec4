"""One conjugate VAR with its draws: what they say of the sample, and their marginal likelihood."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from numpy.typing import NDArray

from bayesvar.data.mixed import evident_frequency
from bayesvar.data.periods import FREQUENCIES
from bayesvar.errors import ModelError, listing, real_number
from bayesvar.fitting.gaps import imputed, pointwise
from bayesvar.forecasting.linear import Conditioner
from bayesvar.forecasting.projection import error_scales
from bayesvar.models.bvar.system import System
from bayesvar.protocols import History
from bayesvar.results import laws
from bayesvar.results.draws import DRAW_DIMS, EVIDENCE_STREAM, REPLICATE_STREAM, Contents, pooled
from bayesvar.results.laws import Law
from bayesvar.results.marginal_likelihood import Estimates, Normal, estimate, normal_ratios
from bayesvar.samplers.runtime import double_precision, make_key, one_blas_thread
from bayesvar.samplers.steps import collapsed


class Latent(NamedTuple):
    """What `DrawnVAR.integrate` needs to know of a latent variable."""

    path: NDArray  # (chain, draw, d): its unconstrained coordinates
    constrain: Callable[[Array, Array], tuple[Array, Array]]
    weighting: Callable[[NDArray], Normal]
    stationary: bool


class DrawnVAR:
    """What a BVAR and a Qual VAR have in common once there are draws, ``n`` of them."""

    def __init__(self, system: System, contents: Contents) -> None:
        self.system, self.contents, self.sample = system, contents, contents.sample
        self.posterior = contents.draws[""].posterior

    @cached_property
    def law(self) -> Law:
        """The law of motion, ``(n, ...)``."""
        return pooled(laws.law_of(self.posterior))

    @property
    def degrees(self) -> NDArray | None:
        """The degrees of freedom ``(n,)``, if the errors are Student-t."""
        student = self.system.student
        return pooled(self.posterior["degrees_of_freedom"].to_numpy()) if student else None

    @property
    def cuts(self) -> NDArray | None:
        """The latent variable's cut points ``(n, classes - 1)``, if there is one."""
        if self.sample.indicator is None:
            return None
        cuts = np.zeros((self.contents.size, 1))
        if "cut_points" in self.posterior:
            return np.column_stack([cuts, pooled(self.posterior["cut_points"].to_numpy())])
        return cuts

    @cached_property
    def conditioner(self) -> Conditioner:
        """What conditions these draws on other data."""
        return Conditioner(self.contents, self.law, self.cuts, self.degrees)

    def discounted(self, below: float = 0.25) -> pd.Series:
        """Return the mean weights of Student-t errors that are less than ``below``."""
        if not self.system.student:
            raise ModelError("Normal errors weigh all periods alike. Fit with errors='student'.")
        weights = self.posterior["weight"].mean(DRAW_DIMS).to_series().rename_axis("time")
        return weights[weights < real_number("below", below)]

    def findings(self) -> dict[str, str]:
        """Describe any slow series and Student-t errors."""
        sample, found = self.sample, {}
        for name, slow in sample.slow.items():
            rows = sample.index[slow.rows_of(sample.numbers()[name].to_numpy())]
            found[name] = (
                f"{name}, {slow.words(sample.index)} by {slow.rule!r}, {rows[0]} to {rows[-1]}"
            )
        found = {"Slow": "; ".join(found.values())} if found else {}
        if not self.system.student:
            return found
        degrees = float(self.posterior["degrees_of_freedom"].median())
        lightest = listing(self.discounted().sort_values().index, limit=8) or "none"
        return found | {
            "Errors": f"Student-t with about {degrees:.0f} degrees of freedom; discounted: {lightest}"
        }

    def doubts(self) -> list[Warning]:
        """Point out a column that looks slow, and is not said to be."""
        return [
            UserWarning(
                f"{name!r} looks {FREQUENCIES[code]}, but each figure is taken as the value of its own row "
                f"alone. Say how it follows from the rows with low_frequency={{{name!r}: 'growth'}}, or "
                "'mean', 'sum' or 'last'."
            )
            for name, column in self.sample.observed.items()
            if name not in self.sample.slow and (code := evident_frequency(column))
        ]

    def refuse_slow(self, wanted: str) -> None:
        """Refuse what is not available with slow series."""
        if self.sample.slow:
            raise ModelError(
                f"{wanted} is not available with low_frequency. Compare models by a backtest, or by their "
                "forecasts' log_density."
            )

    def imputed(self) -> pd.DataFrame:
        """Return the observed variables, with missing cells at their posterior means."""
        return imputed(self.sample, self.posterior, stacklevel=3)

    def one_step(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return the fitted periods' values and means ``(chain, draw, time, m)``, and the factors."""
        law, values = laws.law_of(self.posterior), laws.completed(self.sample, self.posterior)
        means = laws.one_step_means(self.sample, law, values)
        return values[:, :, self.sample.fitted], means, law.root

    def integrate(self, latent: Latent | None = None) -> Estimates:
        """Estimate the log marginal likelihood of the standardised data.

        The integral is over any latent path, the missing cells and the tightness.
        """
        posterior, system, indicator = self.posterior, self.system, self.sample.indicator
        self.refuse_slow("The marginal likelihood")
        if system.student:
            raise ModelError(
                "The marginal likelihood is not available with Student-t errors. Compare by "
                "arviz.loo, or by the forecasts' log_density."
            )
        parts = [latent.path] if latent else []
        if "missing" in posterior:
            centre, scale = (own[self.sample.missing[1]] for own in system.design.scaling[:2])
            parts.append((posterior["missing"].to_numpy() - centre) / scale)
        if system.samples_tightness:
            parts.append(np.log(posterior["tightness"].to_numpy())[..., None])
        rng, stationary = self.contents.rng(EVIDENCE_STREAM), bool(latent and latent.stationary)
        rows, columns = (
            self.sample.missing
        )  # without the latent values that a kernel draws beside them
        series = system.series._replace(
            missing_periods=rows, missing_variables=columns + system.design.latent
        )

        def log_density(points: NDArray, from_posterior: bool) -> NDArray:
            logs = collapsed.log_densities(
                make_key(int(rng.integers(2**31))),
                points,
                series,
                indicator and indicator.labels,
                system.prior,
                constrain=latent.constrain if latent else None,
                sample_tightness=system.samples_tightness,
                stable_only=stationary and not from_posterior,  # posterior draws are stable
            )
            return np.asarray(logs)

        points = np.concatenate(parts, axis=2)
        times = int(np.clip(points.shape[2] // 80, 1, 8))
        ratios = normal_ratios(log_density, latent.weighting if latent else Normal.fit, times)
        with double_precision(), one_blas_thread():
            return estimate(points, ratios, rng)


class LinearHistory(History):
    """The sample under one VAR, with each draw's own unknown cells."""

    def __init__(self, var: DrawnVAR) -> None:
        self.contents, self._var = var.contents, var

    def values(self) -> NDArray:
        sample = self._var.sample
        if sample.indicator or len(sample.missing[0]):
            return pooled(laws.completed(sample, self._var.posterior))
        return super().values()

    def log_likelihood(self) -> xr.DataArray:
        sample, degrees = self._var.sample, self._var.degrees
        self._var.refuse_slow("A pointwise likelihood")
        if sample.indicator:
            raise ModelError(
                "A Qual VAR has no pointwise likelihood in closed form, because its latent lags are "
                "unknown. Compare models by their forecasts' log_density instead."
            )
        values, means, root = self._var.one_step()
        if degrees is None:
            logs = laws.log_normal(values - means, root)
        else:
            logs = laws.log_student(
                values - means, root, self.contents.by_chain(degrees)[..., None]
            )
        return pointwise(sample, logs)

    def replicates(self) -> NDArray:
        _, means, root = self._var.one_step()
        rng, by_chain = self.contents.rng(REPLICATE_STREAM), self.contents.by_chain
        scales = by_chain(error_scales(rng, self._var.degrees, pooled(means).shape[:2]))
        values = means + scales[..., None] * rng.standard_normal(means.shape) @ root.mT
        if (cuts := self._var.cuts) is not None:
            values[..., -1] = (values[..., -1:] > by_chain(cuts)[:, :, None]).sum(-1)
        return values
