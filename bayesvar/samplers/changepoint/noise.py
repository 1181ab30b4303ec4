"""All the random numbers of one sweep, drawn at once."""

from typing import NamedTuple

from jax import Array

from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.changepoint.states import WINDOW
from bayesvar.samplers.steps.gamma import ATTEMPTS
from bayesvar.samplers.steps.noise import standard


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
    uniforms, normals = standard(key, uniform, normal)
    return Uniforms._make(uniforms), Normals._make(normals)
