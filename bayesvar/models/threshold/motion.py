"""The law of motion of a threshold model, whose regime follows the simulated path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.simulation import Law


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
