"""The exact evidence of every segment, by adding one row at a time to the regression from each start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import multigammaln

from bayesvar.priors.grid import RegimeGrid
from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.runtime import Tensor, double_precision

_CACHED_NUMBERS = 60_000  # of the regressions that are updated together


class Regressions(NamedTuple):
    """Posteriors from many starts, which are the last axis so that all the arithmetic is along it."""

    root: Tensor  # (k, k, starts): of the inverse of the regressors' cross-products
    coefficients: Tensor  # (k, m, starts)
    scale_roots: Tensor  # (m, m, C, starts): of the inverse of the covariance's scale


def _total(terms: Array) -> Array:
    """Add along the first axis; a short sum, written out, fuses with what is around it."""
    return sum(terms[1:], terms[0]) if len(terms) <= 8 else terms.sum(0)


def _absorb(root: Array, projected: Array) -> tuple[Array, Array, Array]:
    """Add a row to an inverse's root by Potter's update; give the gain and determinants' ratio too."""
    ratio = 1 + _total(projected**2)
    gain = _total(root.swapaxes(0, 1) * projected[:, None])
    return root - gain[:, None] * (projected / (ratio + jnp.sqrt(ratio))), gain, ratio


@compiled()
def _ratios(rows: Array, span: Array, first: Regressions) -> tuple[Array, Regressions]:
    """Return ``(n, 1 + C, starts)``: by what each row multiplies the determinants; and the last state."""
    (k, _, width), scales = first.root.shape, first.scale_roots.shape[2]

    def add(row: Array, carry: tuple[Array, Regressions]) -> tuple[Array, Regressions]:
        ratios, (root, coefficients, scale_roots) = carry
        begun, regressors = span[0] + jnp.arange(width) <= row, rows[row, :k]
        errors = begun * (rows[row, k:, None] - jnp.tensordot(regressors, coefficients, 1))
        root, gain, ratio = _absorb(root, begun * jnp.tensordot(regressors, root, 1))
        standard = (errors / jnp.sqrt(ratio))[:, None, None]
        scale_roots, _, own = _absorb(scale_roots, _total(scale_roots * standard))
        state = Regressions(root, coefficients + gain[:, None] * (errors / ratio), scale_roots)
        return ratios.at[row].set(jnp.vstack([ratio, own])), state

    return jax.lax.fori_loop(
        span[0], span[1], add, (jnp.ones((len(rows), 1 + scales, width)), first)
    )


def _inverse_root(matrices: NDArray) -> NDArray:
    return np.linalg.inv(np.linalg.cholesky(matrices)).mT


def log_evidence(
    rows: NDArray, size: int, grid: RegimeGrid, tight: int
) -> tuple[NDArray, Regressions]:
    """Return ``(J, end, start)`` for the first ``size`` centred rows, and each start's last state.

    A row of zeros has no weight. An entry whose start is not before its end means nothing.
    """
    (k, m), counts = grid.mean.shape, np.append(0, rows[:size, 0].cumsum()).astype(int)
    width = int(np.clip(_CACHED_NUMBERS // (k + m) ** 2, 32, -(-max(len(rows), 128) // 4)))
    roots = np.moveaxis(_inverse_root(grid.scales), 0, -1)
    first = Regressions(_inverse_root(grid.precisions[tight]), np.zeros((k, m)), roots)
    first = Regressions._make(np.repeat(array[..., None], width, -1) for array in first)

    lengths, half = np.arange(counts[-1] + 1), grid.degrees[:, None] / 2
    per_row = np.linalg.slogdet(np.pi * grid.scales)[1][grid.scale_of, None] / 2
    constants = multigammaln(half + lengths / 2, m) - multigammaln(half, m) - lengths * per_row
    scores, states = np.zeros((len(half), size + 1, size)), []
    for start in range(0, size, width):
        with double_precision():
            ratios, state = jax.device_get(_ratios(rows, np.array([start, size]), first))
        own = slice(start, min(start + width, size))
        logs = np.log(ratios[start:size, :, : own.stop - start]).cumsum(0)
        fitted = np.maximum(counts[start + 1 :, None] - counts[own], 0)
        shared, halves = m / 2 * logs[:, 0], fitted / 2
        for point, scale in enumerate(grid.scale_of):
            scores[point, start + 1 :, own] = (
                constants[point].take(fitted) - shared - (half[point] + halves) * logs[:, 1 + scale]
            )
        states.append(state)
    return scores, Regressions._make(
        np.concatenate(a, -1)[..., :size] for a in zip(*states, strict=True)
    )
