"""Nyberg's Markov-switching VAR, against NUTS on the same posterior with the regimes summed out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

import bayesvar as bv
from benchmarks import measure
from benchmarks.measure import CHAINS, Row
from tests import real_data

MODEL = bv.MarkovSwitchingVAR(variables=["rate_change", "spread"], switching="all")


def fit(seed: int = 0) -> bv.Fit:
    """Fit it with the default settings."""
    return MODEL.fit(real_data.nyberg(), seed=seed, progress=False)


def _program() -> Callable:
    return MODEL.to_numpyro(real_data.nyberg())


def _quantities(posterior: Mapping) -> np.ndarray:
    arrays = (
        np.asarray(posterior[name])
        for name in ("intercept", "coefficients", "covariance", "transition", "tightness")
    )
    return np.dstack([own.reshape(*own.shape[:2], -1) for own in arrays])


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's line."""
    from benchmarks import nuts  # here, so that a cold start of ours does not import NumPyro

    fit()
    timed, pairs = [measure.timed(fit, seed) for seed in seeds], []
    with measure.processes() as pool:

        def run(sweeps: int, seed: int) -> list[dict]:
            return list(
                pool.map(partial(nuts.chain, _program, sweeps), [(seed, c) for c in range(CHAINS)])
            )

        run(0, 0)
        for seed, (own, seconds) in zip(seeds, timed, strict=True):
            runs, slow = measure.timed(run, nuts.TUNE + nuts.DRAWS, seed)
            ours = _quantities(own.posterior)
            theirs = _quantities({key: np.stack([each[key] for each in runs]) for key in runs[0]})
            measure.check_same_posterior(ours, theirs)
            pairs.append((measure.worst_ess(ours) / seconds, measure.chainwise_ess(theirs) / slow))
    row = measure.ratio_row(
        "Markov-switching VAR, Nyberg's 468 months", "ESS/s against NumPyro's NUTS (JAX)", pairs
    )
    yield measure.with_cold(row, fit)
