"""Student-t errors, as normal ones whose rows have gamma weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bayesvar.samplers.steps.gamma import draw_gamma
from bayesvar.samplers.steps.level import LevelPrior
from bayesvar.samplers.steps.slice_sampling import slice_step

# The degrees of freedom are 2, so that variances exist, plus a gamma (Juárez and Steel 2010).
LEAST, PRIOR_SHAPE, PRIOR_SCALE = 2.0, 2.0, 10.0
_REFLECTION = 0.9


class Misfit(NamedTuple):
    """The shocks of ``n`` rows, in ``r`` groups that each have a variance of their own."""

    squares: Array  # (n, r): their sums; zero in a row that is left out
    counts: Array  # (n, 1): the shocks in a group, likewise
    m: int  # and in a row

    def log_density(self, log_variance: Array, log_excess: Array) -> Array:
        """Return theirs; under Student-t errors, with the prior of the ``log_excess (1,)`` degrees."""
        distances, m = (self.squares * jnp.exp(-log_variance)).sum(1), self.m
        total = -(self.counts * jnp.broadcast_to(log_variance, self.squares.shape)).sum() / 2
        if not log_excess.size:
            return total - distances.sum() / 2
        nu = LEAST + jnp.exp(log_excess[0])
        constant = gammaln((nu + m) / 2) - gammaln(nu / 2) - m * jnp.log(nu) / 2
        total += (self.counts > 0).sum() * constant - (nu + m) * jnp.log1p(distances / nu).sum() / 2
        return total + log_prior(log_excess[0])

    def weights_given(self, log_variance: Array, log_excess: Array) -> tuple[Array, Array]:
        """Return the shape and the rate ``(n,)`` of the rows' gamma weights."""
        nu, distances = LEAST + jnp.exp(log_excess), (self.squares * jnp.exp(-log_variance)).sum(1)
        return (nu + self.m * (self.counts[:, 0] > 0)) / 2, (nu + distances) / 2


def log_prior(log_excess: Array) -> Array:
    """Return the log density of the log of the degrees of freedom above the least."""
    scaled = log_excess - jnp.log(PRIOR_SCALE)
    return PRIOR_SHAPE * scaled - jnp.exp(scaled) - gammaln(PRIOR_SHAPE)


def move_degrees(
    key: Array, log_excess: Array, misfit: Misfit, prior: LevelPrior
) -> tuple[Array, Array]:
    """Draw the ``log_excess (1,)`` and a level, for errors whose volatility is constant."""
    degrees_key, level_key = jax.random.split(key)

    def log_density(excess: Array, level: Array) -> Array:
        return misfit.log_density(level, excess) + prior.log_density(level)

    def beside(excess: Array) -> Array:  # fatter tails go with a smaller scale
        return 1 / (LEAST + jnp.exp(log_excess)) - 1 / (LEAST + jnp.exp(excess))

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
