"""The law of motion of a threshold model, whose regime follows the simulated path."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from bayesvar.data.periods import ordinals
from bayesvar.data.sample import Sample
from bayesvar.fitting.model import needs_of
from bayesvar.fitting.regimes import RegimeHistory
from bayesvar.forecasting.origins import observed_starts
from bayesvar.forecasting.simulation import run_paths
from bayesvar.models.threshold.grid import require_complete
from bayesvar.models.threshold.posterior import ThresholdPosterior
from bayesvar.protocols import Dynamics, Projection, Start
from bayesvar.results.draws import taken
from bayesvar.results.laws import Law
from bayesvar.results.predictive import equal_mixture
from bayesvar.samplers.runtime import Tensor

if TYPE_CHECKING:
    from bayesvar.models.threshold.model import ThresholdVAR


class Switching(NamedTuple):
    """One path's regimes and the rule that picks them, equation by equation."""

    laws: Law  # (sides * regimes, ...)
    break_step: Tensor  # (m,): the first step on the second side
    delays: Tensor  # (m, sides)
    thresholds: Tensor  # (m, sides, regimes - 1)
    column: Tensor  # the transition variable's, or -1 if it is exogenous
    outside: Tensor  # (p + horizon,): its values if so, from p periods before the first step


def threshold_law(rule: Switching, step: Array, lags: Array, regressors: Array) -> Law:
    """Return the law whose every equation is that of its own current regime."""
    m = len(rule.break_step)
    own, side = jnp.arange(m), (step >= rule.break_step).astype(int)
    delay = rule.delays[own, side]
    inside = lags[(delay - 1) * m + rule.column]
    value = jnp.where(rule.column < 0, rule.outside[len(lags) // m + step - delay], inside)
    regime = side * (rule.thresholds.shape[2] + 1) + (
        value[:, None] > rule.thresholds[own, side]
    ).sum(1)
    return jax.tree.map(lambda array: array[regime, own], rule.laws)


def transition_source(
    model: "ThresholdVAR", names: list[str], past: NDArray, regressors: NDArray
) -> tuple[int, NDArray]:
    """Return the ``column`` and ``outside`` of a `Switching`."""
    exogenous = needs_of(model).exogenous
    if model.transition in exogenous:
        return -1, np.append(past, regressors[:, exogenous.index(model.transition)])
    return names.index(model.transition) if model.transition else 0, np.zeros(
        len(past) + len(regressors)
    )


@dataclass(frozen=True, eq=False)
class ThresholdDynamics(Dynamics):
    """Each path's regime follows that path."""

    posterior: ThresholdPosterior
    history: RegimeHistory

    def starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        require_complete(self.posterior.model, sample)
        shift = ordinals(sample.index)[0] - ordinals(self.posterior.sample.index)[0]
        outside = sample.exogenous.get(
            self.posterior.model.transition, pd.Series(0.0, sample.index)
        ).to_numpy()
        for row, start in zip(rows, observed_starts(sample, rows, draws), strict=True):
            first = row + 1 - sample.lags
            yield start._replace(context=(first + shift, outside[first : row + 1]))

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        first_row, past = start.context
        names, n = self.posterior.sample.names, len(start.draws)
        column, outside = transition_source(self.posterior.model, names, past, regressors)
        choice = taken(self.posterior.choice, start.draws)
        break_step = (
            choice.break_at - first_row + (0 if self.posterior.model.structural_break else 2**40)
        )
        rule = Switching(
            taken(self.history.law, start.draws),
            break_step,
            choice.delays,
            choice.thresholds,
            np.full(n, column),
            np.tile(outside, (n, 1)),
        )
        values, mean, sd = run_paths(
            threshold_law, seed, rule, start.history, regressors, linear=False
        )
        return Projection(values, equal_mixture(mean, sd))
