"""Changing volatility against two other packages, and Student-t errors against the first release.

All three fit a VAR with an autoregressive log variance for each shock. The peers run one long chain a
core, so that they tune or burn in no more than they must; we run our default four.
"""

import os
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayesvar as bv
from bayesvar.samplers.runtime import one_blas_thread
from benchmarks import measure, nowcast
from benchmarks.measure import Row
from tests import real_data

LAGS, TIGHTNESS, OWN_LAG = 4, 0.2, [0.3, 0.7, 0.9, 0.9]
CORES = min(os.cpu_count() or 1, measure.CHAINS)


def side_by_side(arrays: Sequence) -> np.ndarray:
    """Return what varies among arrays ``(chain, draw, ...)``, as ``(chain, draw, quantity)``."""
    draws = np.dstack([np.reshape(np.asarray(own), (*own.shape[:2], -1)) for own in arrays])
    return draws[..., np.ptp(draws, axis=(0, 1)) > 0]


def ours(data: pd.DataFrame, seed: int = 0, **options: int) -> np.ndarray:
    """Fit, and return every sampled number."""
    prior = bv.priors.Minnesota(tightness=TIGHTNESS, own_lag=dict(zip(data, OWN_LAG, strict=True)))
    fit = bv.BVAR(lags=LAGS, prior=prior, volatility="separate").fit(
        data, seed=seed, progress=False, **options
    )
    return side_by_side(list(fit.posterior.values()))


def srvar_chain(data: pd.DataFrame, sweeps: int, seed: tuple[int, int]) -> np.ndarray:
    """Run one chain of srvar-toolkit's Gibbs sampler, with its Numba steps; a tenth is burn-in."""
    os.environ["SRVAR_USE_NUMBA"] = "1"
    import srvar
    from srvar import api, spec

    values = data.to_numpy()
    prior = spec.PriorSpec.niw_minnesota_canonical(
        p=LAGS, y=values, lambda1=TIGHTNESS, lambda2=1.0, own_lag_means=OWN_LAG
    )
    model = spec.ModelSpec(
        p=LAGS, volatility=srvar.VolatilitySpec(dynamics="ar1", covariance="triangular")
    )
    with one_blas_thread():
        fit = api.fit(
            srvar.Dataset.from_arrays(values=values, variables=list(data)),
            model,
            prior,
            spec.SamplerConfig(draws=sweeps, burn_in=sweeps // 10),
            rng=np.random.default_rng(seed),
        )
    drawn = fit.beta_draws, fit.q_draws, fit.h_draws, fit.sigma_eta2_draws, fit.sv_phi_draws
    return side_by_side([own[None] for own in drawn])[0]


def srvar_rate(data: pd.DataFrame, seed: int) -> float:
    """Return its ESS per second, in warm processes."""
    pytest.importorskip("srvar")
    streams = [(seed, chain) for chain in range(CORES)]
    with measure.processes() as pool:
        list(pool.map(partial(srvar_chain, data, 300), streams))
        draws, seconds = measure.timed(
            lambda: list(pool.map(partial(srvar_chain, data, 10_000), streams))
        )
    return measure.chainwise_ess(np.stack(draws)) / seconds


def impulso_rate(data: pd.DataFrame, seed: int) -> float:
    """Return the ESS per second of Impulso's NUTS, by nutpie, without its compilation."""
    pytest.importorskip("nutpie")
    package = pytest.importorskip("impulso")
    prior = package.MinnesotaPrior(
        tightness=TIGHTNESS, cross_shrinkage=1.0, own_lag_mean=tuple(OWN_LAG)
    )
    model = package.VAR(
        lags=LAGS, prior=prior, volatility=package.StochasticVolatility(dynamics="ar1")
    )
    sampler = package.NUTSSampler(
        tune=400,
        chains=CORES,
        cores=CORES,
        random_seed=seed,
        nuts_sampler="nutpie",
        progressbar=False,
        nuts_sampler_kwargs={
            "low_rank_modified_mass_matrix": True
        },  # twice as quick here as its default
    )
    posterior = model.fit(
        package.VARData.from_df(data.to_timestamp(), endog=list(data)), sampler
    ).idata.posterior
    names = [
        n
        for n in posterior
        if n in ("B", "intercept", "h", "R_chol_offdiag") or n.endswith(("_phi", "_sigma_eta"))
    ]
    return (
        measure.chainwise_ess(side_by_side([posterior[n] for n in names]))
        / posterior.attrs["sampling_time"]
    )


def warm_seconds(rows: int) -> float:
    """Time a Qual VAR with Student-t errors and a common volatility."""
    model = bv.QualVAR(indicator="event", lags=2, errors="student", volatility="common")
    parameters = {
        "intercept": np.zeros(4),
        "coefficients": [0.6 * np.eye(4), 0.1 * np.eye(4)],
        "covariance": 0.7 * np.eye(4) + 0.3,
        "degrees_of_freedom": 8,
        "volatility_persistence": 0.95,
        "volatility_deviation": 0.2,
    }
    data, options = (
        model.simulate(parameters, rows, seed=1),
        {"chains": 2, "seed": 0, "progress": False},
    )
    model.fit(data, draws=4, tune=0, **options)
    return measure.timed(model.fit, data, draws=200, tune=200, **options)[1]


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines."""
    data = bv.datasets.us_quarterly().drop(columns="recession").loc[:"2019Q4"]
    case = "Separate volatilities, 4 variables, 4 lags, to 2019"
    ours(data, draws=4, tune=0)
    rates = [
        measure.worst_ess(draws) / seconds
        for draws, seconds in (measure.timed(ours, data, s) for s in seeds)
    ]
    for name, rate in (("srvar-toolkit", srvar_rate), ("impulso", impulso_rate)):
        pairs = [
            (float(np.median(rates)), rate(data, seeds[0]))
        ]  # each takes minutes, so is run once
        yield measure.ratio_row(case, f"ESS/s against {name}", pairs)
    yield nowcast.against_release(
        "Qual VAR, six monthly series, Student-t, nothing excluded", {"errors": "student"}, seeds
    )
    options = {"errors": "student", "volatility": "common", "low_frequency": nowcast.GROWTH}
    yield nowcast.cold_row(
        "the same, with a common volatility and quarterly GDP", real_data.nowcasting(), options
    )
    pair = warm_seconds(4000), warm_seconds(400)
    yield measure.ratio_row(
        "Qual VAR, Student-t, common volatility", "warm seconds, 4,000 rows against 400", [pair]
    )
