"""A VAR's missing cells given its parameters: a normal whose precision is banded.

It is factorised a block at a time, so the cost is linear in the number of cells. A slow series' figures
are held by stiff springs, which leave the band as it is.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.samplers.steps import linalg
from bayesvar.samplers.steps.series import Series, loadings, shocks_at

_BLOCK = 24  # cells; smaller blocks would cost more in calls than they save in arithmetic


def scatter_missing(rng: np.random.Generator, series: Series) -> NDArray:
    """Return the values with the missing cells thrown far from their first guess."""
    values = np.array(series.values)
    cells = series.missing_periods, series.missing_variables
    values[cells] += 3 * rng.standard_normal(len(cells[0]))
    return values


def draw_missing(key: Array, values: Array, equations: Array, series: Series) -> Array:
    """Draw all missing cells at once, keeping any figures that ``values`` meet."""
    periods, variables = series.missing_periods, series.missing_variables
    if periods.size == 0:
        return values
    count, width = (len(periods),) * 2 if series.springs is None else series.springs.shape
    effect, ahead = loadings(equations, series.lags), jnp.arange(series.lags + 1)
    shocks, weights = shocks_at(periods, values, equations, series)
    anchor = series.anchor_precision[periods, variables]
    weights = weights[..., None]
    if series.by_equation is not None:
        weights *= jnp.pad(series.by_equation, ((series.lags,) * 2, (0, 0)))[
            periods[:, None] + ahead
        ]
    slope = (weights * effect.swapaxes(0, 1)[variables] * shocks).sum((1, 2))
    slope += anchor * (values - series.anchor_mean)[periods, variables]

    # A cell at lag l meets one that is d periods earlier at lag l + d.
    grouped = effect.reshape(*effect.shape[:2], weights.shape[2], -1)  # by the equations' weights
    products = jnp.einsum("lige,kjge->likjg", grouped, grouped)
    products = jnp.pad(products, ((0, 0), (0, 0), (0, len(ahead)), (0, 0), (0, 0)))
    by_distance = products[ahead, :, np.arange(len(ahead) + 1)[:, None] + ahead]  # (d, l, i, j, g)
    earlier = np.maximum(np.arange(count)[:, None] - np.arange(width), 0)
    distance = jnp.minimum(periods[:, None] - periods[earlier], len(ahead))
    shared = by_distance.transpose(0, 2, 3, 1, 4)[distance, variables[:, None], variables[earlier]]
    band = (shared * weights[:, None]).sum((2, 3)).at[:, 0].add(anchor)
    if series.springs is not None:
        band += series.springs
    return values.at[periods, variables].add(_draw(key, band, -slope))


def _draw(key: Array, band: Array, pull: Array) -> Array:
    """Draw a normal from its precision times its mean, and each row of that precision, leftwards."""
    count, width = band.shape
    size = count if count <= 2 * _BLOCK else max(width - 1, _BLOCK)
    blocks = -(-count // size)
    spare = blocks * size - count
    band = jnp.pad(band, ((0, spare), (0, 1))).at[count:, 0].set(1.0).reshape(blocks, size, -1)
    pull, noise = (
        jnp.pad(pull, (0, spare)).reshape(blocks, -1),
        jax.random.normal(key, (blocks, size)),
    )
    row = np.arange(size)[:, None]
    back = np.stack([row - row.T, size + row.T - row])
    back = np.where((back >= 0) & (back < width), back, width)
    diagonal = band[:, row, back[0]]
    if blocks == 1:
        factor = linalg.cholesky(diagonal[0])
        return linalg.solve(factor, linalg.solve(factor, pull[0]) + noise[0], transposed=True)
    beside = jnp.pad(band[1:, row.T, back[1]], ((0, 1), (0, 0), (0, 0)))  # a block with the next

    def forwards(explained: Array, own: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        factor = linalg.cholesky(own[0] - explained[:, :-1])
        solved = linalg.solve(factor, jnp.column_stack([own[1], own[2] - explained[:, -1]]))
        return solved[:, :-1].T @ solved, (factor, solved)

    def backwards(later: Array, own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        factor, solved, noise = own
        drawn = linalg.solve(
            factor, solved[:, -1] + noise - solved[:, :-1] @ later, transposed=True
        )
        return drawn, drawn

    factors = jax.lax.scan(forwards, jnp.zeros((size, size + 1)), (diagonal, beside, pull))[1]
    return jax.lax.scan(backwards, jnp.zeros(size), (*factors, noise), reverse=True)[1].ravel()[
        :count
    ]
