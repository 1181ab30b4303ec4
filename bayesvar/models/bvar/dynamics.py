"""The law of motion of a VAR whose parameters never change."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.anchors import anchors
from bayesvar.data.mixed import Slow, slower
from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError, one_of, real_number
from bayesvar.fitting import synthetic
from bayesvar.fitting.model import Model, needs_of
from bayesvar.fitting.synthetic import Parameters, Process
from bayesvar.forecasting.densities import FirstStep, Students, conjugate_step, next_row
from bayesvar.forecasting.filtering import filtered_starts
from bayesvar.forecasting.origins import observed_starts
from bayesvar.forecasting.past import from_the_prior
from bayesvar.forecasting.projection import as_projection, error_scales, project_linear, scaled_law
from bayesvar.forecasting.scenarios import continued, past_noise, scenario_paths
from bayesvar.models.bvar.drawn import DrawnVAR
from bayesvar.protocols import Dynamics, Projection, Start
from bayesvar.results import laws
from bayesvar.results.draws import FORECAST_STREAM, pooled, taken
from bayesvar.results.predictive import Lead


class LinearDynamics(Dynamics):
    """That of a BVAR or a Qual VAR."""

    takes_conditions = is_linear = True

    def __init__(self, var: DrawnVAR) -> None:
        self._var, self.reads_labels = var, var.sample.indicator is not None

    def starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        var = self._var
        if not (sample.indicator or len(sample.missing[0])):
            yield from observed_starts(sample, rows, draws)
        elif len(rows) > 1:  # one pass serves every origin
            rng, spread = var.contents.rng(FORECAST_STREAM), anchors(var.sample)
            yield from filtered_starts(
                rng, sample, rows, draws, var.law, var.cuts, var.degrees, spread
            )
        else:
            until = sample if rows[0] == len(sample.index) - 1 else sample.through(rows[0])
            yield Start(
                draws,
                self._recent(until, draws, var.contents.seed())[:, until.lead_rows - until.lags :],
            )

    def _recent(self, sample: Sample, draws: NDArray, seed: int) -> NDArray:
        """Return a sample's `Sample.lead_rows`, with their unknown cells drawn."""
        var, last = self._var, slice(len(sample.index) - sample.lead_rows, None)
        if not (sample.indicator or np.isnan(known := sample.direct.to_numpy()[last]).any()):
            return np.broadcast_to(known, (len(draws), *known.shape))
        if sample is var.sample:
            return pooled(laws.completed(sample, var.posterior, last))[draws]
        past, classes = var.conditioner.lead(sample, draws)
        drawn = var.conditioner.settled(past, classes, draws, seed).drawn(
            past_noise(seed, past), False
        )
        return drawn.paths.values[:, len(past.unknown) - sample.lead_rows :].copy()

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        law, cuts, degrees = taken((self._var.law, self._var.cuts, self._var.degrees), start.draws)
        return project_linear(law, start.history, regressors, seed, cuts, degrees)

    def forecast(
        self, sample: Sample, draws: NDArray, regressors: NDArray, fixed: NDArray | None, seed: int
    ) -> Projection:
        conditioner, cuts = self._var.conditioner, taken(self._var.cuts, draws)
        if fixed is None:
            recent, fixed = (
                self._recent(sample, draws, seed),
                np.full((len(regressors), len(sample.names)), np.nan),
            )
            made = self.project(
                Start(draws, recent[:, sample.lead_rows - sample.lags :]), regressors, seed
            )
            if self._is_conjugate(sample):
                made = made.refined(FirstStep(partial(self._first_step, sample, regressors)))
        else:
            past, classes = conditioner.lead(sample, draws)
            settled = conditioner.settled(*continued(past, regressors, fixed, classes), draws, seed)
            paths, end = scenario_paths(settled, past, seed).paths, len(past.unknown)
            recent = paths.values[:, end - sample.lead_rows : end].copy()
            made = as_projection(taken(paths, np.s_[:, end:]), cuts)
        moments = partial(conditioner.moments, sample, draws, (regressors, fixed), seed)
        return made._replace(caveats=from_the_prior(sample), lead=Lead(recent, moments, cuts))

    def _is_conjugate(self, sample: Sample) -> bool:
        """Return whether the period after a sample has a Student-t density."""
        var, lags = self._var, sample.observed.to_numpy()[len(sample.index) - sample.lags :]
        return var.system.is_exact and not (var.contents.is_point or np.isnan(lags).any())

    def _first_step(self, sample: Sample, regressors: NDArray) -> Students:
        design, prior = self._var.system.design, self._var.system.prior
        tightness, row = self._var.posterior.get("tightness"), next_row(design, sample, regressors)
        return conjugate_step(design, prior, design.weights, tightness, row)


def linear_process(
    model: Model, errors: str, parameters: Parameters, index: pd.Index, seed: int
) -> Process:
    """Return the process of one VAR that a user writes down, with normal or Student-t errors."""
    law, degrees = synthetic.checked_law(model, parameters), None
    if errors == "student":
        degrees = synthetic.parameter(parameters, "degrees_of_freedom", (1,), "a number")
        real_number("degrees_of_freedom", degrees.item(), above=0)
    scales = error_scales(np.random.default_rng(seed), degrees, (1, len(index)))[0]
    names, rules = (
        synthetic.variable_names(model, parameters, len(law.intercept)),
        needs_of(model).low_frequency,
    )
    if rules and not slower(index):
        raise ModelError("To simulate with low_frequency, give the periods as months or quarters.")

    def seen(values: NDArray) -> NDArray:
        values = values.copy()
        for name, rule in rules:
            slow, j = (
                Slow(rule, min(slower(index).values())),
                names.index(one_of("variable", name, names)),
            )
            values[:, j] = np.where(slow.ends(index), slow.of(values[:, j]), np.nan)
        return values

    return Process(law, scaled_law, (law, scales), seen)
