"""The law of motion of a VAR whose parameters never change."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.errors import real_number
from bayesvar.fitting import synthetic
from bayesvar.fitting.model import Model
from bayesvar.fitting.synthetic import Parameters, Process
from bayesvar.forecasting.banded import Stretch
from bayesvar.forecasting.conditioning import Classes, condition
from bayesvar.forecasting.densities import FirstStep, Students, conjugate_step, next_row
from bayesvar.forecasting.filtering import filtered_starts
from bayesvar.forecasting.origins import observed_starts
from bayesvar.forecasting.past import anchors, from_the_prior, recent_past
from bayesvar.forecasting.projection import as_projection, error_scales, project_linear, scaled_law
from bayesvar.forecasting.scenarios import past_noise, under_scenario
from bayesvar.models.bvar.drawn import DrawnVAR
from bayesvar.protocols import Dynamics, Projection, Start
from bayesvar.results import laws
from bayesvar.results.draws import FORECAST_STREAM, pooled, taken
from bayesvar.results.laws import Law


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
            yield Start(draws, self._lags(until, draws, var.contents.seed()))

    def _lags(self, sample: Sample, draws: NDArray, seed: int) -> NDArray:
        """Return the last periods of a sample, with their unknown cells drawn."""
        var, p = self._var, sample.lags
        if sample is var.sample:
            last = slice(len(sample.index) - p, None)
            return pooled(laws.completed(sample, var.posterior, last))[draws]
        past, law, classes, degrees = self._past(sample, draws)
        if past.unknown.any():
            drawn = condition(
                past, law, past_noise(seed, past), seed, classes, degrees, moments=False
            )
            past = past._replace(values=drawn.paths.values)
        return past.values[:, len(past.unknown) - p :]

    def _past(
        self, sample: Sample, draws: NDArray
    ) -> tuple[Stretch, Law, Classes | None, NDArray | None]:
        """Return the arguments of `condition` for the periods that bear on a sample's future."""
        var = self._var
        past, labels = recent_past(sample, var.sample, var.posterior, draws, var.system.student)
        cuts, degrees = taken((var.cuts, var.degrees), draws)
        law = taken(var.law, (draws, None))
        return past, law, None if cuts is None else Classes(labels, cuts), degrees

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        law, cuts, degrees = taken((self._var.law, self._var.cuts, self._var.degrees), start.draws)
        return project_linear(law, start.history, regressors, seed, cuts, degrees)

    def forecast(
        self, sample: Sample, draws: NDArray, regressors: NDArray, fixed: NDArray | None, seed: int
    ) -> Projection:
        if fixed is None:
            made = self.project(Start(draws, self._lags(sample, draws, seed)), regressors, seed)
            if self._is_conjugate(sample):
                made = made.refined(FirstStep(partial(self._first_step, sample, regressors)))
        else:
            past, law, classes, degrees = self._past(sample, draws)
            paths = under_scenario(past, law, regressors, fixed, seed, classes, degrees).paths
            made = as_projection(paths, classes.cuts if classes else None)
        return made._replace(caveats=from_the_prior(sample))

    def _is_conjugate(self, sample: Sample) -> bool:
        """Return whether the period after a sample has a Student-t density."""
        var, lags = self._var, sample.observed.to_numpy()[len(sample.index) - sample.lags :]
        return var.system.is_exact and not (var.contents.is_point or np.isnan(lags).any())

    def _first_step(self, sample: Sample, regressors: NDArray) -> Students:
        design, prior = self._var.system.design, self._var.system.prior
        tightness, row = self._var.posterior.get("tightness"), next_row(design, sample, regressors)
        return conjugate_step(design, prior, design.weights, tightness, row)


def linear_process(
    model: Model, errors: str, parameters: Parameters, periods: int, seed: int
) -> Process:
    """Return the process of one VAR that a user writes down, with normal or Student-t errors."""
    law, degrees = synthetic.checked_law(model, parameters), None
    if errors == "student":
        degrees = synthetic.parameter(parameters, "degrees_of_freedom", (1,), "a number")
        real_number("degrees_of_freedom", degrees.item(), above=0)
    scales = error_scales(np.random.default_rng(seed), degrees, (1, periods))[0]
    return Process(law, scaled_law, (law, scales))
