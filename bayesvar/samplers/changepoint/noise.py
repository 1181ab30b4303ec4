"""All the random numbers of one sweep, drawn at once.

XLA copies a generator's few hundred operations into each use of its numbers, and repeats them for
every entry that they are broadcast to. Drawing them apart about halves the time to compile.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.changepoint.states import WINDOW
from bayesvar.samplers.steps.gamma import ATTEMPTS


class Uniforms(NamedTuple):
    """By the step that takes them."""

    move: Array
    slide: Array
    hyperparameters: Array
    gammas: Array


class Normals(NamedTuple):
    """The same."""

    coefficients: Array
    cells: Array
    hyperparameters: Array
    gammas: Array
    roots: Array
    between: Array
    spread: Array


def cut(values: Array, *shapes: tuple[int, ...]) -> list[Array]:
    """Cut a vector into arrays of these shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return [p.reshape(shape) for p, shape in zip(jnp.split(values, ends[:-1]), shapes, strict=True)]


def draw_noise(key: Array, problem: Problem) -> tuple[Uniforms, Normals]:
    """Draw them."""
    cap, m, b = len(problem.log_counts), len(problem.prior.covariance_scale), len(problem.to_units)
    gammas = cap * (m + 3) + b
    uniform = (2, cap), (cap - 1, WINDOW + 1), (3,), (ATTEMPTS + 1, gammas)
    normal: tuple[tuple[int, ...], ...] = (
        (problem.noise_size,),
        problem.gaps.guess.shape,
        (m * (m + 1) // 2 + 3,),
        (ATTEMPTS, gammas),
    )
    normal += (cap, m, m), (cap, cap), (b, b)
    sizes = [sum(map(math.prod, shapes)) for shapes in (uniform, normal)]

    def draw() -> tuple[Array, Array]:
        values = jax.random.uniform(key, (sum(sizes),), minval=2.0**-53)
        return values[: sizes[0]], np.sqrt(2) * jax.lax.erf_inv(2 * values[sizes[0] :] - 1)

    # Nothing fuses across a branch that the compiler cannot foresee, though this one is always taken.
    uniforms, normals = jax.lax.cond(problem.size > 0, draw, lambda: tuple(map(jnp.zeros, sizes)))
    return Uniforms._make(cut(uniforms, *uniform)), Normals._make(cut(normals, *normal))
