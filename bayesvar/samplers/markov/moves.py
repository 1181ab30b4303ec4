"""Two moves with the regimes summed out, whose proposals are all weighed at once.

There may be several good ways to part a sample into regimes, and Gibbs steps alone stay with the first that
they find. So tuning notes the places where the chains have been, and a jump moves by the difference between
the nearest of them and another.

Within a mode, the regimes and the parameters hold each other back. So a few guesses are drawn from a normal
that tuning has fitted, and one is tried, by its importance weight (multiple-try Metropolis with independent
proposals; Liu 2001, section 5.5).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.markov.density import (
    Draw,
    Prior,
    Problem,
    coordinates,
    log_likelihood,
    log_prior_kernel,
    log_tightness_kernel,
    placed,
    slope_count,
    slope_squares,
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


def _followed(each: Draw, prior: Prior) -> Draw:
    """Shift the first draw's log tightness, for each of the others, by about as much as their slopes ask.

    Its distance from what the slopes ask is held, so the shift has no Jacobian and needs no density.
    """
    count = slope_count(prior)
    share = count / (2 * count + prior.conjugate.log_tightness_sd**-2)
    asked = share * jnp.log(slope_squares(each.free, prior))
    return each._replace(log_tightness=each.log_tightness + asked - asked[0])


def _tried(uniforms: Array, logs: Array, offered: Array, present: Array) -> Array:
    """Return the number of an ``offered`` point or of the ``present`` one, given all log weights."""
    logs = jnp.where(jnp.isfinite(logs), logs, -jnp.inf)
    weights = jnp.exp(logs - jnp.where(offered, logs, logs[present]).max())
    below = jnp.where(offered, weights, 0).cumsum()
    tried = (uniforms[0] * below[-1] > below[:-1]).sum()
    accepted = uniforms[1] * (below[-1] - weights[tried] + weights[present]) < below[-1]
    return jnp.where(accepted & offered[tried], tried, present)


def move(
    uniforms: Array,
    normals: Array,
    draw: Draw,
    chart: Chart,
    rows: Array,
    problem: Problem,
    sample_tightness: bool,
) -> tuple[Draw, Array, Array]:
    """Return the draw after both moves, with its log density and its rows' densities ``(K, n)``."""

    def nearest(point: Array) -> Array:
        return (((chart.places - point) / chart.units) ** 2).sum(1).argmin()

    here, goal = coordinates(draw), (uniforms[0] * PLACES).astype(int)
    there = here + chart.places[goal] - chart.places[nearest(here)]
    points = jnp.stack([here, there])
    if normals.size:
        points = jnp.concatenate([points, chart.centre + normals @ chart.colour])
    each, prior = placed(points, draw), problem.prior
    heights, densities = log_likelihood(rows, each, problem)
    if sample_tightness:
        each = _followed(each, prior)
        heights += log_tightness_kernel(each.log_tightness, prior)
    heights += log_prior_kernel(each, prior)
    # Unless a jump lands nearest to its goal, none could lead back.
    jumps = (nearest(there) == goal) & (jnp.log(uniforms[1]) < heights[1] - heights[0])
    chosen, numbers = jumps.astype(int), jnp.arange(len(points))
    if normals.size:
        logs = heights - log_guessed(points, chart)
        chosen = _tried(uniforms[2:], logs, (numbers > 1) & chart.guessing, chosen)
    taken = draw._replace(
        free=each.free[chosen], roots=each.roots[chosen], transition=each.transition[chosen]
    )
    if sample_tightness:
        taken = taken._replace(log_tightness=each.log_tightness[chosen])
    return taken, heights[chosen], densities[:, chosen]
