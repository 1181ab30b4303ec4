"""Cholesky factors and triangular solves that are safe to batch.

jaxlib spreads a large batch of LAPACK calls over XLA's thread pool and blocks until they finish.
When as many such calls run at once as the pool has threads, as they do with a chain a core, none
is left to do the work and the process hangs. These functions cut a batch, whether it comes from
leading axes or from ``vmap``, into groups too small to be spread. A GPU takes the whole batch at once.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

_GROUP_WORK = 100_000  # multiplications


def _in_small_groups(function: Callable[..., Array]) -> Callable[..., Array]:
    # JAX 0.10 can fail to compile a LAPACK call that stands directly in a branch of a `cond`.
    function = jax.jit(function)

    def in_groups(groups: int, *matrices: Array) -> Array:
        *batch, rows, columns = matrices[-1].shape
        count = math.prod(batch)
        shapes = [(groups, -(-count // groups), *matrix.shape[-2:]) for matrix in matrices]
        results = jax.lax.map(
            lambda group: function(*group), tuple(map(jnp.resize, matrices, shapes))
        )
        return results.reshape(-1, rows, columns)[:count].reshape(matrices[-1].shape)

    def grouped(*matrices: Array) -> Array:
        *batch, rows, columns = matrices[-1].shape
        size = max(1, _GROUP_WORK // max(1, rows**2 * max(rows, columns)))
        if (groups := -(-math.prod(batch) // size)) <= 1:
            return function(*matrices)
        return jax.lax.platform_dependent(
            *matrices, cpu=partial(in_groups, groups), default=function
        )

    batchable = custom_vmap(grouped)

    @batchable.def_vmap
    def _(size: int, batched: list[bool], *matrices: Array) -> tuple[Array, bool]:
        pairs = zip(matrices, batched, strict=True)
        return batchable(
            *(m if has else jnp.broadcast_to(m, (size, *m.shape)) for m, has in pairs)
        ), True

    return batchable


_triangular = partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)
_cholesky = _in_small_groups(partial(jax.lax.linalg.cholesky, symmetrize_input=False))
_solvers = [_in_small_groups(partial(_triangular, transpose_a=flag)) for flag in (False, True)]


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor, reading only the lower triangle."""
    # A single number needs no call to LAPACK, and its arithmetic fuses with what is around it.
    return jnp.sqrt(matrix) if matrix.shape[-1] <= 1 else _cholesky(matrix)


def solve(factor: Array, values: Array, transposed: bool = False) -> Array:
    """Solve with a lower triangular ``factor``, or its transpose, for vectors or matrices."""
    if values.ndim < factor.ndim:
        return solve(factor, values[..., None], transposed)[..., 0]
    return values / factor if factor.shape[-1] == 1 else _solvers[transposed](factor, values)


def inverse(factor: Array) -> Array:
    """Invert lower triangular matrices."""
    identity = jnp.eye(factor.shape[-1], dtype=factor.dtype)
    return solve(factor, jnp.broadcast_to(identity, factor.shape))
