"""One conjugate VAR on a sample, with some of its cells unknown: its arrays and its labels."""

from functools import cached_property

import jax
import numpy as np
import xarray as xr

from bayesvar.data.design import Design
from bayesvar.data.sample import Sample
from bayesvar.fitting.gaps import label_cells, series_of
from bayesvar.priors.kinds import Conjugate
from bayesvar.priors.moments import ConjugatePrior, conjugate_prior, samples_tightness
from bayesvar.results.draws import DRAW_DIMS, PRIOR_STREAM
from bayesvar.samplers.driver import Records
from bayesvar.samplers.runtime import double_precision, make_key
from bayesvar.samplers.steps import regression, student
from bayesvar.samplers.steps.series import Series

ERRORS = ("normal", "student")


class System:
    """What a BVAR and a Qual VAR have in common before there are draws."""

    def __init__(self, sample: Sample, prior: Conjugate, errors: str, spare: int) -> None:
        self.sample, self.spare, self._description = sample, spare, prior
        self.student = errors == "student"
        # Whether the posterior is conjugate as it stands.
        self.is_exact = not (self.student or sample.indicator or len(sample.missing[0]))
        self.samples_tightness = samples_tightness(prior, sample.lags)

    @cached_property
    def design(self) -> Design:
        """The standardised regression."""
        return Design(self.sample)

    @cached_property
    def series(self) -> Series:
        """The data as the kernels take them."""
        return series_of(self.design, self.spare)

    @cached_property
    def prior(self) -> ConjugatePrior:
        """The prior as the kernels take it."""
        return jax.tree.map(np.asarray, conjugate_prior(self._description, self.design))

    def parameters(self, records: Records) -> xr.Dataset:
        """Label the VAR's parameters, the tightness and the missing cells."""
        sample = self.sample
        posterior = self.design.label(*regression.reduced_form(records["equations"]), DRAW_DIMS)
        if self.samples_tightness:
            posterior["tightness"] = DRAW_DIMS, np.exp(records["log_tightness"])
        if self.student and "tails" in records:
            posterior["degrees_of_freedom"] = (
                DRAW_DIMS,
                student.LEAST + np.exp(records["tails"][..., 0]),
            )
            weights = records["tails"][..., 1:][..., self.series.weights > 0]
            posterior["weight"] = (*DRAW_DIMS, "fitted_time"), weights
            posterior.coords["fitted_time"] = sample.index[sample.fitted].rename("fitted_time")
        if len(sample.missing[0]) and "missing" in records:
            posterior.update(label_cells(self.design, records["missing"]))
        return posterior

    def prior_records(self, seed: int, count: int) -> Records:
        """Return ``count`` draws from the prior, as one chain."""
        with double_precision():
            drawn = regression.draw_from_prior(
                make_key(seed, PRIOR_STREAM),
                self.prior,
                count=count,
                m=self.design.m,
                unit_first=bool(self.design.latent),
                sample_tightness=self.samples_tightness,
            )
        return {name: np.asarray(values)[None] for name, values in drawn.items()}
