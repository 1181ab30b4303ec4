"""One conjugate VAR on a sample, with some of its cells unknown: its arrays and its labels."""

from functools import cached_property

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.anchors import tied_rows
from bayesvar.data.design import Design, padded
from bayesvar.data.outliers import FAR, Outliers
from bayesvar.data.sample import Sample
from bayesvar.errors import one_of
from bayesvar.fitting.gaps import label_cells, series_of
from bayesvar.priors.kinds import Conjugate
from bayesvar.priors.moments import ConjugatePrior, conjugate_prior, samples_tightness
from bayesvar.results.draws import DRAW_DIMS, PRIOR_STREAM
from bayesvar.samplers.driver import Records, Target
from bayesvar.samplers.paths.coordinates import UNKNOWN
from bayesvar.samplers.paths.kernel import PathKernel
from bayesvar.samplers.paths.marginal import project
from bayesvar.samplers.paths.slots import Slots
from bayesvar.samplers.paths.space import Problem, Space
from bayesvar.samplers.runtime import double_precision, make_key, one_blas_thread
from bayesvar.samplers.steps import regression, student
from bayesvar.samplers.steps.series import Series
from bayesvar.samplers.steps.weights import Errors

_FEW_GAPS = 0.03  # cells for each row


def checked_errors(errors: str, volatility: str, kinds: tuple[str, ...]) -> Errors:
    """Return a model's two options as one; ``kinds`` are the changing volatilities that it has."""
    student = one_of("errors", errors, ("normal", "student")) == "student"
    return Errors(student, one_of("volatility", volatility, ("constant", *kinds)))


class System:
    """What a BVAR and a Qual VAR have in common before there are draws."""

    def __init__(self, sample: Sample, prior: Conjugate, errors: Errors, spare: int) -> None:
        self.sample, self.spare, self._description = sample, spare, prior
        self.errors = errors
        # Whether the posterior is conjugate as it stands.
        self.is_exact = errors.plain and not (sample.indicator or len(sample.missing[0]))
        self.samples_tightness = samples_tightness(prior, sample.lags)

    @cached_property
    def outliers(self) -> Outliers | None:
        """What tells outliers, if the errors allow for them."""
        return None if self.errors.plain or self.sample.edition < 3 else Outliers.of(self.sample)

    def widening(self, values: NDArray, ahead: int = 0) -> NDArray:
        """Return the factor on the variance of each row of some observed ``values``, and of those ahead."""
        if self.outliers is None or not self.errors.student:
            return np.ones(len(values) + ahead)
        return self.outliers.widening(values, self.sample.lags, ahead)

    @cached_property
    def design(self) -> Design:
        """The standardised regression."""
        if self.outliers is None:
            return Design(self.sample)
        return Design(
            self.sample, wild=np.abs(self.outliers.surprises(self.sample.observed.to_numpy())) > FAR
        )

    @cached_property
    def series(self) -> Series:
        """The data as the kernels take them."""
        series, widening = (
            series_of(self.design, self.spare),
            self.widening(self.sample.observed.to_numpy(), self.spare),
        )
        return series._replace(weights=series.weights / widening[self.sample.lags :])

    @cached_property
    def prior(self) -> ConjugatePrior:
        """The prior as the kernels take it."""
        return jax.tree.map(np.asarray, conjugate_prior(self._description, self.design))

    def path_target(self, stationary: bool = False) -> Target:
        """Return the chains of a VAR with a latent variable or slow series."""
        sample, design, series, indicator = (
            self.sample,
            self.design,
            self.series,
            self.sample.indicator,
        )
        slow = [sample.slow_columns.get(j) for j in design.order.tolist()]
        classes = len(indicator.classes) if indicator else 0
        space = Space(
            classes, self.samples_tightness, tuple(j for j, own in enumerate(slow) if own)
        )
        ends, labels, nowcasts = tied_rows(sample), np.full(len(series.values), UNKNOWN), None
        if indicator:
            reach, pivot = (slow[0].reach, slow[0].pivot) if slow[0] else (0, 0)
            (labelled,) = np.nonzero((indicator.labels >= 0) & (np.arange(len(ends)) >= reach))
            labels[labelled - pivot], ends[labelled, -1] = indicator.labels[labelled], True
            ends[:, -1] |= sample.unlabelled
            if sample.unlabelled.any():
                nowcasts = np.flatnonzero(sample.unlabelled) - pivot
        columns, slots, projection = space.columns, None, None
        if space.slow:
            slots = Slots.of(
                [slow[column] for column in columns],
                padded(ends, self.spare)[:, design.order[columns]].T,
                columns >= design.latent,
                series.values[:, columns].T,
            )
        gaps = int((~np.isin(series.missing_variables, columns)).sum())
        # Tuning may take a few missing cells at their first guess.
        if self.errors.plain and gaps <= _FEW_GAPS * len(sample.index):
            with double_precision(), one_blas_thread():
                projection = jax.device_get(
                    project(space.hidden, series.values, series, self.prior)
                )
        problem = Problem(series, labels, self.prior, projection, slots, nowcasts)
        return Target(PathKernel(space, stationary, self.errors, gaps > 0), problem)

    def parameters(self, records: Records) -> xr.Dataset:
        """Label the VAR's parameters, the tightness and the missing cells."""
        sample = self.sample
        posterior = self.design.label(*regression.reduced_form(records["equations"]), DRAW_DIMS)
        if self.samples_tightness:
            posterior["tightness"] = DRAW_DIMS, np.exp(records["log_tightness"])
        if self.errors.student and "tails" in records:
            posterior["degrees_of_freedom"] = (
                DRAW_DIMS,
                student.LEAST + np.exp(records["tails"][..., 0]),
            )
            weights = records["tails"][..., 1:][..., self.series.weights > 0]
            posterior["weight"] = (*DRAW_DIMS, "fitted_time"), weights
            posterior.coords["fitted_time"] = sample.index[sample.fitted].rename("fitted_time")
        if "law" in records:
            posterior.update(self._volatility(records))
        if len(sample.missing[0]) and "missing" in records:
            observed = self.series.missing_variables >= self.design.latent
            posterior.update(label_cells(self.design, records["missing"][..., observed]))
        return posterior

    def _volatility(self, records: Records) -> xr.Dataset:
        index, law = self.sample.index[self.sample.lags :].rename("shock_time"), records["law"]
        dims = (*DRAW_DIMS, "equation")
        labelled = xr.Dataset(
            {
                "volatility_persistence": (dims, np.tanh(law[:, :, 0])),
                "volatility_deviation": (dims, np.exp(law[:, :, 1])),
                "volatility_mean": (dims, records["mean"]),
                "log_variance": (
                    (*DRAW_DIMS, "shock_time", "equation"),
                    records["log_variance"][:, :, : len(index)],
                ),
            },
            {"shock_time": index},
        )
        return labelled.squeeze("equation") if self.errors.volatility == "common" else labelled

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
