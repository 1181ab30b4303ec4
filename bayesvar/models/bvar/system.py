"""One conjugate VAR on a sample, with some of its cells unknown: its arrays and its labels."""

from functools import cached_property

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesvar.data.design import Design, padded
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError
from bayesvar.forecasting.past import LATENT_ANCHOR_SD
from bayesvar.priors.kinds import Conjugate
from bayesvar.priors.moments import ConjugatePrior, conjugate_prior, samples_tightness
from bayesvar.results.draws import DRAW_DIMS, PRIOR_STREAM
from bayesvar.samplers.driver import Records
from bayesvar.samplers.runtime import double_precision, make_key
from bayesvar.samplers.steps import regression, student
from bayesvar.samplers.steps.series import Series

ERRORS = ("normal", "student")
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
        sample, scaling = self.sample, self.design.scaling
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
        rows, columns = sample.missing
        if len(rows) and "missing" in records:
            values = records["missing"] * scaling.scale[columns] + scaling.centre[columns]
            posterior["missing"] = (*DRAW_DIMS, "cell"), values
            cells = zip(sample.observed.columns[columns], sample.index[rows], strict=True)
            posterior.coords["cell"] = [f"{name} {period}" for name, period in cells]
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
