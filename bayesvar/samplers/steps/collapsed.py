"""The joint density of a conjugate VAR's data and unknown cells, its parameters integrated out.

A point is ``[weights, path and cut point coordinates, missing cells, log tightness]``, each part present
only if the model has it. This is what the marginal likelihood estimators integrate.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.priors.moments import ConjugatePrior
from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.steps import regression
from bayesvar.samplers.steps.charts import Chart
from bayesvar.samplers.steps.series import Series, anchor_log_density, regression_rows
from bayesvar.samplers.steps.stability import is_stable
from bayesvar.samplers.steps.weights import Errors


def log_kernel(
    values: Array, log_tightness: Array, series: Series, prior: ConjugatePrior, latent: bool
) -> tuple[Array, Array]:
    """Return `regression.log_kernel` of the completed ``values``."""
    moments = regression.cross_products(regression_rows(values, series), series.weights)
    return regression.log_kernel(
        log_tightness, prior, moments, series.size, values.shape[1], latent
    )


@compiled("constrain", "sample_tightness", "stable_only", "errors")
def log_densities(
    key: Array,
    points: Array,
    series: Series,
    labels: Array | None,
    prior: ConjugatePrior,
    *,
    constrain: Callable[[Array, Array], tuple[Array, Array]] | None,
    sample_tightness: bool,
    stable_only: bool,
    errors: Errors,
    chart: Chart | None,
) -> Array:
    """Return the normalised log density of ``points (n, d)``.

    ``constrain`` maps coordinates and ``labels`` to a latent path and its log Jacobian.
    With ``stable_only`` it is minus infinity where a draw of the parameters is unstable, which in
    expectation multiplies the density by the probability of stability.
    """
    m, count = series.values.shape[1], series.size
    latent = labels is not None
    cells = series.missing_periods, series.missing_variables
    of_weights = chart.size(errors) if chart else 0
    path_size = points.shape[1] - of_weights - len(series.missing_periods) - sample_tightness
    unknown = jnp.zeros(series.values.shape, bool).at[cells].set(True).at[:, 0].max(latent)

    def evaluate(inputs: tuple[Array, Array]) -> Array:
        key, point = inputs[0], inputs[1][of_weights:]
        weighted, adjustment = (
            chart.weighted(inputs[1][:of_weights], errors, series)
            if chart
            else (series, jnp.zeros(()))
        )
        log_tightness = point[-1] if sample_tightness else prior.log_tightness_mean
        values = series.values.at[cells].set(point[path_size : len(point) - sample_tightness])
        if constrain and labels is not None:
            path, log_jacobian = constrain(point[:path_size], labels)
            values = values.at[:, 0].set(path)
            adjustment += log_jacobian - (path_size - len(labels)) * jnp.log(2 * jnp.pi) / 2
        total, factor = log_kernel(values, log_tightness, weighted, prior, latent)
        if stable_only:
            equations = regression.draw_equations(
                key, factor, prior.degrees_of_freedom + count, m, latent
            )
            total = jnp.where(is_stable(equations, series.lags), total, -jnp.inf)
        return total + adjustment + anchor_log_density(values, series, unknown)

    constant = regression.log_constant(prior, count, m, latent, sample_tightness)
    return constant + jax.lax.map(evaluate, (jax.random.split(key, len(points)), points))
