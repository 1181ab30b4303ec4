"""A VAR's data as the kernels see it, and the Gaussian density of its unknown cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.data.design import lagged
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg


class Series(NamedTuple):
    """All that is fixed about a sample of ``T`` periods, ``m`` variables and ``p`` lags.

    A cell with no equation of its own (in the first ``p`` periods, or an excluded one) has an
    independent normal prior, its anchor, which matters only if the cell is unknown.
    """

    values: Tensor  # (T, m); unknown cells hold starting values
    deterministic: Tensor  # (T - p, d): the constant and exogenous regressors
    weights: Tensor  # (T - p,): 0 for a row left out; else 1, or its Student-t weight
    anchor_mean: Tensor  # (T, m)
    anchor_precision: Tensor  # (T, m): 0 where the cell has an equation
    missing_periods: Tensor  # (n,): the missing cells of observed variables
    missing_variables: Tensor  # (n,)

    @property
    def size(self) -> Array:
        """The number of rows in the likelihood, whatever their weights."""
        return (self.weights > 0).sum(dtype=float)

    @property
    def lags(self) -> int:
        """The number of lags, ``p``."""
        return self.values.shape[-2] - self.weights.shape[-1]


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


def anchor_log_density(values: Array, series: Series, unknown: Array) -> Array:
    """Return the log prior density of the ``unknown (T, m)`` cells that have no equation."""
    anchored = unknown & (series.anchor_precision > 0)
    precision = jnp.where(anchored, series.anchor_precision, 1.0)
    terms = jnp.log(precision / (2 * jnp.pi)) - precision * (values - series.anchor_mean) ** 2
    return jnp.where(anchored, terms, 0.0).sum() / 2


def scatter_missing(rng: np.random.Generator, series: Series) -> NDArray:
    """Return the values with the missing cells thrown far from their first guess."""
    values = np.array(series.values)
    cells = series.missing_periods, series.missing_variables
    values[cells] += 3 * rng.standard_normal(len(cells[0]))
    return values


def draw_missing(key: Array, values: Array, equations: Array, series: Series) -> Array:
    """Draw all missing cells at once from their joint normal conditional."""
    periods, variables = series.missing_periods, series.missing_variables
    if periods.size == 0:
        return values
    p = series.lags
    effect = loadings(equations, p)
    shocks, weights = shocks_by_period(values, equations, series, len(values) + p)
    ahead = jnp.arange(p + 1)[:, None]
    row_weights = weights[periods + ahead]  # (p + 1, n)

    # Cell a at lag l and cell b at lag l + t_a - t_b meet in the same row.
    products = jnp.einsum("lie,kje->likj", effect, effect)
    other = ahead[:, :, None] + periods[:, None] - periods
    shared = products[ahead[:, :, None], variables[:, None], jnp.clip(other, 0, p), variables]
    precision = (row_weights[:, :, None] * shared * ((other >= 0) & (other <= p))).sum(0)

    anchor = series.anchor_precision[periods, variables]
    slope = jnp.einsum("ln,lne,lne->n", row_weights, effect[:, variables], shocks[periods + ahead])
    slope += anchor * (values - series.anchor_mean)[periods, variables]
    factor = linalg.cholesky(precision + jnp.diag(anchor))
    whitened = jax.random.normal(key, periods.shape) - linalg.solve(factor, slope)
    step = linalg.solve(factor, whitened, transposed=True)
    return values.at[periods, variables].add(step)
