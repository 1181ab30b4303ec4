"""The change-point kernel against enumeration and against the joint distribution."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from bayesvar.priors.hierarchy import HierarchyPrior
from bayesvar.samplers.changepoint import global_move, hyperparameters, partitions, states
from bayesvar.samplers.changepoint.kernel import ChangePointKernel, State
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.changepoint.regimes import Meta
from bayesvar.samplers.runtime import make_key
from bayesvar.samplers.steps.metric import dense_metric
from tests.monte_carlo import assert_within, drift, side_by_side, stacked

pytestmark = pytest.mark.usefixtures("x64")


def assert_frequencies(drawn, outcomes, probabilities):
    counts = np.array([(np.asarray(drawn) == outcome).all(1).sum() for outcome in outcomes])
    assert counts.sum() == len(drawn)
    # The square root evens out a count's variance, so rare outcomes are judged fairly.
    assert_within(np.sqrt(counts + 3 / 8), 0.5, np.sqrt(len(drawn) * probabilities + 3 / 8))


@pytest.mark.parametrize(("count", "shortest"), [(1, 1), (2, 1), (3, 2), (4, 1)])
def test_state_sampler_equals_enumeration_of_every_path(count, shortest):
    n, leave = 8, np.array([0.3, 0.1, 0.6, 0.0])
    logs = np.random.default_rng(0).normal(size=(4, n)) - 500  # far below where exp underflows
    outcomes, weights = [], []
    for steps in itertools.product([0, 1], repeat=n - 1):
        path = np.cumsum([0, *steps])
        if path[-1] == count - 1 and np.bincount(path).min() >= shortest:
            moves = np.where(steps, leave[path[:-1]], 1 - leave[path[:-1]])
            weights.append(logs[path, np.arange(n)].sum() + np.log(moves).sum())
            outcomes.append(np.searchsorted(path, np.arange(5)))
    keys = jax.random.split(make_key(0), 40_000)
    assert_frequencies(
        DRAW_EDGES(keys, logs, leave, count, shortest, logs.shape[1]), outcomes, softmax(weights)
    )


DRAW_EDGES = jax.jit(jax.vmap(states.draw_edges, (0, None, None, None, None, None)))

N, M, K, CAP, SHORTEST = 12, 2, 3, 3, 2


def hierarchy(breaking):
    return HierarchyPrior(
        mean=np.array([0.5, 0.0, 0.4, 0.0, 0.0, 0.4]),
        mean_root=0.2 * np.tril(np.eye(6) + 0.3),
        spread_scale=0.3 * (np.eye(breaking) + 0.2),
        spread_degrees=breaking + 6.0,
        covariance_scale=np.array([[20.0, 6.0], [6.0, 12.0]]),
        covariance_degrees=7.0,
        gamma_shapes=np.array([3.0, 4.0, 3.0]),
        gamma_scales=np.array([1.5, 1.5, 0.4]),
    )


def root_of(covariance):
    return np.triu(np.linalg.inv(np.linalg.cholesky(covariance)).T)


def draw_jointly(rng, prior):
    """Draw the hierarchy, regimes, dates and data as the paper writes them, one period at a time."""
    edges = [N, N]
    while N - edges[-2] < SHORTEST:
        gammas = rng.gamma(prior.gamma_shapes, prior.gamma_scales)
        leave = np.append(1 - rng.beta(*gammas[1:], CAP - 1), 0.0)
        edges = [0]
        for t in range(1, N):
            if t - edges[-1] >= SHORTEST and rng.random() < leave[len(edges) - 1]:
                edges.append(t)
        edges.append(N)
    edges = np.array(edges + [N] * (CAP + 1 - len(edges)))
    mean = prior.mean + prior.mean_root @ rng.normal(size=6)
    spread = stats.invwishart.rvs(prior.spread_degrees, prior.spread_scale, random_state=rng)
    scale = stats.invwishart.rvs(prior.covariance_degrees, prior.covariance_scale, random_state=rng)
    deviations = rng.normal(size=(CAP, len(spread))) @ np.linalg.cholesky(spread).T
    covariances = stats.invwishart.rvs(gammas[0] + M, scale, CAP, random_state=rng)
    rows, value = np.empty((N, K + M)), np.array([1.0, -0.5])
    for t, regime in enumerate(np.repeat(np.arange(CAP), np.diff(edges))):
        coefficients = (mean + np.pad(deviations[regime], (0, 6 - len(spread)))).reshape(K, M)
        rows[t, :K] = 1, *value
        value = rows[t, :K] @ coefficients + np.linalg.cholesky(covariances[regime]) @ rng.normal(
            size=M
        )
        rows[t, K:] = value
    rows[5] = 0  # an excluded period
    meta = Meta(mean, root_of(spread), scale, *gammas)
    roots = np.array([root_of(covariance) for covariance in covariances])
    return rows, (edges, deviations, roots, leave, meta, hyperparameters.position_of(scale, gammas))


def only_the_global_move(key, state, problem, gain):
    current = global_move.Point(state.edges, state.roots, state.position)
    point, _ = global_move.global_move(
        key, current, state.meta, problem, state.guide, global_move.Carry(1.0, 2)
    )
    meta = hyperparameters.placed(state.meta, point.position)
    return state._replace(**point._asdict(), meta=meta), {}


def changepoint_drift(breaking=6, kernel=None, replicates=3000):
    rng, prior = np.random.default_rng(breaking), hierarchy(breaking)
    drawn = [draw_jointly(rng, prior) for _ in range(replicates)]
    prefixes = [
        np.cumsum([np.outer(r, r) for r in [0 * rows[0], *rows]], axis=0) for rows, _ in drawn
    ]
    problem = Problem(drawn[0][0], prefixes[0], prior, SHORTEST, np.zeros(CAP), np.eye(breaking), N)
    # Any table is a valid proposal, so one serves all replicates; this one has coarse cells.
    guide = ChangePointKernel(True).first_guide(problem)
    guide = guide._replace(
        cells=np.array([1, 3, 4, 6, 9, 12]), visits=np.arange(5.0) * 3, draws=30.0
    )
    table = partitions.tabulate(0.2 * problem.prefix, guide, SHORTEST, problem.log_counts)
    tuning = np.log(0.6), dense_metric(0.1 * np.eye(6)), guide
    problem = problem._replace(table=jax.device_get(table))
    problems = stacked(
        [problem._replace(rows=d[0], prefix=p) for d, p in zip(drawn, prefixes, strict=True)]
    )

    def statistics(state):
        lengths = np.diff(state.edges)
        diagonals = np.log(np.diagonal(state.roots, axis1=2, axis2=3))
        # The regimes' fit to the data ties the parameters to the dates.
        moments = np.diff(
            np.take_along_axis(problems.prefix, state.edges[..., None, None], 1), axis=1
        )
        common = [
            lengths,
            (lengths > 0).sum(1),
            (diagonals * lengths[..., None]).sum(1),
            state.roots[:, 0],
        ]
        common += [state.position[:, :3], state.position[:, :2] + diagonals[:, 0]]
        if kernel:
            return side_by_side(*common)
        padded = np.pad(state.deviations, ((0, 0), (0, 0), (0, 6 - breaking)))
        coefficients = (state.meta.mean[:, None] + padded).reshape(-1, CAP, K, M)
        equations = np.concatenate([-coefficients @ state.roots, state.roots], axis=2)
        squares = np.einsum("nrim,nrij,nrjm->nm", equations, moments, equations)
        whitened = state.deviations @ state.meta.spread_root
        regimes = [
            state.deviations,
            state.roots,
            state.leave,
            state.leave * lengths,
            squares,
            whitened**2,
        ]
        return side_by_side(*common, *regimes, *state.meta)

    all_states = stacked([State(*parameters, *tuning) for _, parameters in drawn])
    return drift(kernel or ChangePointKernel(True), all_states, problems, statistics)


@pytest.mark.parametrize("breaking", [6, 2])
@pytest.mark.slow
def test_the_whole_hierarchy_keeps_the_joint_distribution(breaking):
    assert changepoint_drift(breaking) < 1


@pytest.mark.slow
def test_the_global_move_alone_keeps_the_joint_distribution_unless_broken(monkeypatch):
    assert changepoint_drift(kernel=only_the_global_move, replicates=6000) < 1
    monkeypatch.setattr(partitions, "log_probability", lambda *_: 0.0)
    assert changepoint_drift(kernel=only_the_global_move, replicates=6000) > 1


@pytest.mark.slow
def test_forgetting_how_long_the_last_regime_has_lasted_is_detected(monkeypatch):
    right = states.draw_leave_probabilities

    def as_in_the_paper(key, edges, shortest, alpha, beta):
        from_prior = right(key, edges * 0, shortest, alpha, beta)
        return jax.numpy.where(edges[1:] < N, right(key, edges, shortest, alpha, beta), from_prior)

    monkeypatch.setattr(states, "draw_leave_probabilities", as_in_the_paper)
    assert changepoint_drift() > 1
