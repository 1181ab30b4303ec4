"""A small change-point VAR with conjugate regimes, solved by enumerating every partition."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import betaln, logsumexp, multigammaln

import bayesvar as bv

MEAN, VARIANCE = np.array([[2.0, -1.0], [0.5, 0.2], [0.0, 0.3]]), np.diag([4.0, 0.2, 0.3])
SCALE, DEGREES = np.array([[2.0, 0.5], [0.5, 1.0]]), 5.0
GIVEN = bv.priors.NormalInverseWishart(
    mean=MEAN, variance=VARIANCE, scale=SCALE, degrees_of_freedom=DEGREES
)
ONE_POINT = [(0.0, MEAN, VARIANCE, SCALE, DEGREES)]
MODEL, EXACT = (
    bv.ChangePointVAR(prior=GIVEN, max_regimes=4),
    bv.ChangePointVAR(prior=bv.priors.Minnesota()),
)


def small_sample():
    noise = np.random.default_rng(3).normal(size=(14, 2))
    return pd.DataFrame(
        [4.0, 0.0] + noise * np.where(np.arange(14) < 8, 0.5, 1.6)[:, None], columns=["a", "b"]
    )


def evidence(values, rows, mean, variance, scale, degrees):
    """The matrix-t density of some rows of ``values (..., T, m)``."""
    rows = np.array(rows, int)
    x = np.concatenate([np.ones_like(values[..., rows, :1]), values[..., rows - 1, :]], -1)
    errors, spread, (n, m) = (
        values[..., rows, :] - x @ mean,
        np.eye(len(rows)) + x @ variance @ x.mT,
        (len(rows), 2),
    )
    after = np.linalg.slogdet(scale + errors.mT @ np.linalg.solve(spread, errors))[1]
    gammas = (
        multigammaln((degrees + n) / 2, m)
        - multigammaln(degrees / 2, m)
        - n * m * np.log(np.pi) / 2
    )
    return (
        gammas
        + (
            degrees * np.linalg.slogdet(scale)[1]
            - (degrees + n) * after
            - m * np.linalg.slogdet(spread)[1]
        )
        / 2
    )


def histories(n, cap, shortest, periods):
    """Yield each way to cut ``n`` rows, with its log prior; the last regime may be young."""
    for breaks in itertools.chain(*(itertools.combinations(range(1, n), k) for k in range(cap))):
        lengths = np.diff([0, *breaks, n])
        if (lengths[:-1] >= shortest).all():
            stays = np.maximum(lengths - shortest, 0)[: cap - 1].sum()
            yield (
                breaks,
                betaln(1 + len(breaks), periods + stays) - betaln(1, periods),
                lengths[-1] >= shortest,
            )


def enumerated(values, model, grid=ONE_POINT, until=None, excluded=()):
    """Return each partition's break rows, log prior and log joint density ``(partition, grid, ...)``."""
    rows = [
        row
        for row in range(1, values.shape[-2])
        if model.min_regime_length == 1 or row not in excluded
    ]
    periods, rows = len(rows), [row for row in rows if row <= (until or row)]
    table = {
        (i, j): np.array(
            [
                evidence(values, [r for r in rows[i:j] if r not in excluded], *point[1:])
                for point in grid
            ]
        )
        for i, j in itertools.combinations(range(len(rows) + 1), 2)
    }
    found = [
        h
        for h in histories(len(rows), model.max_regimes, model.min_regime_length, periods)
        if h[2] or until
    ]
    weights = np.reshape([point[0] for point in grid], (-1,) + (1,) * (values.ndim - 2))
    joint = [
        prior + weights + sum(table[p] for p in itertools.pairwise([0, *b, len(rows)]))
        for b, prior, _ in found
    ]
    return (
        [[rows[i] for i in h[0]] for h in found],
        np.array([h[1] for h in found]),
        np.array(joint),
    )


def by_count(breaks, logs):
    return pd.Series(logs).groupby([len(own) + 1 for own in breaks]).agg(logsumexp).to_numpy()


def marks(breaks, length):
    return np.array([np.bincount(own, minlength=length) for own in breaks])
