"""Two moves with the regimes summed out, whose proposals are all weighed at once.

There may be several good ways to part a sample into regimes, and Gibbs steps alone stay with the first that
they find. So tuning notes the places where the chains have been, and a jump moves by the difference between
the nearest of them and another.

Within a mode, the regimes and the parameters hold each other back. So a few guesses are drawn from a normal
that tuning has fitted, and one of them or the present draw is chosen by its importance weight (iterated
sampling importance resampling; Andrieu, Lee and Vihola 2018).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.markov.density import (
    Draw,
    Problem,
    coordinates,
    log_likelihood,
    log_prior_kernel,
    placed,
)
from bayesvar.samplers.runtime import Tensor

PLACES = 16
_GUESSES, _MOST_GUESSED = 6, 100  # coordinates; importance weights degenerate as those grow


class Chart(NamedTuple):
    """What tuning has learnt of the posterior, in its ``d`` `coordinates`."""

    places: Tensor  # (PLACES, d)
    units: Tensor  # (d,): of the distances between them
    centre: Tensor  # (d,): of the guesses
    colour: Tensor  # (d, d): turns a row of standard normals into a guess; empty if none are made
    whiten: Tensor  # its inverse
    guessing: Tensor  # whether they may be taken yet


def guesses(size: int) -> tuple[int, int]:
    """Return the shape of the normals that `move` takes, for so many coordinates."""
    return (_GUESSES, size) if size <= _MOST_GUESSED else (0, 0)


def log_guessed(points: Array, chart: Chart) -> Array:
    """Return the log density with which these would be guessed, less a constant."""
    return -(((points - chart.centre) @ chart.whiten) ** 2).sum(1) / 2


def move(
    uniforms: Array, normals: Array, draw: Draw, chart: Chart, rows: Array, problem: Problem
) -> tuple[Draw, Array]:
    """Return the draw after both moves, with its log density."""

    def nearest(point: Array) -> Array:
        return (((chart.places - point) / chart.units) ** 2).sum(1).argmin()

    here, goal = coordinates(draw), (uniforms[0] * PLACES).astype(int)
    there = here + chart.places[goal] - chart.places[nearest(here)]
    points = jnp.stack([here, there])
    if normals.size:
        points = jnp.concatenate([points, chart.centre + normals @ chart.colour])
    each = placed(points, draw)
    heights = log_likelihood(rows, each, problem) + log_prior_kernel(each, problem.prior)
    # Unless a jump lands nearest to its goal, none could lead back.
    jumps = (nearest(there) == goal) & (jnp.log(uniforms[1]) < heights[1] - heights[0])
    chosen, numbers = jumps.astype(int), jnp.arange(len(points))
    if normals.size:
        offered = (numbers == chosen) | ((numbers > 1) & chart.guessing & jnp.isfinite(heights))
        logs = jnp.where(offered, heights - log_guessed(points, chart), -jnp.inf)
        below = jax.nn.softmax(logs).cumsum()
        chosen = (uniforms[2] * below[-1] > below[:-1]).sum()
    taken = draw._replace(
        free=each.free[chosen], roots=each.roots[chosen], transition=each.transition[chosen]
    )
    return taken, heights[chosen]
