"""What the BVAR and the Qual VAR share: one conjugate VAR, with some of its cells unknown."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.design import Design, padded
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError, ModelError, listing, real_number
from bayesvar.models import laws, synthetic
from bayesvar.models.base import resolve_seed
from bayesvar.models.filtering import filtered_starts
from bayesvar.models.origins import Start, observed_starts
from bayesvar.models.projection import error_scales, project_linear, scaled_law
from bayesvar.models.structural.nonlinear import StructuralFit
from bayesvar.priors.moments import ConjugatePrior, conjugate_prior, samples_tightness
from bayesvar.results import marginal_likelihood as evidence
from bayesvar.results.fit import DRAW_DIMS
from bayesvar.results.forecast import Mixture
from bayesvar.samplers.driver import Records
from bayesvar.samplers.qualvar import latent_coordinates
from bayesvar.samplers.runtime import double_precision, make_key, one_blas_thread
from bayesvar.samplers.simulation import Law
from bayesvar.samplers.steps import collapsed, regression, student
from bayesvar.samplers.steps.series import Series

ERRORS = ("normal", "student")
LATENT_ANCHOR_SD = 3.0  # about the spread of a persistent latent variable with unit shocks
_MAX_MISSING = 2000  # they are drawn together, at a cost that is cubic in their number


def series_of(design: Design, spare: int = 0) -> Series:
    """Return the arrays that the kernels take, with ``spare`` rows that have no weight."""
    sample = design.sample
    rows, columns = sample.missing
    if len(rows) > _MAX_MISSING:
        worst = sample.observed.isna().sum()
        raise DataError(
            f"{len(rows):,} cells are missing, {worst.max():,} of them in {worst.idxmax()!r}, and at "
            f"most {_MAX_MISSING:,} can be sampled. Shorten the sample or leave that column out."
        )
    table = pd.DataFrame(design.values)
    guess = table.interpolate(limit_direction="both").fillna(0.0).to_numpy()
    spread = table[~sample.excluded].std().fillna(LATENT_ANCHOR_SD).to_numpy()
    return Series(
        values=padded(guess, spare),
        deterministic=padded(design.deterministic, spare),
        weights=padded(design.weights, spare),
        anchor_mean=padded(guess, spare),
        anchor_precision=padded(~sample.fitted[:, None] / spread**2, spare, 1.0),
        missing_periods=rows,
        missing_variables=columns + design.latent,
    )


def simulate_linear(
    model: Any,
    parameters: Mapping[Any, Any],
    periods: int | pd.Index,
    exogenous: Any,
    seed: int | None,
) -> pd.DataFrame:
    """Simulate one VAR, with normal or Student-t errors."""
    law = synthetic.checked_law(model, parameters)
    index = synthetic.time_index(periods)
    seed = resolve_seed(seed)
    degrees = None
    if model.errors == "student":
        degrees = synthetic.parameter(parameters, "degrees_of_freedom", (1,), "a number")
        real_number("degrees_of_freedom", degrees.item(), above=0)
    scales = error_scales(np.random.default_rng(seed), degrees, (1, len(index)))[0]
    return synthetic.simulate_frame(
        model,
        parameters,
        index,
        exogenous,
        seed,
        first=law,
        transition=scaled_law,
        arguments=(law, scales),
    )


class LinearFit(StructuralFit):
    """The fit of a VAR whose parameters never change."""

    _takes_conditions = _is_linear = True

    @property
    def _student(self) -> bool:
        return self.model.errors == "student"

    @property
    def _degrees(self) -> NDArray | None:
        return (
            laws.pooled(self.posterior["degrees_of_freedom"].to_numpy()) if self._student else None
        )

    def discounted(self, below: float = 0.25) -> pd.Series:
        """Return the periods that Student-t errors treat as outliers, with their mean weights.

        Parameters
        ----------
        below
            A period's weight is about 1 if it is ordinary; list those whose weight is less than this.
        """
        if not self._student:
            raise ModelError("Normal errors weigh all periods alike. Fit with errors='student'.")
        weights = self.posterior["weight"].mean(DRAW_DIMS).to_series().rename_axis("time")
        return weights[weights < real_number("below", below)]

    def _findings(self) -> dict[str, str]:
        if not self._student:
            return {}
        degrees = float(self.posterior["degrees_of_freedom"].median())
        lightest = listing(self.discounted().sort_values().index, limit=8) or "none"
        return {
            "Errors": f"Student-t with about {degrees:.0f} degrees of freedom; discounted: {lightest}"
        }

    @cached_property
    def _design(self) -> Design:
        return Design(self._sample)

    @cached_property
    def _series(self) -> Series:
        return series_of(self._design, self._spare)

    @cached_property
    def _prior(self) -> ConjugatePrior:
        return jax.tree.map(np.asarray, conjugate_prior(self.model.prior, self._design))

    @property
    def _samples_tightness(self) -> bool:
        return samples_tightness(self.model.prior, self.model.lags)

    def _parameters(self, records: Records) -> xr.Dataset:
        """Label the VAR's parameters, the tightness and the missing cells."""
        sample, scaling = self._sample, self._design.scaling
        posterior = self._design.label(*regression.reduced_form(records["equations"]), DRAW_DIMS)
        if self._samples_tightness:
            posterior["tightness"] = DRAW_DIMS, np.exp(records["log_tightness"])
        if self._student and "tails" in records:
            posterior["degrees_of_freedom"] = (
                DRAW_DIMS,
                student.LEAST + np.exp(records["tails"][..., 0]),
            )
            weights = records["tails"][..., 1:][..., self._series.weights > 0]
            posterior["weight"] = (*DRAW_DIMS, "fitted_time"), weights
            posterior.coords["fitted_time"] = sample.index[sample.fitted].rename("fitted_time")
        rows, columns = sample.missing
        if len(rows) and "missing" in records:
            values = records["missing"] * scaling.scale[columns] + scaling.centre[columns]
            posterior["missing"] = (*DRAW_DIMS, "cell"), values
            cells = zip(sample.observed.columns[columns], sample.index[rows], strict=True)
            posterior.coords["cell"] = [f"{name} {period}" for name, period in cells]
        return posterior

    def _cuts(self) -> NDArray | None:
        """Return the latent variable's cut points ``(n, classes - 1)``, if there is one."""
        return None

    def imputed(self) -> pd.DataFrame:
        """Return the observed variables with each missing cell replaced by its posterior mean.

        The draws themselves are ``posterior["missing"]``.
        """
        table = self._sample.observed
        values = table.to_numpy(copy=True)
        if "missing" in self.posterior:
            values[self._sample.missing] = self.posterior["missing"].mean(DRAW_DIMS)
        return pd.DataFrame(values, table.index, table.columns)

    @cached_property
    def _law(self) -> Law:
        return laws.pooled(laws.law_of(self.posterior))

    def _starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        p, last = sample.lags, len(sample.index) - 1
        if sample is self._sample and list(rows) == [last]:
            yield Start(
                draws, laws.pooled(laws.completed(sample, self.posterior, last + 1 - p))[draws]
            )
        elif sample.indicator or len(sample.missing[0]):
            rng = np.random.default_rng([self.seed, laws.FORECAST_STREAM])
            spread = self._sample.numbers().agg(["mean", "std"]).to_numpy(copy=True)
            if sample.indicator:
                spread[:, -1] = 0.0, LATENT_ANCHOR_SD
            yield from filtered_starts(
                rng, sample, rows, draws, self._law, self._cuts(), self._degrees, spread
            )
        else:
            yield from observed_starts(sample, rows, draws)

    def _project(self, start: Start, regressors: NDArray, seed: int) -> tuple[NDArray, Mixture]:
        law, cuts, degrees = laws.taken((self._law, self._cuts(), self._degrees), start.draws)
        return project_linear(law, start, regressors, seed, cuts, degrees)

    def _var_values(self) -> NDArray:
        if self._sample.indicator or len(self._sample.missing[0]):
            return laws.pooled(laws.completed(self._sample, self.posterior))
        return super()._var_values()

    @cached_property
    def _evidence(self) -> evidence.Estimates:
        if self._student:
            raise ModelError(
                "The marginal likelihood is not available with Student-t errors. Compare by "
                "arviz.loo, or by the forecasts' log_density."
            )
        with double_precision(), one_blas_thread():
            values, errors = self._standardised_evidence()
        return evidence.Estimates(values + self._design.log_jacobian, errors)

    def _standardised_evidence(self) -> evidence.Estimates:
        return self._integrate()

    def _integrate(
        self,
        path: NDArray | None = None,
        stationary: bool = False,
        weighting: Callable[[NDArray], evidence.Normal] = evidence.Normal.fit,
    ) -> evidence.Estimates:
        """Integrate over the coordinates of a latent ``path``, the missing cells and the tightness."""
        posterior, scaling, indicator = self.posterior, self._design.scaling, self._sample.indicator
        parts = [] if path is None else [path]
        if "missing" in posterior:
            columns = self._sample.missing[1]
            parts.append(
                (posterior["missing"].to_numpy() - scaling.centre[columns]) / scaling.scale[columns]
            )
        if self._samples_tightness:
            parts.append(np.log(posterior["tightness"].to_numpy())[..., None])
        rng = np.random.default_rng([self.seed, laws.EVIDENCE_STREAM])

        def log_density(points: NDArray, from_posterior: bool) -> NDArray:
            logs = collapsed.log_densities(
                make_key(int(rng.integers(2**31))),
                points,
                self._series,
                indicator and indicator.labels,
                self._prior,
                constrain=latent_coordinates.constrain,
                sample_tightness=self._samples_tightness,
                stable_only=stationary and not from_posterior,  # posterior draws are stable
            )
            return np.asarray(logs)

        ratios = evidence.normal_ratios(log_density, weighting)
        return evidence.estimate(np.concatenate(parts, axis=2), ratios, rng)

    def _one_step(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return the fitted periods' values and means ``(chain, draw, time, m)``, and the factors."""
        law, values = laws.law_of(self.posterior), laws.completed(self._sample, self.posterior)
        means = laws.one_step_means(self._sample, law, values)
        return values[:, :, self._sample.fitted], means, law.root

    def _replicates(self) -> NDArray:
        _, means, root = self._one_step()
        rng = np.random.default_rng([self.seed, laws.REPLICATE_STREAM])
        scales = self._by_chain(error_scales(rng, self._degrees, laws.pooled(means).shape[:2]))
        return means + scales[..., None] * rng.standard_normal(means.shape) @ root.mT

    def _prior_records(self, count: int | None = None) -> Records:
        self._require_posterior("prior draws")
        count = count or self._settings.chains * self._settings.draws
        with double_precision():
            drawn = regression.draw_from_prior(
                make_key(self.seed, laws.PRIOR_STREAM),
                self._prior,
                count=count,
                m=self._design.m,
                unit_first=bool(self._design.latent),
                sample_tightness=self._samples_tightness,
            )
        return {name: np.asarray(values)[None] for name, values in drawn.items()}

    def _prior_draws(self) -> xr.Dataset:
        return self._parameters(self._prior_records())
