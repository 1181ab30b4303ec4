"""The joint density of the data and the parameters that remain, over the global proposal's."""

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.changepoint import collapsed, hyperparameters, partitions, regimes, states
from bayesvar.samplers.changepoint.global_move import Point, rough_fits
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.changepoint.wishart import InverseWishart
from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.runtime import select

BATCH = 50


@compiled("hierarchical")
def log_ratios(
    key: Array, draws: tuple[Point, Array], fresh: Array, problem: Problem, hierarchical: bool
) -> Array:
    """Return the log ratio at `BATCH` points and their missing cells, but for W's prior.

    With ``fresh``, the edges and roots are first replaced by draws of the proposal.
    """
    table, prior = problem.table, problem.prior
    assert table is not None

    def evaluate(inputs: tuple) -> Array:
        ((edges, roots, between, position), cells), (partition_key, key) = inputs
        uniforms = jax.random.uniform(partition_key, (2, len(roots) - 1))
        edges = select(fresh, partitions.draw(uniforms, table), edges)
        moments, count = problem.moments(edges, cells), states.count_of(edges)
        proposals = regimes.covariance_given(*rough_fits(edges, moments, problem), position)
        drawn = jax.vmap(InverseWishart.draw)(proposals, jax.random.split(key, len(roots)))
        roots = select(fresh, drawn, roots)
        common = regimes.covariance_given(jnp.zeros(roots.shape[1:]), jnp.zeros(()), position)
        ratios = jax.vmap(common.log_density)(roots) - jax.vmap(InverseWishart.log_density)(
            proposals, roots
        )
        none = jnp.zeros(problem.noise_size)
        return (
            collapsed.integrate(moments, roots, between, count, none, problem).log_likelihood
            + jnp.where(jnp.diff(edges) > 0, ratios, 0.0).sum()
            + (hyperparameters.log_prior(position, prior) if hierarchical else 0.0)
            + problem.gaps.log_prior(cells)
            + states.log_prior(edges, problem.shortest, *jnp.exp(position[-2:]))
            - partitions.log_probability(edges, table)
        )

    return collapsed.for_each(evaluate, (draws, jax.random.split(key, (BATCH, 2))), problem)
