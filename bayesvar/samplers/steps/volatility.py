"""Stochastic volatility: log variances that follow autoregressions, and their draw given a VAR's shocks.

Each path is a stationary one less its average over the fitted rows, which pins its level. One Hamiltonian
trajectory moves the paths, their laws, any degrees of freedom and the shocks' `level`, with the Student-t
weights integrated out. No mixture stands in for the likelihood.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import betaln

from bayesvar.samplers.runtime import Tensor, select
from bayesvar.samplers.steps import linalg
from bayesvar.samplers.steps.level import LevelPrior
from bayesvar.samplers.steps.metropolis import acceptance, hamiltonian_record
from bayesvar.samplers.steps.smoother import Smoother
from bayesvar.samplers.steps.student import CENTRE, Misfit

# Half of one plus the persistence is a beta (Kim, Shephard and Chib 1998); a step's deviation, half-normal.
PERSISTENCE_PRIOR, DEVIATION_PRIOR = (20.0, 1.5), 0.5

_TARGET_ACCEPTANCE = 0.8
_DURATION, _MOST_STEPS = 1.6, 24


class Volatility(NamedTuple):
    """One chain's ``r`` paths over ``n`` rows, and its tuning."""

    log_variance: Tensor  # (n, r)
    mean: Tensor  # (r,): to which each reverts
    law: Tensor  # (2, r): the inverse tanh of the persistence, and the log deviation of a step
    reference: Tensor  # (n, r): a typical path, less the `_size` of its shocks
    centre: Tensor  # of any log excess degrees of freedom and the law, as one vector
    root: Tensor  # of their covariance
    log_step_size: Tensor

    @classmethod
    def start(cls, rng: np.random.Generator, fitted: NDArray, r: int, student: bool) -> Self:
        """Start from paths and laws of a chain's own."""
        centre = np.concatenate([[CENTRE] * student, np.repeat([1.5, -1.5], r)])
        law = centre[student:].reshape(2, r) + rng.uniform(-0.7, 0.7, (2, r))
        paths = np.exp(law[1]) * rng.standard_normal((len(fitted), r))
        for before, row in itertools.pairwise(paths):
            row += np.tanh(law[0]) * before
        mean, root = -paths[fitted].mean(0), 0.2 * np.eye(len(centre))
        return cls(paths + mean, mean, law, 0 * paths, centre, root, np.log(0.2))

    def learnt(self, records: dict[str, NDArray]) -> Self:
        """Return it retuned on the later half of all chains' latest draws."""
        half = np.s_[:, records["law"].shape[1] // 2 :]
        law = records["law"][half]
        if law.shape[1] < 10:
            return self
        points = np.dstack([records["tails"][half][..., :1], law.reshape(*law.shape[:2], -1)])
        within = (points - points.mean(1, keepdims=True)).reshape(-1, len(self.centre))
        # A few imaginary draws keep a short or stuck run from giving a singular fit.
        covariance = (within.T @ within + 10 * 0.2**2 * np.eye(len(self.centre))) / (
            len(within) + 10
        )
        return self._replace(
            reference=records["log_variance"][half].mean((0, 1))
            - records["size"][half].mean((0, 1)),
            centre=points.mean((0, 1)),
            root=np.linalg.cholesky(covariance),
        )


def log_prior(paths: Array, law: Array) -> Array:
    """Return the log density of stationary ``paths (n, r)`` and their ``law``."""
    persistence, deviation = jnp.tanh(law[0]), jnp.exp(law[1])
    rising, falling = jax.nn.log_sigmoid(2 * law[0]), jax.nn.log_sigmoid(-2 * law[0])
    log_share = rising + falling + jnp.log(4.0)  # of a step's variance in the path's
    squares = jnp.exp(log_share) * paths[0] ** 2 + (
        (paths[1:] - persistence * paths[:-1]) ** 2
    ).sum(0)
    total = (log_share - squares / deviation**2) / 2 - len(paths) * (law[1] + np.log(2 * np.pi) / 2)
    total += (
        PERSISTENCE_PRIOR[0] * rising + PERSISTENCE_PRIOR[1] * falling - betaln(*PERSISTENCE_PRIOR)
    )
    total += (
        law[1] - (deviation / DEVIATION_PRIOR) ** 2 / 2 + np.log(8 / np.pi / DEVIATION_PRIOR**2) / 2
    )
    return total.sum()


def smoother_at(reference: Array, misfit: Misfit, log_excess: Array, law: Array) -> Smoother:
    """Return the coordinates that follow from a normal likelihood about a ``reference`` path."""
    seen, expected = misfit.squares * jnp.exp(-reference), misfit.counts
    curvature = seen
    if log_excess.size:
        whole = misfit.degrees(log_excess[0]) + misfit.m
        seen *= whole / (whole - misfit.m + seen.sum(1, keepdims=True))
        curvature, expected = seen * (1 - seen / whole), expected * (whole - expected) / (whole + 2)
    # A path strays from the reference, so the curvature there is too much to go by.
    precision = (curvature + expected) / 4
    pull = precision * reference + (seen - misfit.counts) / 2
    return Smoother.of(precision, pull, jnp.tanh(law[0]), jnp.exp(law[1]))


def average(values: Array, misfit: Misfit) -> Array:
    """Return that of ``values (n, r)`` over the fitted rows."""
    return (misfit.counts * values).sum(0) / misfit.counts.sum()


def _size(misfit: Misfit) -> Array:
    """Return the shocks' mean log square. It follows their level, as a reference must, to be reversible."""
    return average(jnp.log(misfit.squares + 1e-100), misfit)


def _orbit(
    position: Array, velocity: Array, gradient: Callable[[Array], Array], step: Array, steps: Array
) -> tuple[Array, Array]:
    """Follow a standard normal's orbits exactly, with kicks for how the density differs from it."""

    def turned(position: Array, velocity: Array) -> tuple[Array, Array]:
        cos, sin = jnp.cos(step / 2), jnp.sin(step / 2)
        return cos * position + sin * velocity, cos * velocity - sin * position

    def leap(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        position, velocity = turned(*carry)
        return turned(position, velocity + step * (gradient(position) + position))

    return jax.lax.fori_loop(0, steps, leap, (position, velocity))


def move(
    key: Array, state: Volatility, log_excess: Array, misfit: Misfit, prior: LevelPrior, gain: Array
) -> tuple[Volatility, Array, Array, dict]:
    """Return the new state, any log excess degrees ``(1,)``, the shocks' level ``(r,)`` and a record."""
    size, count, r = _size(misfit), len(state.centre), len(state.mean)

    def framed(point: Array) -> tuple[Array, Array, Smoother]:
        excess, law = point[: log_excess.size], point[log_excess.size :].reshape(2, r)
        return excess, law, smoother_at(state.reference + size, misfit, excess, law)

    def weighed(excess: Array, law: Array, smoother: Smoother, paths: Array, mean: Array) -> Array:
        total = (
            misfit.log_density(paths + mean, excess) + log_prior(paths, law) + smoother.log_jacobian
        )
        return total + prior.log_density(average(paths, misfit) + mean)

    def evaluate(position: Array) -> tuple[Array, tuple]:
        excess, law, smoother = framed(state.centre + state.root @ position[:count])
        paths, mean = smoother.paths(position[count:].reshape(-1, r))
        return weighed(excess, law, smoother, paths, mean), (excess, law, paths, mean)

    point, paths = jnp.append(log_excess, state.law), state.log_variance - state.mean
    frame = framed(point)
    start = jnp.append(
        linalg.solve(state.root, point - state.centre), frame[2].noise(paths, state.mean)
    )
    velocity_key, uniform_key = jax.random.split(key)
    velocity, uniforms = (
        jax.random.normal(velocity_key, start.shape),
        jax.random.uniform(uniform_key, (2,)),
    )
    step = jnp.exp(state.log_step_size) * (0.6 + 0.6 * uniforms[0])
    steps = jnp.clip(jnp.ceil(_DURATION / jnp.exp(state.log_step_size)), 1, _MOST_STEPS).astype(int)
    end, last = _orbit(start, velocity, jax.grad(lambda at: evaluate(at)[0]), step, steps)

    density, proposed = evaluate(end)
    before = weighed(*frame, paths, state.mean)
    log_ratio = density - before + (velocity**2 - last**2).sum() / 2
    chance = acceptance(log_ratio)
    excess, law, paths, mean = select(
        uniforms[1] < chance, proposed, (log_excess, state.law, paths, state.mean)
    )
    middle = average(paths, misfit)
    log_step_size = jnp.minimum(state.log_step_size + gain * (chance - _TARGET_ACCEPTANCE), 0.0)
    state = state._replace(
        log_variance=paths - middle, mean=-middle, law=law, log_step_size=log_step_size
    )
    record = {
        "log_variance": state.log_variance,
        "mean": state.mean,
        "law": law,
        "size": size - middle - mean,
        "volatility_acceptance": chance,
        "volatility_steps": steps,
    }
    return state, excess, middle + mean, record | hamiltonian_record(before, velocity, log_ratio)
