"""The weights of a VAR's rows, from Student-t errors and from volatility, as any kernel draws them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import student, volatility
from bayesvar.samplers.steps.level import LevelPrior, Unknowns
from bayesvar.samplers.steps.series import Series, regression_rows
from bayesvar.samplers.steps.student import Misfit
from bayesvar.samplers.steps.volatility import Volatility


class Weights(NamedTuple):
    """A chain's."""

    tails: Tensor  # the log excess degrees of freedom, then each row's gamma weight; or nothing
    volatility: Volatility | None

    @property
    def vary(self) -> bool:
        """Whether there are any to draw."""
        return bool(self.tails.size) or self.volatility is not None

    def applied(self, series: Series) -> Series:
        """Return the series with its rows so weighted."""
        if self.tails.size:
            series = series._replace(weights=series.weights * self.tails[1:])
        return series if self.volatility is None else series.under(self.volatility.log_variance)


@dataclass(frozen=True)
class Errors:
    """How a VAR's errors are distributed."""

    student: bool = False
    volatility: str = "constant"
    # A user's number, or prior. It reaches a kernel among the arrays, so is no part of its program.
    degrees: float | str | None = field(default=None, compare=False, repr=False)

    @property
    def plain(self) -> bool:
        """Whether they are normal, with one covariance."""
        return self == PLAIN_ERRORS

    def paths(self, m: int) -> int:
        """Return how many paths of volatility ``m`` variables have."""
        return {"constant": 0, "common": 1, "separate": m}[self.volatility]

    def start(self, rng: np.random.Generator, series: Series) -> Weights:
        """Return a chain's first weights."""
        fitted, r = np.asarray(series.weights) > 0, self.paths(series.values.shape[1])
        tails = np.append(rng.uniform(0, 4), np.ones(len(fitted))) if self.student else np.zeros(0)
        return Weights(tails, Volatility.start(rng, fitted, r, self.student) if r else None)


PLAIN_ERRORS = Errors()


def misfit_of(squares: Tensor, series: Series, r: int, prior: ConjugatePrior) -> Misfit:
    """Weigh and group the ``squares (n, m)`` of a series' shocks."""
    n, m = squares.shape
    grouped = squares.reshape(n, r, -1).sum(2) * series.weights[:, None]
    return Misfit(grouped, (series.weights[:, None] > 0) * (m / r), m, prior.degrees_warp)


def _misfit(weights: Weights, unknowns: Unknowns, series: Series, prior: ConjugatePrior) -> Misfit:
    shocks = regression_rows(unknowns.values, series) @ unknowns.equations
    return misfit_of(
        shocks**2, series, 1 if weights.volatility is None else len(weights.volatility.mean), prior
    )


def reflected(
    key: Array, weights: Weights, unknowns: Unknowns, series: Series, prior: ConjugatePrior
) -> Array:
    """Return the ``tails`` after `student.reflect_tails`."""
    paths = jnp.zeros(()) if weights.volatility is None else weights.volatility.log_variance
    return student.reflect_tails(
        key, weights.tails, paths, _misfit(weights, unknowns, series, prior)
    )


def update(
    key: Array,
    weights: Weights,
    unknowns: Unknowns,
    given: tuple[Array, Series, ConjugatePrior],
    gain: Array,
) -> tuple[Weights, Unknowns, dict]:
    """Draw the weights and the shocks' level, ``given`` the log tightness, the series and the prior."""
    (tails, paths), series, record = weights, given[1], dict[str, Array]()
    if weights.vary:
        move_key, tail_key = jax.random.split(key)
        misfit, prior = _misfit(weights, unknowns, *given[1:]), LevelPrior.of(unknowns, *given)
        if paths is None:
            excess, level = student.move_degrees(move_key, tails[:1], misfit, prior)
        else:
            paths, excess, level, record = volatility.move(
                move_key, paths, tails[:1], misfit, prior, gain
            )
        if tails.size:
            tails = student.draw_tails(
                tail_key, excess, level + record.get("log_variance", 0.0), misfit
            )
        unknowns = unknowns.scaled(level, series.lags)
    return Weights(tails, paths), unknowns, record | {"tails": tails}


def adapted(states: list[Any], records: dict[str, NDArray]) -> list[Any]:
    """Retune the ``volatility`` of some kernel's states, if they have any."""
    if states[0].volatility is None:
        return states
    return [state._replace(volatility=state.volatility.learnt(records)) for state in states]
