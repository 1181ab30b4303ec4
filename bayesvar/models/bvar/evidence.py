"""The marginal likelihood of one conjugate VAR, where something besides its parameters is unknown."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.errors import ModelError
from bayesvar.forecasting.scales import log_variances
from bayesvar.models.bvar.drawn import DrawnVAR
from bayesvar.results.draws import EVIDENCE_STREAM, pooled
from bayesvar.results.marginal_likelihood import Estimates, Normal, estimate, normal_ratios
from bayesvar.samplers.runtime import double_precision, make_key, one_blas_thread
from bayesvar.samplers.steps import collapsed, dummies
from bayesvar.samplers.steps.charts import Chart, charted
from bayesvar.samplers.steps.metric import covariance_of, learn_metric
from bayesvar.samplers.steps.student import excess_coordinate
from bayesvar.samplers.steps.weights import misfit_of


class Latent(NamedTuple):
    """What `integrate` needs to know of a latent variable."""

    path: NDArray  # (chain, draw, d): its unconstrained coordinates
    constrain: Callable[[Array, Array], tuple[Array, Array]]
    stationary: bool


def require_evidence(var: DrawnVAR) -> None:
    """Refuse a model whose marginal likelihood cannot be estimated."""
    if var.sample.slow:
        raise ModelError(
            "The marginal likelihood is not available with low_frequency. Use bayesvar.compare, which then "
            "goes by one-step predictive densities."
        )
    if var.system.dummies and not var.system.is_complete:
        raise ModelError(
            "With gaps, Student-t errors or changing volatility, the marginal likelihood needs "
            "numbers for the tightness and the dummies' weights. Give those, or use "
            "bayesvar.compare, which then goes by one-step predictive densities."
        )
    if var.system.errors.paths(len(var.sample.names)) > 1:
        raise ModelError(
            "Separate volatilities have too many paths for a reliable marginal likelihood. Use "
            "bayesvar.compare, which then goes by one-step predictive densities."
        )


def _of_series(points: NDArray, order: int) -> Normal:
    """Fit a normal to more coordinates than there are draws to tell a whole covariance."""
    return Normal(points.mean(0), np.linalg.cholesky(covariance_of(learn_metric(points, order))))


def _charted(var: DrawnVAR, key: Array) -> tuple[Chart, NDArray]:
    """Return the chart of the weights, and the draws ``(chain, draw, d)`` in it."""
    (degrees, drift), series, n = var.scales, var.system.series, var.contents.size
    fitted, records = series.weights > 0, {"tails": np.zeros((n, 0))}
    if degrees is not None:
        excess = excess_coordinate(
            degrees, var.system.prior.degrees_warp, var.contents.rng(EVIDENCE_STREAM, 1)
        )
        records["tails"] = np.column_stack([excess, np.ones((n, len(fitted)))])
        records["tails"][:, 1 + np.flatnonzero(fitted)] = pooled(var.posterior["weight"].to_numpy())
    if drift:
        law = np.stack([np.arctanh(drift.persistence), np.log(drift.deviation)], axis=1)
        records |= {"law": law, "mean": drift.mean, "log_variance": log_variances(var.posterior)}
    values, means, root = var.one_step()
    squares = np.zeros((len(fitted), root.shape[-1]))
    squares[fitted] = (((values - means) @ np.linalg.inv(root).mT) ** 2).mean((0, 1))
    reference = records["log_variance"].mean(0) if drift else 0 * squares[:, :1]
    chart = Chart(misfit_of(squares, series, 1, var.system.prior), reference)
    return chart, var.contents.by_chain(np.asarray(charted(key, chart, var.system.errors, records)))


def integrate(var: DrawnVAR, latent: Latent | None = None) -> Estimates:
    """Estimate the log marginal likelihood of the standardised data.

    The integral is over any weights and latent path, the missing cells and the tightness.
    """
    require_evidence(var)
    posterior, system, sample, chart = var.posterior, var.system, var.sample, None
    parts, (rows, columns) = [latent.path] if latent else [], sample.missing
    if "missing" in posterior:
        centre, scale = (own[columns] for own in system.design.scaling[:2])
        parts.append((posterior["missing"].to_numpy() - centre) / scale)
    if system.samples_tightness:
        parts.append(system.prior.coordinate(posterior["tightness"].to_numpy())[..., None])
    rng, stationary = var.contents.rng(EVIDENCE_STREAM), bool(latent and latent.stationary)
    # These are the cells without the latent values that a kernel draws beside them.
    series = system.series._replace(
        missing_periods=rows, missing_variables=columns + system.design.latent
    )

    def log_density(points: NDArray, from_posterior: bool) -> NDArray:
        logs = collapsed.log_densities(
            make_key(int(rng.integers(2**31))),
            points,
            series,
            sample.indicator and sample.indicator.labels,
            system.prior,
            constrain=latent.constrain if latent else None,
            sample_tightness=system.samples_tightness,
            stable_only=stationary and not from_posterior,  # posterior draws are stable
            errors=system.errors,
            chart=chart,
        )
        return np.asarray(logs)

    with double_precision(), one_blas_thread():
        if var.scales.vary:
            chart, weights = _charted(var, make_key(int(rng.integers(2**31))))
            parts.insert(0, weights)
        points = np.concatenate(parts, axis=2)
        weighting = (
            partial(_of_series, order=sample.lags if latent else 0)
            if latent or chart
            else Normal.fit
        )
        times = int(np.clip(points.shape[2] // 80, 1, 8))
        return estimate(points, normal_ratios(log_density, weighting, times), rng)


def over_weights(var: DrawnVAR, moments: NDArray) -> Estimates:
    """Estimate that of complete data's cross-products, over the dummies' weights and the tightness."""
    system, posterior = var.system, var.posterior
    assert system.dummies is not None
    drawn = (
        [system.prior.coordinate(posterior["tightness"].to_numpy())]
        if system.samples_tightness
        else []
    )
    drawn += [
        np.log(posterior[name].to_numpy()) for name in system.sampled_weights if name in posterior
    ]
    sampled = system.samples_tightness, *system.sampled_weights.values()
    held = np.append(system.prior.log_tightness_mean, system.dummies.log_weights)

    def log_density(points: NDArray, from_posterior: bool) -> NDArray:
        whole = np.tile(held, (len(points), 1))
        whole[:, np.flatnonzero(sampled)] = points
        given = system.dummies, system.prior, moments, system.series.size
        return np.asarray(dummies.log_densities(whole, sampled, given, system.design.m))

    with double_precision(), one_blas_thread():
        return estimate(
            np.stack(drawn, axis=2), normal_ratios(log_density), var.contents.rng(EVIDENCE_STREAM)
        )
