"""The terms of the marginal likelihood estimators that concern dates, covariances and the hierarchy."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bayesvar.samplers.changepoint import hyperparameters, partitions, regimes, states
from bayesvar.samplers.changepoint.partitions import Guide
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.runtime import select

BATCH = 100


@partial(jax.jit, static_argnames="hierarchical")
def log_ratios(
    key: Array,
    draws: tuple[Array, Array, Array],
    fresh: Array,
    problem: Problem,
    guide: Guide,
    hierarchical: bool,
) -> tuple[Array, Array, Array]:
    """Return edges, roots and their log prior less their log density under the global proposal.

    ``draws`` holds `BATCH` edges, roots and positions of the hyperparameters, whose log prior is
    included. With ``fresh``, the edges and roots are first replaced by draws of that proposal.
    """
    table, cells = problem.table, guide.cells
    assert table is not None

    def evaluate(inputs: tuple) -> tuple[Array, Array, Array]:
        key, (edges, roots, position) = inputs
        partition_key, root_key = jax.random.split(key)
        meta, total = guide.meta, jnp.zeros(())
        if hierarchical:
            meta = hyperparameters.placed(meta, position)
            total = hyperparameters.log_prior(position, problem.prior)
        edges = select(
            fresh, partitions.draw(partition_key, table, cells, problem.log_counts), edges
        )

        def regime(key: Array, moments: Array, root: Array) -> tuple[Array, Array]:
            proposal = regimes.covariance_posterior(
                *regimes.refined_fit(moments, meta, guide.ridge), meta
            )
            root = select(fresh, proposal.draw(key), root)
            return root, regimes.covariance_prior(meta).log_density(root) - proposal.log_density(
                root
            )

        keys = jax.random.split(root_key, len(roots))
        moments = jnp.diff(problem.prefix[edges], axis=0)
        roots, ratios = jax.vmap(regime)(keys, moments, roots)
        total += states.log_prior(edges, problem.shortest, meta.stay_alpha, meta.stay_beta)
        return edges, roots, total + ratios.sum() - partitions.log_probability(edges, table, cells)

    edges, roots, totals = jax.lax.map(evaluate, (jax.random.split(key, BATCH), draws))
    return edges, roots, totals + partitions.log_total(table, problem.log_counts)
