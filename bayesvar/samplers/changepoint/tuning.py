"""Where a change-point chain starts, and what it learns while it is tuned."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from bayesvar.data.design import padded
from bayesvar.samplers.changepoint import hyperparameters, states
from bayesvar.samplers.changepoint.guide import SEEN, Guide, completed, place_bins
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps.metric import DenseMetric, dense_metric, sample_metric
from bayesvar.samplers.sweeps import Records

# The first two windows each end with new scores for the segments, and the third settles the sweeps.
WINDOW_ENDS = (0.1, 0.35, 0.9, 1.0)
_RESCORINGS = 2
_MEMORY = 4.0  # the autocorrelation time, in draws, at which R-hat is safely within 1.01
_MOST_SWEEPS, _MOST_WHILE_TUNING = 16, 2
_BATCH = 25  # draws


class Tuning(NamedTuple):
    """What a chain keeps fixed once it is tuned."""

    log_step_size: Tensor
    metric: DenseMetric
    guide: Guide
    sweeps: Tensor  # for each draw
    windows: Tensor  # how many it has learnt from
    most_sweeps: Tensor


def _bins(problem: Problem, mean: NDArray, cells: NDArray, edges: NDArray) -> NDArray:
    errors = completed(problem, cells) @ np.vstack([-mean, np.eye(mean.shape[1])])
    return place_bins(problem, errors, edges[(edges > 0) & (edges < problem.size)])


def first_tuning(problem: Problem, hierarchical: bool) -> Tuning:
    """Guess the meta-distribution from one regression on the whole sample."""
    prior, rows = problem.prior, completed(problem, problem.gaps.guess)
    scale, gammas, spread = prior.covariance_scale, prior.gamma_shapes * prior.gamma_scales, 1.0
    m, moments = len(scale), rows.T @ rows
    cross = moments[:-m, -m:] - moments[:-m, :-m] @ prior.mean.reshape(-1, m)
    information = prior.mean_root.T @ np.kron(moments[:-m, :-m], np.eye(m)) @ prior.mean_root
    shift = np.linalg.solve(information + np.eye(len(information)), cross.ravel() @ prior.mean_root)
    mean = (prior.mean + prior.mean_root @ shift).reshape(-1, m)
    if hierarchical:
        residuals = rows[:, -m:] - rows[:, :-m] @ mean
        scale, gammas[0] = (residuals.T @ residuals + scale) / moments[0, 0], 2.0
        spread = 1 / (prior.spread_excess + 1)
    position, cells = hyperparameters.position_of(scale, gammas), problem.gaps.guess
    seen = np.zeros((SEEN, len(problem.log_counts) + 1), np.int32)
    guide = Guide(
        mean, spread, position, np.zeros(2), cells, _bins(problem, mean, cells, seen), seen
    )
    return Tuning(np.log(0.1), dense_metric(np.eye(len(position))), guide, 1, 0, _MOST_SWEEPS)


def _sweeps_needed(records: Records) -> int:
    """Return how many sweeps make the slowest quantity's memory short enough, by batch means."""
    edges, batches = records["edges"], records["edges"].shape[1] // _BATCH
    if batches < 2:
        return 1
    diagonals = np.diagonal(records["roots"], axis1=3, axis2=4)
    parts = [
        edges,
        diagonals,
        *(records[name] for name in ("position", "cells") if name in records),
    ]
    values = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)
    values = values[:, -batches * _BATCH :].reshape(-1, values.shape[2])
    scores = ndtri(pd.DataFrame(values).rank().to_numpy() / (len(values) + 1))
    spreads = scores.reshape(-1, _BATCH, scores.shape[1]).mean(1).var(0) / (scores.var(0) + 1e-12)
    spacing = np.diff(records["made"][0, -2:])[0]
    return 1 + int(spacing * _BATCH * spreads.max() / _MEMORY)


def retuned(tuning: Tuning, records: Records, problem: Problem) -> Tuning:
    """Centre the guide on the latest draws, and learn the hyperparameters' covariance."""
    draws = {name: np.concatenate(values) for name, values in records.items()}
    edges, guide, metric = draws["edges"], tuning.guide, tuning.metric
    if len(edges) < 40:
        return tuning
    if "position" in draws:
        # A short window has not seen every direction, so keep some of what earlier ones learnt.
        kept = min(tuning.windows, 1) / (1 + len(edges) / 5 / len(metric.root))
        metric = dense_metric(
            kept * metric.covariance + (1 - kept) * sample_metric(draws["position"]).covariance
        )
        logs = np.log(states.count_of(edges))
        logs -= logs.mean()
        guide = guide._replace(slopes=logs @ draws["position"][:, -2:] / (logs @ logs + 1))
    if tuning.windows < _RESCORINGS:
        guide = guide._replace(mean=draws["mean"].mean(0))
        if "cells" in draws:
            guide = guide._replace(cells=draws["cells"].mean(0))
        if "position" in draws:
            sizes = np.diagonal(draws["gram"], axis1=1, axis2=2)[np.diff(edges) > 0]
            spread = (1 + sizes.mean()) / (problem.prior.spread_excess + len(problem.to_units) + 1)
            guide = guide._replace(spread=spread, position=draws["position"].mean(0))
        guide = guide._replace(bins=_bins(problem, guide.mean, guide.cells, edges))
    seen = edges[np.linspace(0, len(edges) - 1, min(len(edges), SEEN)).astype(int)]
    guide = guide._replace(seen=padded(seen.astype(np.int32), SEEN - len(seen)))
    most = [1, _MOST_WHILE_TUNING, tuning.most_sweeps][min(tuning.windows, _RESCORINGS)]
    sweeps = min(_sweeps_needed(records), most) if most > 1 else 1
    return tuning._replace(metric=metric, guide=guide, sweeps=sweeps, windows=tuning.windows + 1)


def borrowed(tuning: Tuning) -> Tuning:
    """Return the start of a cheap run's tuning, which keeps these scores and one sweep a draw."""
    one, windows = np.asarray(1), np.asarray(_RESCORINGS)
    return tuning._replace(
        log_step_size=np.asarray(np.log(0.2)), sweeps=one, most_sweeps=one, windows=windows
    )
