"""The change-point VAR against MCMCpack, and its growth with the sample's length."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import betaln, logsumexp, softmax

import bayesvar as bv
from bayesvar.samplers.driver import run_chunk
from benchmarks import mcmcpack, measure
from benchmarks.measure import Row
from tests import real_data
from tests.monte_carlo import assert_mean

PRIOR = bv.priors.FixedHierarchy(
    mean=0.0, variance=1.0, scale=1.0, degrees_of_freedom=3.0, stay_alpha=20.0, stay_beta=0.1
)
SAME_IN_R = """
fit <- MCMCregressChange(y ~ ., data, m = 2, b0 = 0, B0 = 1, c0 = 4, d0 = 1, a = 20, b = 0.1,
                         burnin = 1000, mcmc = 5000, seed = seed)
states <- attr(fit, "s.store")
cbind(as.matrix(fit), rowSums(states == 1), rowSums(states <= 2))
"""


def quantities(fit: bv.Fit) -> np.ndarray:
    """Return the draws in MCMCpack's order."""
    own = fit.posterior.isel(equation=0, variable=0)
    by_regime = np.concatenate(
        [own["intercept"].to_numpy()[..., None], own["coefficients"]], axis=3
    )
    flat = by_regime.reshape(*by_regime.shape[:2], -1)
    return np.concatenate([flat, own["covariance"], own["break_row"] - 3], axis=2)


def exact_breaks(table: pd.DataFrame) -> tuple[np.ndarray, float]:
    """Return the breaks' mean rows, and the chance that the first is before row 80, by summation."""
    rows, n = np.column_stack([np.ones(len(table)), table]), len(table)
    prefix = np.cumsum([np.outer(row, row) for row in [0 * rows[0], *rows]], axis=0)
    variances = np.exp(np.linspace(-5, 4, 250))[:, None]
    log_prior = stats.invgamma.logpdf(variances, 2, scale=0.5) + np.log(variances)
    segments = np.full((n + 1, n + 1), -np.inf)
    for start in range(n):
        moments = prefix[start + 1 :] - prefix[start]
        spectrum, basis = np.linalg.eigh(moments[:, :4, :4])
        shifted, cross = spectrum + variances[..., None], (moments[:, 4:, :4] @ basis)[:, 0]
        squares = (moments[:, 4, 4] - (cross**2 / shifted).sum(2)) / variances
        logs = -(squares + np.log(shifted).sum(2) + (moments[:, 0, 0] - 4) * np.log(variances)) / 2
        segments[start, start + 1 :] = logsumexp(logs + log_prior, axis=0)
    ended = segments + betaln(
        20 + np.maximum(np.arange(n + 1) - np.arange(n + 1)[:, None] - 1, 0), 1.1
    )
    joint = softmax(ended[0, :, None] + ended + segments[:, n])
    return np.array([joint.sum(1), joint.sum(0)]) @ np.arange(n + 1), joint[:80].sum()


def autoregression(series: pd.Series, seed: int) -> bv.Fit:
    """Fit three regimes of an AR(3), with the hierarchy fixed."""
    model = bv.ChangePointVAR(lags=3, regimes=3, max_regimes=3, prior=PRIOR)
    return model.fit(series, seed=seed, progress=False)


def against_mcmcpack(seeds: Sequence[int]) -> Iterator[Row]:
    """Compare ESS per second on an AR(3) of industrial production growth."""
    series = real_data.he()["growth"]
    table = pd.DataFrame(
        {f"lag{lag}": series.shift(lag) for lag in (1, 2, 3)} | {"y": series}
    ).dropna()
    autoregression(series, 0)
    pairs, (exact, exact_early) = [], exact_breaks(table)
    for seed in seeds:
        theirs, slow = mcmcpack.run(SAME_IN_R, table, seed)
        fit, seconds = measure.timed(autoregression, series, seed)
        # MCMCpack stays in one mode of the first break, which flatters its ESS; so the exact
        # posterior, not it, is the referee of ours.
        assert_mean(fit.posterior["break_row"] - 3, exact)
        early = [(draws[..., -2] < 80).mean() for draws in (quantities(fit), theirs)]
        pairs.append(
            (measure.worst_ess(quantities(fit)) / seconds, measure.chainwise_ess(theirs) / slow)
        )
    case = "Change-point AR(3), three regimes"
    row = measure.ratio_row(case, "ESS/s against MCMCregressChange", pairs)
    yield measure.with_cold(row, autoregression, series, 0)
    yield Row(
        case,
        f"chance of a break before 1971; exactly {exact_early:.2f}",
        *(f"{p:.2f}" for p in early),
    )


def simulated_fit(rows: int, **options: int) -> float:
    """Return the seconds to fit three variables with two breaks, for 1 to 3 regimes."""
    parameters = {
        "intercept": [[0.5, 0, 0], [0, 0.5, 0], [0.5, 0, -0.5]],
        "coefficients": np.tile(0.5 * np.eye(3), (3, 1, 1, 1)),
        "covariance": [np.eye(3), 3 * np.eye(3), np.eye(3)],
        "break_row": [rows // 3, 2 * rows // 3],
    }
    model = bv.ChangePointVAR(max_regimes=3)
    data = model.simulate(parameters, rows, seed=1)
    return measure.timed(model.fit, data, seed=0, progress=False, **options)[1]


def warm_fit(rows: int) -> tuple[float, int]:
    """Return a warm fit's seconds, and how often its kernel was compiled."""
    simulated_fit(rows, draws=20, tune=0)
    return simulated_fit(rows), run_chunk._cache_size()


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines."""
    yield from against_mcmcpack(seeds)
    case = "Change-point VAR, 3 variables, 1 to 3 regimes"
    long, short = (measure.cold(warm_fit, rows) for rows in (5000, 500))
    yield Row(case, "compilations of the kernel", str(long.result[1]))
    row = measure.ratio_row(
        case, "seconds, 5,000 rows against 500", [(long.result[0], short.result[0])]
    )
    yield row._replace(**long.cells())
