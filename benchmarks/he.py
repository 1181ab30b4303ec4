"""He's hierarchical model against the paper's own sampler."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

import bayesvar as bv
from bayesvar.fitting.fit import core_of
from bayesvar.samplers.changepoint.wishart import covariances
from benchmarks import measure, numpy_changepoint
from benchmarks.measure import CHAINS, Row
from tests import real_data


def fit(seed: int) -> bv.Fit:
    """Fit three regimes under the paper's diffuse prior."""
    model = bv.ChangePointVAR(prior=bv.priors.he_diffuse(), regimes=3, max_regimes=3)
    return model.fit(real_data.he(), seed=seed, progress=False)


def _side_by_side(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate([np.reshape(a, (*a.shape[:2], -1)) for a in arrays], axis=2)


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's line."""
    warm, pairs = fit(0), []
    problem = core_of(warm).sampler.problem
    edges = (
        np.median(core_of(warm).parts.posterior.main.auxiliary["edges"], axis=(0, 1))
        .astype(int)
        .tolist()
    )
    own_rows = problem.rows[: edges[-1]]  # the rest pad the kernel's arrays
    chain = partial(
        numpy_changepoint.chain, {"rows": own_rows, "prior": problem.prior, "edges": edges}
    )
    with measure.processes() as pool:
        list(pool.map(partial(chain, 0, 2), range(CHAINS)))
        for seed in seeds:
            own, seconds = measure.timed(fit, seed)
            streams = [(seed, c) for c in range(CHAINS)]
            runs, slow = measure.timed(
                lambda s: list(pool.map(partial(chain, 1000, 5000), s)), streams
            )
            theirs = {name: np.stack([run[name] for run in runs]) for name in runs[0]}
            drawn, named = core_of(own).parts.posterior.main.auxiliary, own.posterior
            scale = core_of(warm).sampler.design.scale
            ours = _side_by_side(
                drawn["edges"].to_numpy()[..., 1:3],
                drawn["coefficients"].to_numpy(),
                covariances(drawn["roots"].to_numpy()),
                named["meta_scale"].to_numpy() / np.outer(scale, scale),
                np.exp(drawn["position"].to_numpy()[..., -3:]),
            )
            theirs = _side_by_side(*(theirs[name] for name in theirs if name != "mean"))
            measure.check_same_posterior(ours, theirs)
            pairs.append((own.diagnostics.min_ess / seconds, measure.chainwise_ess(theirs) / slow))
    row = measure.ratio_row(
        "He's model, three regimes", "ESS/s against the paper's sampler (NumPy)", pairs
    )
    yield measure.with_cold(row, fit, 0)
