"""A move that scales all of a VAR's shocks, so that its rows' weights can rise or fall together.

Given the weights the covariance's size can hardly change, nor they given it. A latent variable's shocks
have variance one, so its path and cut points are scaled instead.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers.steps.regression import equation_degrees
from bayesvar.samplers.steps.series import Series


class Unknowns(NamedTuple):
    """What the move changes."""

    values: Array  # (T, m)
    equations: Array  # (k + m, m)
    log_gaps: Array | None = None  # given if the first variable is latent

    def latent_rows(self, lags: int) -> NDArray:
        """Mark ``(k + m, 1)`` the coefficients on a latent variable."""
        size, m = self.equations.shape
        back = size - np.arange(size)[:, None]
        return (back % m == 0) & (back <= (lags + 1) * m) & (self.log_gaps is not None)

    def scaled(self, level: Array, lags: int) -> Self:
        """Return those whose shocks' log variance is lower by ``level``: one, or one an equation."""
        factor = jnp.exp(-level / 2)
        moved = self._replace(
            equations=self.equations * jnp.where(self.latent_rows(lags), 1.0, factor)
        )
        if self.log_gaps is None:
            return moved
        return moved._replace(
            values=self.values.at[:, 0].multiply(factor), log_gaps=self.log_gaps - level / 2
        )


class LevelPrior(NamedTuple):
    """The log prior along that move, with its Jacobian; each term by equation."""

    power: Array  # of the factor
    square: Array  # the weights of its square and of itself, in a sum of squares
    cross: Array
    log_gaps: Array

    @classmethod
    def of(
        cls, unknowns: Unknowns, log_tightness: Array, series: Series, prior: ConjugatePrior
    ) -> Self:
        """Find it, for a move from where a chain is."""
        (size, m), held = unknowns.equations.shape, unknowns.latent_rows(series.lags)
        moving = unknowns.equations * ~held
        pulled = prior.moments(log_tightness) @ moving
        power = equation_degrees(prior.degrees_of_freedom, m) + np.arange(size - m, size)
        square, cross = (pulled * moving).sum(0), (pulled * unknowns.equations * held).sum(0)
        if unknowns.log_gaps is None:
            return cls(power, square, cross, jnp.zeros(0))
        # The first equation has no variance to scale, and takes in the latent values that have no row.
        anchor = series.anchor_precision[:, 0]
        power = (power - series.lags - 1).at[0].set(size - m - series.lags + (anchor > 0).sum())
        return cls(
            power, square.at[0].add(anchor @ unknowns.values[:, 0] ** 2), cross, unknowns.log_gaps
        )

    def log_density(self, level: Array) -> Array:
        """Return it, at one ``level`` or one for each equation."""
        factor = jnp.exp(-level / 2)
        own = self.power * level + (self.square * factor + 2 * self.cross) * factor
        return -(own.sum() + ((self.log_gaps - level[0] / 2) ** 2).sum()) / 2
