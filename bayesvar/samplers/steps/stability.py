"""Whether a VAR is stable, and draws restricted to those that are."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.runtime import select
from bayesvar.samplers.steps import linalg, regression

_SQUARINGS = 24  # resolves a root 1e-6 inside the unit circle
_MAX_TRIES = 20


def is_stable(equations: Array, lags: int) -> Array:
    """Return whether every root of the companion matrix lies inside the unit circle.

    A matrix is stable exactly when some power of it has norm below one. Squaring finds that power
    faster than an eigenvalue routine, and on any device.
    """
    m = equations.shape[1]
    size = lags * m
    top = -linalg.solve(equations[-m:].T, equations[-m - size : -m].T)
    companion = jnp.concatenate([top, jnp.eye(size - m, size)])

    def undecided(carry: tuple[Array, Array]) -> Array:
        count, power = carry
        norm = (power**2).sum()
        return (count < _SQUARINGS) & (norm >= 1) & (norm < 1e100)

    _, power = jax.lax.while_loop(
        undecided, lambda carry: (carry[0] + 1, carry[1] @ carry[1]), (jnp.array(0), companion)
    )
    return (power**2).sum() < 1


@compiled("lags")
def are_stable(equations: Array, lags: int) -> Array:
    """Apply `is_stable` along the first axis."""
    return jax.lax.map(partial(is_stable, lags=lags), equations)


def _draw_stable(
    key: Array, draw: Callable[[Array], Array], current: Array, lags: int
) -> tuple[Array, Array, Array]:
    """Return the first stable draw of a few (else ``current``), if one was found, and the tries.

    The chance of giving up does not depend on ``current``, so this mixes an exact draw from the
    restricted distribution with staying put, and leaves that distribution invariant.
    """

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        proposal = draw(jax.random.fold_in(key, carry[0]))
        return carry[0] + 1, is_stable(proposal, lags), proposal

    tries, found, proposal = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] < _MAX_TRIES),
        attempt,
        (jnp.array(0), jnp.array(False), current),
    )
    return select(found, proposal, current), found, tries


def redraw_equations(
    key: Array,
    before: Array,
    after: Array,
    basis: tuple[Array, Array],
    equations: Array,
    degrees_of_freedom: Array,
    stable_lags: int | None,
    unit_first: bool,
) -> tuple[Array, Array, Array]:
    """Finish a move that integrated the parameters out, by drawing them afresh.

    The move changed the posterior's Cholesky factor from ``before`` to ``after``, in the columns
    that the first of ``basis`` makes of a regression's row and the second undoes. If draws must be
    stable, the parameters are first carried along with their noise held fixed, and the move stands
    only if they stay stable: for a reversible move, that is a Metropolis step on the restricted
    posterior.

    Returns the equations, whether the move stands, and the share of proposals that were stable.
    """
    m, (change, change_back) = equations.shape[1], basis

    def draw(key: Array, factor: Array) -> Array:
        drawn = regression.draw_equations(key, factor, degrees_of_freedom, m, unit_first)
        return change @ drawn if change.ndim == 2 else jnp.einsum("jik,kj->ij", change, drawn)

    if stable_lags is None:
        return draw(key, after), jnp.array(True), jnp.ones(())
    noise = before.T @ (change_back @ equations)
    carried = change @ regression.equations_from(noise, after, unit_first)
    stands = is_stable(carried, stable_lags)
    factor, current = select(stands, (after, carried), (before, equations))
    equations, found, tries = _draw_stable(key, partial(draw, factor=factor), current, stable_lags)
    return equations, stands, found / tries.astype(float)
