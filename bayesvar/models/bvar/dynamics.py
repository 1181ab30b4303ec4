"""The law of motion of a VAR whose parameters never change."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.errors import real_number
from bayesvar.fitting import synthetic
from bayesvar.fitting.model import Model
from bayesvar.fitting.synthetic import Parameters, Process
from bayesvar.forecasting.filtering import filtered_starts
from bayesvar.forecasting.origins import observed_starts
from bayesvar.forecasting.projection import error_scales, project_linear, scaled_law
from bayesvar.models.bvar.drawn import DrawnVAR
from bayesvar.models.bvar.system import LATENT_ANCHOR_SD
from bayesvar.protocols import Dynamics, Projection, Start
from bayesvar.results import laws
from bayesvar.results.draws import FORECAST_STREAM, pooled, taken


class LinearDynamics(Dynamics):
    """That of a BVAR or a Qual VAR."""

    takes_conditions = is_linear = True

    def __init__(self, var: DrawnVAR) -> None:
        self._var = var

    def starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        var, last = self._var, len(sample.index) - 1
        if sample is var.sample and list(rows) == [last]:
            lags = laws.completed(sample, var.posterior, last + 1 - sample.lags)
            yield Start(draws, pooled(lags)[draws])
        elif sample.indicator or len(sample.missing[0]):
            rng = var.contents.rng(FORECAST_STREAM)
            spread = var.sample.numbers().agg(["mean", "std"]).to_numpy(copy=True)
            if sample.indicator:
                spread[:, -1] = 0.0, LATENT_ANCHOR_SD
            yield from filtered_starts(
                rng, sample, rows, draws, var.law, var.cuts, var.degrees, spread
            )
        else:
            yield from observed_starts(sample, rows, draws)

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        law, cuts, degrees = taken((self._var.law, self._var.cuts, self._var.degrees), start.draws)
        return project_linear(law, start, regressors, seed, cuts, degrees)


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
