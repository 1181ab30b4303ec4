"""A change-point VAR as a NumPyro model, with its dates summed out."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.nn import logsumexp
from numpy.typing import NDArray
from numpyro import distributions as dist
from numpyro.distributions import constraints

from bayesvar.fitting.sites import free, named
from bayesvar.models.changepoint.binding import RegimeSampler
from bayesvar.models.changepoint.exact import ExactSampler
from bayesvar.models.changepoint.sampler import GAMMAS, HierarchySampler
from bayesvar.priors.grid import RegimeGrid
from bayesvar.samplers.changepoint.wishart import log_diagonal


class _Regimes(NamedTuple):
    """The standardised parameters of all the regimes that the sample may hold."""

    coefficients: Array  # (regime, k, m)
    roots: Array  # (regime, m, m): lower triangular, and times its transpose the precision
    leave: Array  # the chance of ending, of each that is below the cap
    shared: dict[str, Any]  # the hyperparameters, by name


def changepoint_model(sampler: RegimeSampler) -> dict[str, Any]:
    """Serve, given a sampler that has no spare rows, as the model."""
    model, design, gaps, count = sampler.model, sampler.design, sampler.gaps, max(sampler.counts)
    mortal = min(count, model.max_regimes - 1)
    if isinstance(sampler, HierarchySampler):
        coefficients, roots, leave, shared = _hierarchy(sampler, count, mortal)
    else:
        assert isinstance(sampler, ExactSampler)
        coefficients, roots, leave, shared = _conjugate(
            sampler.summation.grid, count, mortal, len(sampler.rows)
        )
    leave, rows = jnp.pad(leave, (0, count - mortal)), jnp.asarray(sampler.values)
    derived = design.unlabelled(coefficients, _covariances(roots)) | {"stay_probability": 1 - leave}
    if len(gaps.guess):
        cells, columns = gaps.guess + free("gaps", gaps.guess.shape), sampler.sample.missing[1]
        anchored = gaps.anchor_precision > 0
        anchors = dist.Normal(gaps.guess[anchored], gaps.anchor_precision[anchored] ** -0.5)
        numpyro.factor("anchors", anchors.log_prob(cells[anchored]).sum())
        rows = rows.at[gaps.touched].set(gaps.filled(rows, cells))
        derived["missing"] = cells * design.scaling.scale[columns] + design.scaling.centre[columns]
    shocks = (rows[:, design.k :] - rows[:, : design.k] @ coefficients) @ roots
    # The first regressor is the constant, which is zero in a row that is excluded.
    logs = rows[:, 0] * (dist.Normal().log_prob(shocks).sum(2) + log_diagonal(roots)[:, None])
    joint = partial(
        _summed,
        logs,
        leave,
        model.min_regime_length,
        sampler.tilt(model.regimes),
        min(sampler.counts),
    )
    totals = joint(none := jnp.zeros(len(rows)))
    numpyro.factor("y", logsumexp(totals))
    # A bonus on a date raises the log sum at the rate of that date's probability.
    dates = jax.grad(lambda bonus: logsumexp(joint(bonus)))(none)
    derived["break_probability"] = (
        jnp.zeros(len(sampler.sample.index)).at[sampler.rows + design.p].set(dates)
    )
    return shared | named(derived | {"regime_count": jax.nn.softmax(totals)})


def _summed(
    logs: Array, leave: Array, shortest: int, tilt: NDArray, fewest: int, bonus: Array
) -> Array:
    """Return the log joint of the data and each number of regimes, from ``logs (regime, row)``."""
    n, totals = logs.shape[1], []
    begins = jnp.zeros(1)  # in each of the rows from the first that a regime can begin in
    for regime, own in enumerate(logs):
        first, log_stay = regime * shortest, jnp.log1p(-leave[regime])
        reached = jnp.append(0.0, (own[first:] + log_stay).cumsum())
        room = n - first - shortest + 1
        entered = jax.lax.cumlogsumexp((begins - reached[: len(begins)])[:room])
        lasted = entered + reached[shortest:] - shortest * log_stay  # until just before each row
        totals.append(lasted[-1] + tilt[regime])
        if regime + 1 < len(logs):
            begins = lasted[:-1] + jnp.log(leave[regime]) + bonus[first + shortest :]
    return jnp.stack(totals[fewest - 1 :])


def _covariances(roots: Any) -> Array:
    return jnp.linalg.inv(roots @ roots.mT)


def _wishart(name: str, degrees: Any, root: Any, shape: tuple[int, ...] = ()) -> Any:
    """Sample the Cholesky factor of a precision."""
    return numpyro.sample(
        name,
        dist.WishartCholesky(degrees, scale_tril=root, validate_args=False)
        .expand(shape)
        .to_event(),
    )


def _hierarchy(sampler: HierarchySampler, count: int, mortal: int) -> _Regimes:
    prior, design, shared = sampler.problem.prior, sampler.design, dict[str, Any]()
    (excess, alpha, beta), b = prior.gamma_shapes, prior.spread_root.shape[1]
    scale, spread = np.linalg.cholesky(np.linalg.inv(prior.covariance_scale)), np.eye(b)
    if sampler.hierarchical:
        for name, shape, size in zip(GAMMAS, prior.gamma_shapes, prior.gamma_scales, strict=True):
            shared[name] = numpyro.sample(name, dist.Gamma(shape, 1 / size))
        excess, alpha, beta = shared.values()
        scale = _wishart("meta_precision_root", prior.covariance_degrees, scale)
        spread = _wishart("spread_precision_root", prior.spread_excess + b, spread) if b else spread
    common = np.zeros(len(prior.mean))
    if size := prior.mean_root.shape[1]:
        common = prior.mean_root @ numpyro.sample("common", dist.Normal().expand([size]).to_event())
    coefficients = jnp.tile(prior.mean + common, (count, 1))
    if b:  # the data pin down a regime's own coefficients, so it is those that are sampled
        centre = np.linalg.pinv(prior.spread_root) @ common
        normal = dist.MultivariateNormal(
            centre, precision_matrix=spread @ spread.T, validate_args=False
        )
        coefficients += (
            numpyro.sample("own", normal.expand([count]).to_event()) - centre
        ) @ prior.spread_root.T
    roots, leave = _wishart("precision_root", excess + design.m, scale, (count,)), jnp.zeros(0)
    if mortal:
        leave = jnp.asarray(
            numpyro.sample("leave", dist.Beta(beta, alpha).expand([mortal]).to_event())
        )
    if sampler.hierarchical:
        shape = design.k, design.m
        meta = design.unlabelled((prior.mean + common).reshape(shape), _covariances(scale))
        deviations = jnp.linalg.norm(sampler.problem.to_units @ jnp.linalg.inv(spread).T, axis=1)
        spreads = design.split(
            jnp.zeros(len(prior.mean)).at[sampler.changing].set(deviations).reshape(shape)
        )
        names = [
            name for name, own in design.split(sampler.changing.reshape(shape)).items() if own.any()
        ]
        shared |= named(
            {f"meta_{name}": meta[name] for name in names} | {"meta_scale": meta["covariance"]}
        )
        shared |= named({f"meta_{name}_sd": spreads[name] for name in names})
    return _Regimes(coefficients.reshape(count, design.k, design.m), roots, leave, shared)


def _conjugate(grid: RegimeGrid, count: int, mortal: int, periods: int) -> _Regimes:
    """Sum the hyperparameters' grid out, which leaves each prior a mixture."""
    k, m = grid.mean.shape
    roots = free("precision_root", (count, m, m), constraints.lower_cholesky)
    departures = free("departures", (count, k, m)) / periods**0.5
    wishart = dist.WishartCholesky(
        grid.degrees[:, None], rate_matrix=grid.scales[grid.scale_of, None], validate_args=False
    )
    of_roots, spread = logsumexp(wishart.log_prob(roots).sum(1)), departures @ roots
    squares = (grid.precisions * (spread @ spread.mT).sum(0)).sum((1, 2))
    sizes = count * m * np.linalg.slogdet(grid.precisions)[1]
    of_coefficients = logsumexp(grid.log_weights + (sizes - squares) / 2)
    numpyro.factor("regimes_prior", of_roots + of_coefficients + k * log_diagonal(roots).sum())
    leave = numpyro.sample("leave", dist.Beta(1.0, periods)) if mortal else 0.0
    return _Regimes(grid.mean + departures, roots, jnp.full(mortal, leave), {})
