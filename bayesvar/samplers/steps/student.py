"""Student-t errors, as normal ones whose rows have gamma weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from numpy.typing import NDArray

from bayesvar.priors.hyperpriors import DEGREES, unwarped, warped
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps.gamma import draw_gamma
from bayesvar.samplers.steps.level import LevelPrior
from bayesvar.samplers.steps.slice_sampling import slice_step

# By default the degrees of freedom are their least plus a gamma (Juárez and Steel 2010).
LEAST, PRIOR_SHAPE, PRIOR_SCALE = DEGREES.floor, 2.0, 10.0
# Under a user's prior, what is called their log excess is only a coordinate: its score, plus this.
CENTRE = 2.0
_REFLECTION = 0.9


class Misfit(NamedTuple):
    """The shocks of ``n`` rows, in ``r`` groups that each have a variance of their own."""

    squares: Array  # (n, r): their sums; zero in a row that is left out
    counts: Array  # (n, 1): the shocks in a group, likewise
    m: int  # and in a row
    warp: Array | None = None  # of a user's prior of the degrees of freedom

    def degrees(self, log_excess: Array) -> Array:
        """Return the degrees of freedom."""
        return LEAST + jnp.exp(actual_excess(log_excess, self.warp))

    def log_prior(self, log_excess: Array) -> Array:
        """Return the log density of the log of the degrees of freedom above the least."""
        if self.warp is not None:
            return norm.logpdf(log_excess, CENTRE)
        scaled = log_excess - jnp.log(PRIOR_SCALE)
        return PRIOR_SHAPE * scaled - jnp.exp(scaled) - gammaln(PRIOR_SHAPE)

    def log_density(self, log_variance: Array, log_excess: Array) -> Array:
        """Return theirs; under Student-t errors, with the prior of the ``log_excess (1,)`` degrees."""
        distances, m = (self.squares * jnp.exp(-log_variance)).sum(1), self.m
        total = -(self.counts * jnp.broadcast_to(log_variance, self.squares.shape)).sum() / 2
        if not log_excess.size:
            return total - distances.sum() / 2
        nu = self.degrees(log_excess[0])
        constant = gammaln((nu + m) / 2) - gammaln(nu / 2) - m * jnp.log(nu) / 2
        total += (self.counts > 0).sum() * constant - (nu + m) * jnp.log1p(distances / nu).sum() / 2
        return total + self.log_prior(log_excess[0])

    def weights_given(self, log_variance: Array, log_excess: Array) -> tuple[Array, Array]:
        """Return the shape and the rate ``(n,)`` of the rows' gamma weights."""
        nu, distances = self.degrees(log_excess), (self.squares * jnp.exp(-log_variance)).sum(1)
        return (nu + self.m * (self.counts[:, 0] > 0)) / 2, (nu + distances) / 2


def actual_excess(log_excess: Tensor, warp: Tensor) -> Tensor:
    """Return the log excess degrees of freedom that a sampler's stand for."""
    return log_excess if warp is None else warped(warp, log_excess - CENTRE)


def excess_coordinate(degrees: NDArray, warp: NDArray | None, rng: np.random.Generator) -> NDArray:
    """Return a sampler's log excess, for a posterior's degrees. If they are fixed it is idle."""
    logs = np.log(degrees - LEAST)
    if warp is None:
        return logs
    return CENTRE + (unwarped(warp, logs) if np.ptp(warp) else rng.standard_normal(logs.shape))


def move_degrees(
    key: Array, log_excess: Array, misfit: Misfit, prior: LevelPrior
) -> tuple[Array, Array]:
    """Draw the ``log_excess (1,)`` and a level, for errors whose volatility is constant."""
    degrees_key, level_key = jax.random.split(key)

    def log_density(excess: Array, level: Array) -> Array:
        return misfit.log_density(level, excess) + prior.log_density(level)

    def beside(excess: Array) -> Array:  # fatter tails go with a smaller scale
        return 1 / misfit.degrees(log_excess) - 1 / misfit.degrees(excess)

    excess = slice_step(degrees_key, log_excess, lambda x: log_density(x, beside(x)), width=3.0)
    width = 12 / jnp.sqrt(misfit.counts.sum() / misfit.m)
    return excess, slice_step(level_key, beside(excess), lambda x: log_density(excess, x), width)


def draw_tails(key: Array, log_excess: Array, log_variance: Array, misfit: Misfit) -> Array:
    """Return the ``log_excess (1,)``, and then a draw of each row's weight."""
    shape, rate = misfit.weights_given(log_variance, log_excess)
    return jnp.append(log_excess, draw_gamma(key, shape) / rate)


def cube_root(shape: Array) -> tuple[Array, Array]:
    """Return the mean and deviation of that of a gamma over its mean, which is nearly normal."""
    return 1 - 1 / (9 * shape), (9 * shape) ** -0.5


def reflect_tails(key: Array, tails: Array, log_variance: Array, misfit: Misfit) -> Array:
    """Send each row's weight to about the other side of its distribution.

    Where weights and a hidden path hold each other in place, fresh draws wander and these keep going.
    """
    normal_key, uniform_key = jax.random.split(key)
    shape, rate = misfit.weights_given(log_variance, tails[:1])
    (centre, sd), old = cube_root(shape), jnp.cbrt(tails[1:] * rate / shape)
    noise = (1 - _REFLECTION**2) ** 0.5 * jax.random.normal(normal_key, old.shape)
    new = centre - _REFLECTION * (old - centre) + sd * noise

    def excess(root: Array) -> Array:  # of its log density over the normal's
        return (3 * shape - 1) * jnp.log(root) - shape * root**3 + ((root - centre) / sd) ** 2 / 2

    accepted = jnp.log(jax.random.uniform(uniform_key, old.shape)) < excess(new) - excess(old)
    return tails.at[1:].set(jnp.where(accepted, new**3 * shape / rate, tails[1:]))
