"""A Markov-switching VAR as a NumPyro model, with its regimes summed out."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from bayesvar.fitting.sites import free, named, tightness_site
from bayesvar.models.markov.sampler import MarkovSampler
from bayesvar.samplers.markov.density import Draw, log_likelihood, rows_of


def markov_model(sampler: MarkovSampler) -> dict[str, Any]:
    """Serve, given a sampler that has no spare rows, as the model. It orders each draw's regimes."""
    model, design, problem, prior = sampler.model, sampler.design, sampler.problem, sampler.prior
    (w, m), own = prior.mean.shape, prior.conjugate
    tightness, shared = tightness_site(model.prior, own, design.p)

    # The coefficients are sampled about a regression that shares each row out equally among the regimes,
    # in units of its errors. That changes no density, but spares NUTS the regressors' correlations.
    rows = np.nan_to_num(design.rows[design.weights > 0])
    regressors = rows[:, :-m] @ prior.maps / np.sqrt(model.regimes)
    central = prior.fixed + np.diag(prior.shrinkage) * np.exp(-2 * own.log_tightness_mean)
    precision = central + (regressors.mT @ regressors).sum(0)
    pull = central @ prior.mean + regressors.sum(0).T @ rows[:, -m:] / np.sqrt(model.regimes)
    unwhiten = np.linalg.inv(np.linalg.cholesky(precision)).T
    coefficients = np.linalg.solve(precision, pull) + unwhiten @ free("departures", (w, m))
    belief = dist.MultivariateNormal(
        prior.mean.T, precision_matrix=prior.fixed + jnp.diag(prior.shrinkage) / tightness**2
    )
    numpyro.factor("coefficients_prior", belief.log_prob(coefficients.T).sum())

    count, above = model.regimes if sampler.kernel.switch_covariance else 1, np.triu_indices(m, 1)
    degrees = np.tile(own.degrees_of_freedom - m + 1 + np.arange(m), (count, 1))
    roots = jnp.sqrt(numpyro.sample("shock_precisions", dist.Chi2(degrees).to_event()))[
        ..., None
    ] * jnp.eye(m)
    if m > 1:  # Bartlett's decomposition
        links = numpyro.sample(
            "shock_links", dist.Normal(np.zeros((count, len(above[0])))).to_event()
        )
        roots = roots.at[:, *above].set(links)
    transition = jnp.asarray(
        numpyro.sample("unordered_transition", dist.Dirichlet(prior.counts).to_event())
    )
    cells = free("gaps", sampler.cells.shape[1:])
    draw = Draw(coefficients, roots, transition, tightness, cells)
    numpyro.factor("data", log_likelihood(rows_of(problem, cells), draw, problem)[0])

    order, (centre, scale) = (
        sampler.order(draw),
        (own[sampler.cells[1]] for own in design.scaling[:2]),
    )
    arrays = design.unlabelled(*(each[order] for each in sampler.by_regime(draw)))
    arrays["transition"] = transition[order][:, order]
    return named(arrays | ({"missing": centre + scale * cells} if cells.size else {})) | shared
