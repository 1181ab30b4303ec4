"""Comparisons whose tolerance is Monte Carlo error."""

import jax
import numpy as np
from scipy import stats

from bayesvar.results.convergence import mean_error
from bayesvar.samplers.runtime import make_key

FALSE_ALARM = 1e-3  # the chance that one comparison of many numbers fails with correct code


def limit(count):
    return stats.norm.isf(FALSE_ALARM / 2 / count)


def mean_and_error(draws):
    """Of draws (chain, draw, ...), allowing for their autocorrelation."""
    draws = np.asarray(draws, dtype=float)
    error = mean_error(np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0))
    return draws.mean((0, 1)), error.reshape(draws.shape[2:])


def assert_within(estimate, error, expected, expected_error=0.0):
    z = np.asarray(np.asarray(estimate) - expected) / (np.hypot(error, expected_error) + 1e-12)
    assert np.abs(z).max() < limit(z.size), f"z = {z.round(1)}"


def assert_mean(draws, expected, expected_error=0.0):
    assert_within(*mean_and_error(draws), expected, expected_error)


def drift(kernel, states, problems, statistics, sweeps=6):
    """Run a joint-distribution test, returning the worst z-score over its critical value.

    Each replicate's state and data were drawn together from the model, so the state is an exact
    posterior draw, and a correct kernel leaves the expectation of every function of both unchanged
    (Geweke 2004). Replicates are independent, so the errors need no correction.
    """

    def run(inputs):
        key, state, problem = inputs

        def sweep(state, key):
            return kernel(key, state, problem, 0.0)[0], None

        return jax.lax.scan(sweep, state, jax.random.split(key, sweeps))[0]

    count = len(jax.tree.leaves(states)[0])
    keys = jax.random.split(make_key(0), count)
    moved = jax.device_get(
        jax.jit(lambda *inputs: jax.lax.map(run, inputs))(keys, states, problems)
    )
    before, after = statistics(states), statistics(moved)
    varies = before.std(0) > 1e-9
    before, after = before[:, varies], after[:, varies]
    assert (before != after).any(0).all(), "a kernel that does not move passes trivially"
    # Ranks and their squares are bounded, and detect a change of location or of spread.
    ranks = stats.rankdata(np.concatenate([before, after]), axis=0) / (2 * count) - 0.5
    scores = np.hstack([ranks, ranks**2])
    change = scores[count:] - scores[:count]
    z = change.mean(0) / (change.std(0) + 1e-12) * np.sqrt(count)
    return np.abs(z).max() / limit(len(z))


def stacked(items):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def side_by_side(*arrays):
    return np.hstack([np.reshape(array, (len(array), array[0].size)) for array in arrays])


def assert_frequencies(drawn, outcomes, probabilities):
    counts = np.array([(np.asarray(drawn) == outcome).all(1).sum() for outcome in outcomes])
    assert counts.sum() == len(drawn)
    # The square root evens out a count's variance, so rare outcomes are judged fairly.
    assert_within(np.sqrt(counts + 3 / 8), 0.5, np.sqrt(len(drawn) * probabilities + 3 / 8))
