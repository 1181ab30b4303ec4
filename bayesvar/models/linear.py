"""What the BVAR and the Qual VAR share: one conjugate VAR, with some of its cells unknown."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.design import Design
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError
from bayesvar.models import laws
from bayesvar.models.filtering import filtered_starts
from bayesvar.models.origins import ProjectingFit, Start, observed_starts
from bayesvar.priors.moments import ConjugatePrior, conjugate_prior, samples_tightness
from bayesvar.results import marginal_likelihood as evidence
from bayesvar.results.classes import log_class_probabilities
from bayesvar.results.fit import DRAW_DIMS
from bayesvar.results.forecast import Mixture, equal_mixture
from bayesvar.samplers import collapsed, regression
from bayesvar.samplers.driver import Records
from bayesvar.samplers.runtime import double_precision, make_key, one_blas_thread
from bayesvar.samplers.series import Series
from bayesvar.samplers.simulation import Law, constant_law

LATENT_ANCHOR_SD = 3.0  # about the spread of a persistent latent variable with unit shocks
_MAX_MISSING = 2000  # they are drawn together, at a cost that is cubic in their number


def series_of(design: Design) -> Series:
    """Return the arrays that the kernels take."""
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
        values=guess,
        deterministic=design.deterministic,
        weights=design.weights,
        anchor_mean=guess,
        anchor_precision=~sample.fitted[:, None] / spread**2,
        missing_periods=rows,
        missing_variables=columns + design.latent,
    )


class LinearFit(ProjectingFit):
    """The fit of a VAR whose parameters never change."""

    @cached_property
    def _design(self) -> Design:
        return Design(self._sample)

    @cached_property
    def _series(self) -> Series:
        return series_of(self._design)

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
            yield from filtered_starts(rng, sample, rows, draws, self._law, self._cuts(), spread)
        else:
            yield from observed_starts(sample, rows, draws)

    def _project(self, start: Start, regressors: NDArray, seed: int) -> tuple[NDArray, Mixture]:
        law = laws.taken(self._law, start.draws)
        values, mean, sd = laws.run_paths(constant_law, seed, law, start.history, regressors)
        mixture = equal_mixture(mean, sd)
        if (cuts := self._cuts()) is not None:
            logs = log_class_probabilities(mean[..., -1], sd[..., -1], cuts[start.draws])
            mixture = mixture._replace(log_classes=logs)
        return values, mixture

    @cached_property
    def _evidence(self) -> evidence.Estimates:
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
        return means + rng.standard_normal(means.shape) @ root.mT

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
