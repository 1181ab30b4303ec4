"""The joint density of the data and one number of regimes, by the shared estimators.

The fewer numbers are left to integrate, the better those do. All coefficients go in closed form, so
what remains does not grow with the lags: the dates, the covariances, W, the hyperparameters and any
missing cells. The weighting density is the global move's proposal for the first two, and a normal for
the others.
"""

import math
from functools import partial

import jax
import numpy as np
import scipy
from numpy.typing import NDArray

from bayesvar.results.marginal_likelihood import Estimates, Normal, estimate
from bayesvar.samplers.changepoint import evidence
from bayesvar.samplers.changepoint.global_move import Point
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.changepoint.wishart import covariances
from bayesvar.samplers.runtime import double_precision, in_threads, make_key, one_blas_thread
from bayesvar.samplers.steps.exact import draw_equations
from bayesvar.samplers.sweeps import Records

_WORK = 3e10  # cubed matrix sizes for one number of regimes; large models use fewer of their draws


def _between(coordinates: NDArray, count: int, degrees: float) -> tuple[NDArray, NDArray]:
    """Return the roots of W's inverse from their log diagonals and the rest; and their log prior."""
    diagonal, rest = np.exp(coordinates[:, :count]), coordinates[:, count:]
    roots = diagonal[:, :, None] * np.eye(count)
    roots[:, *np.triu_indices(count, 1)] = rest
    log_diagonal = scipy.stats.chi.logpdf(
        diagonal, degrees - count + 1 + np.arange(count)
    ) + np.log(diagonal)
    return roots, log_diagonal.sum(1) + scipy.stats.norm.logpdf(rest).sum(1)


def joint_evidence(
    problem: Problem, draws: Records, count: int, rng: np.random.Generator
) -> Estimates:
    """Estimate log p(standardised rows, ``count`` regimes) from chains that have that many."""
    prior, table, hierarchical = problem.prior, problem.table, "position" in draws
    assert table is not None
    (chains, length, cap, m, _), b = draws["roots"].shape, len(problem.to_units)
    affordable = np.clip(_WORK / (1 + count * b) ** 3, 800, 2000)
    step = max(1, int(min(chains * length / affordable, length / 20)))
    draws = {name: values[:, ::step] for name, values in draws.items()}
    parts = [draws["edges"], draws["roots"], draws.get("cells", draws["edges"][..., :0])]
    if hierarchical:
        gram = draws["gram"][..., :count, :count]
        roots = draw_equations(rng, np.eye(count) + gram, prior.spread_excess + b + count)
        log_diagonal = np.log(np.diagonal(roots, axis1=2, axis2=3))
        parts += [draws["position"], log_diagonal, roots[..., *np.triu_indices(count, 1)]]
    points = np.concatenate(
        [part.reshape(*part.shape[:2], math.prod(part.shape[2:])) for part in parts], 2
    )
    cuts = np.cumsum([cap + 1, cap * m * m, len(problem.gaps.guess), len(table.position)])
    with double_precision():
        placed = jax.device_put(problem)

    def batch_ratios(fresh: bool, inputs: tuple[int, NDArray]) -> NDArray:
        edges, roots, cells, position, rest = np.split(inputs[1], cuts, axis=1)
        between, log_prior = np.tile(np.eye(cap), (evidence.BATCH, 1, 1)), 0.0 * edges[:, 0]
        if hierarchical:
            unmix, log_prior = _between(rest, count, prior.spread_excess + count)
            between[:, :count, :count] = covariances(unmix)
        else:
            position = np.tile(table.position, (evidence.BATCH, 1))
        point = Point(edges.astype(np.int64), roots.reshape(-1, cap, m, m), between, position)
        with double_precision():
            logs = evidence.log_ratios(
                make_key(inputs[0]), (point, cells), np.bool_(fresh), placed, hierarchical
            )
        return np.asarray(logs) + log_prior

    def log_ratios(points: NDArray, fresh: bool) -> NDArray:
        batches = np.resize(
            points, (-(-len(points) // evidence.BATCH), evidence.BATCH, points.shape[1])
        )
        seeded = zip(rng.integers(2**31, size=len(batches)).tolist(), batches, strict=True)
        return np.concatenate(in_threads(partial(batch_ratios, fresh), seeded))[: len(points)]

    def ratios(train: NDArray, test: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        normal, fresh = Normal.fit(train[:, cuts[1] :]), test.copy()
        fresh[:, cuts[1] :] = normal.draw(rng, len(test))
        return (
            log_ratios(test, False) - normal.log_density(test[:, cuts[1] :]),
            log_ratios(fresh, True) - normal.log_density(fresh[:, cuts[1] :]),
        )

    with one_blas_thread(), np.errstate(all="ignore"):
        return estimate(points, ratios, rng)
