"""The change-point VAR against MCMCpack: its speed, and apart from that its dates."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import betaln, logsumexp, softmax

import bayesvar as bv
from benchmarks import mcmcpack, measure
from benchmarks.measure import Row
from tests import real_data
from tests.monte_carlo import assert_mean

PRIOR = bv.priors.FixedHierarchy(
    mean=0.0, variance=1.0, scale=1.0, degrees_of_freedom=3.0, stay_alpha=20.0, stay_beta=0.1
)
DRAWS = 5000
SAME_IN_R = f"""
fit <- MCMCregressChange(y ~ ., data, m = 2, b0 = 0, B0 = 1, c0 = 4, d0 = 1, a = 20, b = 0.1,
                         burnin = 1000, mcmc = {DRAWS}, seed = seed)
states <- attr(fit, "s.store")
cbind(as.matrix(fit), rowSums(states == 1), rowSums(states <= 2))
"""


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


def autoregression(series: pd.Series, prior: object, seed: int, draws: int = 1000) -> bv.Fit:
    """Fit three regimes of an AR(3)."""
    model = bv.ChangePointVAR(lags=3, regimes=3, max_regimes=3, prior=prior)
    return model.fit(series, seed=seed, draws=draws, progress=False)


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Compare ESS per second on an AR(3) of industrial production growth."""
    series, case = real_data.he()["growth"], "Change-point AR(3), three regimes"
    table = pd.DataFrame(
        {f"lag{lag}": series.shift(lag) for lag in (1, 2, 3)} | {"y": series}
    ).dropna()
    runs = [mcmcpack.run(SAME_IN_R, table, seed) for seed in seeds]
    theirs = [measure.chainwise_ess(draws) / seconds for draws, seconds in runs]
    for name, prior in (("hierarchy", None), ("exact", bv.priors.Minnesota())):
        autoregression(series, prior, 0)
        for words, draws in (("our default draws", 1000), ("as many draws as it makes", DRAWS)):
            timed = (measure.timed(autoregression, series, prior, seed, draws) for seed in seeds)
            ours = [fit.diagnostics.min_ess / seconds for fit, seconds in timed]
            pairs = list(zip(ours, theirs, strict=True))
            yield measure.ratio_row(
                f"{case}, {name}", f"ESS/s against MCMCregressChange (C++), {words}", pairs
            )

    # Under MCMCpack's own prior the dates' posterior can be summed, and referees both.
    exact, early = exact_breaks(table)
    breaks = autoregression(series, PRIOR, 0).posterior["break_row"].to_numpy() - 3
    assert_mean(breaks, exact)
    chances = (breaks[..., 0] < 80).mean(), np.mean([draws[..., -2] < 80 for draws, _ in runs])
    words = f"chance of a break before 1971; exactly {early:.2f}"
    yield Row(f"{case}, MCMCpack's prior", words, *(f"{chance:.2f}" for chance in chances))
