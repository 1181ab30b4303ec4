"""A user's prior of a hyperparameter, as a warp of a standard normal score.

Kernels sample the score. They so meet no bounds, however the prior is shaped, and need only a table.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit, ndtri_exp

from bayesvar.errors import ModelError, real_number
from bayesvar.priors.distributions import as_text, built, is_distribution

REACH, _STEP = 30.0, 0.01  # of the table's scores
SCORES = np.linspace(-REACH, REACH, round(2 * REACH / _STEP) + 1)
_POINTS, _NEGLIGIBLE = 100_001, 480.0  # of the integration; log points below the peak


class Hyperparameter(NamedTuple):
    """A number above a ``floor``, and the range of its excess within which the arithmetic is sound."""

    name: str
    floor: float
    excess: tuple[float, float]

    def checked(self, value: Any, above: float) -> float | str | None:
        """Return an option as nothing, a number ``above`` a bound, or a distribution's text."""
        if not is_distribution(value):
            number = None if value is None else real_number(self.name, value, above)
            if self.floor and number and number > self.floor + self.excess[1]:
                raise ModelError(
                    f"{self.name} can be at most {self.excess[1]:,.0f}. For more, use errors='normal'."
                )
            return number
        self.warp(text := as_text(self.name, value))
        return text

    def bounds(self, distribution: Any) -> tuple[float, float]:
        """Return those to which a distribution is restricted."""
        low, high = (self.floor + end for end in self.excess)
        own = distribution.support
        return (
            max(low, float(getattr(own, "lower_bound", low))),
            min(high, float(getattr(own, "upper_bound", high))),
        )

    def warp(self, prior: float | str) -> NDArray:
        """Return the log of the excess at each of the `SCORES`."""
        if isinstance(prior, str):
            return _tabulated(self, prior)
        return np.full(len(SCORES), np.log(prior - self.floor))


TIGHTNESS = Hyperparameter("tightness", 0.0, (1e-5, 1e4))
DEGREES = Hyperparameter("degrees_of_freedom", 2.0, (1e-6, 1e6))  # so that variances exist


def warped(warp: Any, score: Any) -> Any:
    """Interpolate a warp, in NumPy or in JAX."""
    xp = jax.numpy if isinstance(score, jax.Array) or isinstance(warp, jax.Array) else np
    place = (xp.clip(score, -REACH, REACH - 1e-4) + REACH) / _STEP
    below, table = xp.floor(place).astype(int), xp.asarray(warp)
    return table[below] + (place - below) * (table[below + 1] - table[below])


def unwarped(warp: NDArray, logs: NDArray) -> NDArray:
    """Undo `warped`."""
    return np.interp(logs, warp, SCORES)


@lru_cache(16)
def _tabulated(what: Hyperparameter, text: str) -> NDArray:
    """Integrate the density from both ends, in logs, so that both tails are precise."""
    with jax.enable_x64(True):
        distribution = built(text)
        low, high = what.bounds(distribution)
        total, span = -np.inf, (-25.0, 25.0)
        for _ in range(2 * (low < high)):  # the second time, only where there is any mass
            # The log excess is a logistic of the grid, which tames a density that is infinite at a bound.
            grid, (first, last) = (
                np.linspace(*span, _POINTS),
                np.log(np.subtract([low, high], what.floor)),
            )
            logs = first + (last - first) * expit(grid)
            values = np.clip(
                what.floor + np.exp(logs), np.nextafter(low, high), np.nextafter(high, low)
            )
            density = (
                np.asarray(distribution.log_prob(values))
                + logs
                + log_expit(grid)
                + log_expit(-grid)
            )
            (held,) = np.nonzero(density >= np.nanmax(density) - _NEGLIGIBLE)
            span = grid[max(held[0] - 1, 0)], grid[min(held[-1] + 1, _POINTS - 1)]
            areas = np.logaddexp(density[1:], density[:-1]) + np.log(
                (grid[1] - grid[0]) * (last - first) / 2
            )
            total = np.logaddexp.reduce(areas)
    if not total > np.log(0.4):
        raise ModelError(
            f"{what.name} must be between {what.floor + what.excess[0]:.2g} and {what.excess[1]:,.0f}, "
            f"where {text} has only {np.exp(total):.0%} of its probability. Choose another."
        )
    below = np.logaddexp.accumulate(areas)[:-1] - total
    above = np.logaddexp.accumulate(areas[::-1])[::-1][1:] - total
    scores = np.sign(above - below) * ndtri_exp(np.minimum(below, above))
    return np.interp(SCORES, scores, logs[1:-1])
