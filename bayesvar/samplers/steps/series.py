"""A VAR's data as the kernels see it, and the shocks that they imply."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesvar.data.design import lagged
from bayesvar.samplers.runtime import Tensor


class Series(NamedTuple):
    """All that is fixed about a sample of ``T`` periods, ``m`` variables and ``p`` lags.

    A cell with no equation of its own (in the first ``p`` periods, or an excluded one) has an
    independent normal prior, its anchor, which matters only if the cell is unknown.
    """

    values: Tensor  # (T, m); unknown cells hold starting values
    deterministic: Tensor  # (T - p, d): the constant and exogenous regressors
    weights: (
        Tensor  # (T - p,): 0 for a row left out; else what its shocks' precision is multiplied by
    )
    anchor_mean: Tensor  # (T, m)
    anchor_precision: Tensor  # (T, m): 0 where the cell has an equation
    missing_periods: Tensor  # (n,): the cells that are drawn together, given the parameters
    missing_variables: Tensor  # (n,)
    # (n, b + 1): the precision that holds the figures, between a cell and itself, the one before, and
    # so on. No cell shares a row or a figure with one that is further back.
    springs: Tensor = None
    by_equation: Tensor = None  # (T - p, m): further weights, if each equation has its own

    @property
    def size(self) -> Array:
        """The number of rows in the likelihood, whatever their weights."""
        return (self.weights > 0).sum(dtype=float)

    @property
    def lags(self) -> int:
        """The number of lags, ``p``."""
        return self.values.shape[-2] - self.weights.shape[-1]

    def under(self, log_variance: Array) -> Self:
        """Return it weighted for a volatility, ``(T - p, 1)`` or ``(T - p, m)``."""
        if log_variance.shape[1] == 1:
            return self._replace(weights=self.weights * jnp.exp(-log_variance[:, 0]))
        return self._replace(by_equation=jnp.exp(-log_variance))

    def each(self, work: Callable[[Self], Any]) -> Any:
        """Work on it once; or, if the equations have their own weights, under each along a first axis."""
        if self.by_equation is None:
            return work(self)
        return jax.lax.map(
            lambda own: work(self._replace(weights=self.weights * own, by_equation=None)),
            self.by_equation.T,
        )


def regression_rows(values: Array, series: Series) -> Array:
    """Return the rows ``[deterministic, lag 1, ..., lag p, current]``."""
    return jnp.concatenate([series.deterministic, *lagged(values, series.lags)], axis=1)


def loadings(equations: Array, lags: int) -> Array:
    """Return ``(p + 1, variable, equation)``: how a cell moves the shocks 0 to ``p`` rows on."""
    m = equations.shape[1]
    return jnp.roll(equations[-(lags + 1) * m :].reshape(lags + 1, m, m), 1, axis=0)


def shocks_by_period(
    values: Array, equations: Array, series: Series, length: int
) -> tuple[Array, Array]:
    """Return the shocks ``(length, m)`` and weights of each period, zero where there is no row."""
    padding = (series.lags, length - len(values))
    shocks = regression_rows(values, series) @ equations
    return jnp.pad(shocks, (padding, (0, 0))), jnp.pad(series.weights, padding)


def shocks_at(
    periods: Array, values: Array, equations: Array, series: Series
) -> tuple[Array, Array]:
    """Return the shocks ``(n, p + 1, m)`` and weights of the rows in which some periods' cells stand."""
    p, rows = series.lags, periods[:, None] + jnp.arange(series.lags + 1)
    if rows.size > len(values):
        shocks, weights = shocks_by_period(values, equations, series, len(values) + p)
        return shocks[rows], weights[rows]
    inside = jnp.clip(rows, p, len(values) - 1)
    lags = values[inside[..., None] - np.roll(np.arange(p + 1), -1)].reshape(*rows.shape, -1)
    shocks = jnp.concatenate([series.deterministic[inside - p], lags], axis=2) @ equations
    return shocks, series.weights[inside - p] * (inside == rows)


def anchor_log_density(values: Array, series: Series, unknown: Array) -> Array:
    """Return the log prior density of the ``unknown (T, m)`` cells that have no equation."""
    anchored = unknown & (series.anchor_precision > 0)
    precision = jnp.where(anchored, series.anchor_precision, 1.0)
    terms = jnp.log(precision / (2 * jnp.pi)) - precision * (values - series.anchor_mean) ** 2
    return jnp.where(anchored, terms, 0.0).sum() / 2
