"""The joint density of the data and one number of regimes, by the shared estimators.

The fewer numbers are left to integrate, the better those do. Integrating out B0 leaves the regimes'
deviations matrix-t, which is also what a ``regimes`` by ``regimes`` covariance ``W`` *between*
regimes would give. Given ``W`` all coefficients are jointly normal and go in closed form, so what
remains does not grow with the lags: the dates, the covariances, ``W`` and the hyperparameters. The
weighting density is the global move's proposal for the first two, and a normal for the others.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import stats
from scipy.linalg import lapack, solve_triangular

from bayesvar.results.marginal_likelihood import Estimates, Normal, estimate
from bayesvar.samplers.changepoint import evidence
from bayesvar.samplers.changepoint.partitions import Guide
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.runtime import double_precision, make_key, one_blas_thread
from bayesvar.samplers.steps.exact import draw_equations

_WORK = 6e10  # cubed matrix sizes for one number of regimes; large models use fewer of their draws


def _log_likelihoods(problem: Problem, edges: NDArray, roots: NDArray, between: NDArray) -> NDArray:
    """Return log p(rows | dates, covariances, W) with every coefficient integrated out."""
    prior, count, m = problem.prior, between.shape[1], roots.shape[-1]
    basis, b, r = prior.mean_root, len(prior.spread_scale), prior.mean_root.shape[1]
    k, spread_precision = len(basis) // m, np.linalg.inv(prior.spread_scale)
    residual = np.vstack([-prior.mean.reshape(k, m), np.eye(m)])
    constant = -count * np.linalg.slogdet(prior.spread_scale)[1] / 2
    own = np.arange(count)
    logs = np.full(len(edges), -np.inf)
    for i, (dates, root, mixing) in enumerate(zip(edges, roots[:, :count], between, strict=True)):
        moments, precision = np.diff(problem.prefix[dates[: count + 1]], axis=0), root @ root.mT
        cross = moments @ residual
        slopes = (cross[:, :k] @ precision).reshape(count, -1)
        curvature = (moments[:, :k, None, :k, None] * precision[:, None, :, None]).reshape(
            count, k * m, -1
        )
        regimes = (mixing @ mixing.T)[:, None, :, None] * spread_precision[:, None]
        regimes[own, :, own] += curvature[:, :b, :b]
        # The unknowns are the standardised common coefficients, then each regime's deviation.
        whole = np.zeros((r + count * b, r + count * b), order="F")
        whole[:r, :r] = np.eye(r) + basis.T @ curvature.sum(0) @ basis
        whole[r:, :r] = curvature[:, :b].reshape(count * b, -1) @ basis
        whole[r:, r:] = regimes.reshape(count * b, -1).T
        factor, failed = lapack.dpotrf(whole, lower=True, overwrite_a=True, clean=False)
        if not failed:
            slope = np.concatenate([slopes.sum(0) @ basis, slopes[:, :b].ravel()])
            whitened = solve_triangular(factor, slope, lower=True, check_finite=False)
            per_row = np.log(np.diagonal(root, axis1=1, axis2=2) / np.sqrt(2 * np.pi)).sum(1)
            logs[i] = moments[:, 0, 0] @ per_row + b * np.log(np.diag(mixing)).sum()
            logs[i] += (whitened @ whitened - np.vdot(precision, residual.T @ cross)) / 2
            logs[i] += constant - np.log(np.diag(factor)).sum()
    return logs


def _between(coordinates: NDArray, count: int, degrees: float) -> tuple[NDArray, NDArray]:
    """Return the roots of W's inverse from their log diagonals and the rest; and their log prior."""
    diagonal, rest = np.exp(coordinates[:, :count]), coordinates[:, count:]
    roots = diagonal[:, :, None] * np.eye(count)
    roots[:, *np.triu_indices(count, 1)] = rest
    log_diagonal = stats.chi.logpdf(diagonal, degrees - count + 1 + np.arange(count)) + np.log(
        diagonal
    )
    return roots, log_diagonal.sum(1) + stats.norm.logpdf(rest).sum(1)


def joint_evidence(
    problem: Problem, guide: Guide, draws: xr.Dataset, count: int, rng: np.random.Generator
) -> Estimates:
    """Estimate log p(standardised rows, ``count`` regimes) from a run's auxiliary ``draws``."""
    prior, hierarchical = problem.prior, "position" in draws
    b, cap, m = len(prior.spread_scale), len(problem.log_counts), len(prior.covariance_scale)
    affordable = np.clip(_WORK / (len(prior.mean) + count * b) ** 3, 800, 2000)
    step = max(
        1,
        int(min(draws.sizes["chain"] * draws.sizes["draw"] / affordable, draws.sizes["draw"] / 20)),
    )
    draws = draws.isel(draw=slice(None, None, step))
    parts = [draws["edges"].to_numpy(), draws["roots"].to_numpy()]
    if hierarchical:
        gram = draws["gram"].to_numpy()[..., :count, :count]
        roots = draw_equations(rng, np.eye(count) + gram, prior.spread_degrees + count)
        log_diagonal = np.log(np.diagonal(roots, axis1=2, axis2=3))
        parts += [
            draws["position"].to_numpy(),
            log_diagonal,
            roots[..., *np.triu_indices(count, 1)],
        ]
    points = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)
    first = cap + 1 + cap * m * m  # of the coordinates that the normal covers
    size = draws["position"].shape[2] if hierarchical else 0

    def log_ratios(points: NDArray, fresh: bool) -> NDArray:
        n = len(points)
        padded = np.resize(points, (-(-n // evidence.BATCH), evidence.BATCH, points.shape[1]))
        outputs = []
        for batch in padded:
            edges, roots, position, _ = np.split(batch, [cap + 1, first, first + size], axis=1)
            given = edges.astype(np.int64), roots.reshape(-1, cap, m, m), position
            key = make_key(int(rng.integers(2**31)))
            outputs.append(
                evidence.log_ratios(key, given, np.bool_(fresh), problem, guide, hierarchical)
            )
        edges, roots, logs = (np.concatenate(column)[:n] for column in zip(*outputs, strict=True))
        between = np.tile(np.eye(count), (n, 1, 1))
        if hierarchical:
            between, log_prior = _between(
                points[:, first + size :], count, prior.spread_degrees - b + count
            )
            logs = logs + log_prior
        return logs + _log_likelihoods(problem, edges, roots, between)

    def ratios(train: NDArray, test: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        normal, fresh = Normal.fit(train[:, first:]), test.copy()
        fresh[:, first:] = normal.draw(rng, len(test))
        return (
            log_ratios(test, False) - normal.log_density(test[:, first:]),
            log_ratios(fresh, True) - normal.log_density(fresh[:, first:]),
        )

    with double_precision(), one_blas_thread(), np.errstate(all="ignore"):
        return estimate(points, ratios, rng)
