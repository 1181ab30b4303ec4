"""Coordinates in which the posterior of a VAR's weights is nearly normal, for its marginal likelihood.

A point is ``[log excess degrees, law, the path's noise, a number for each row's gamma weight]``, each part
present only if the errors have it. A path's level is pinned, so it is lent an idle one with a normal prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import gamma, norm

from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import student, volatility
from bayesvar.samplers.steps.series import Series
from bayesvar.samplers.steps.smoother import Smoother
from bayesvar.samplers.steps.student import Misfit
from bayesvar.samplers.steps.weights import Errors


class Chart(NamedTuple):
    """Those that typical shocks and a typical path ``(n, 1)`` suggest."""

    misfit: Misfit
    reference: Tensor

    def size(self, errors: Errors) -> int:
        """Return the number of coordinates."""
        n = len(self.reference)
        return errors.student * (n + 1) + errors.paths(1) * (n + 3)

    @property
    def _level_sd(self) -> Array:
        return 2 / jnp.sqrt(self.misfit.counts.sum())

    def _smoother(self, excess: Array, law: Array) -> Smoother:
        return volatility.smoother_at(self.reference, self.misfit, excess, law)

    def _roots(self, log_variance: Array, excess: Array) -> tuple[Array, Array, Array]:
        """Return each gamma weight's typical size, and the mean and deviation of its share's cube root."""
        shape, rate = self.misfit.weights_given(log_variance, excess)
        return shape / rate, *student.cube_root(shape)

    def point(self, key: Array, errors: Errors, records: dict[str, Array]) -> Array:
        """Return the coordinates of one draw, from the records that a kernel makes."""
        level_key, row_key = jax.random.split(key)
        excess, log_variance = records["tails"][:1], records.get("log_variance", 0 * self.reference)
        parts = [excess]
        if errors.paths(1):
            law, mean = records["law"], records["mean"]
            level = self._level_sd * jax.random.normal(level_key)
            parts += [
                law.ravel(),
                self._smoother(excess, law).noise(log_variance - mean, mean + level).ravel(),
            ]
        if errors.student:
            typical, centre, sd = self._roots(log_variance, excess)
            own, idle = (
                (jnp.cbrt(records["tails"][1:] / typical) - centre) / sd,
                jax.random.normal(row_key, sd.shape),
            )
            parts.append(jnp.where(self.misfit.counts[:, 0] > 0, own, idle))
        return jnp.concatenate(parts)

    def weighted(self, point: Array, errors: Errors, series: Series) -> tuple[Series, Array]:
        """Return a series under a point's weights, and all that they add to its rows' log kernel."""
        (excess, rest), n, fitted = (
            jnp.split(point, [int(errors.student)]),
            len(self.reference),
            series.weights > 0,
        )
        log_variance, total = 0 * self.reference, jnp.zeros(())
        if errors.paths(1):
            law = rest[:2, None]
            smoother = self._smoother(excess, law)
            paths, mean = smoother.paths(rest[2 : n + 3, None])
            middle = volatility.average(paths, self.misfit)
            total += volatility.log_prior(paths, law) + smoother.log_jacobian
            total += norm.logpdf(middle + mean, scale=self._level_sd).sum()
            log_variance = paths - middle
        series = series.under(log_variance)
        if errors.student:
            (typical, centre, sd), half = (
                self._roots(log_variance, excess),
                self.misfit.degrees(excess) / 2,
            )
            root = jnp.where(
                fitted, centre + sd * rest[-n:], 1.0
            )  # a negative one gives NaN: no density
            gammas = typical * root**3
            own = gamma.logpdf(gammas, half, scale=1 / half) + jnp.log(3 * sd * gammas / root)
            total += jnp.where(fitted, own, norm.logpdf(rest[-n:])).sum() + self.misfit.log_prior(
                excess[0]
            )
            series = series._replace(weights=series.weights * gammas)
        return series, total + self.misfit.m * jnp.log(
            jnp.where(fitted, series.weights, 1.0)
        ).sum() / 2


@compiled("errors")
def charted(key: Array, chart: Chart, errors: Errors, records: dict[str, Array]) -> Array:
    """Return `Chart.point` of each of some draws."""
    keys = jax.random.split(key, len(records["tails"]))
    return jax.lax.map(lambda own: chart.point(own[0], errors, own[1]), (keys, records))
