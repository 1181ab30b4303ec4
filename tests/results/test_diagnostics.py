import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import bayesvar as bv
from bayesvar.results import marginal_likelihood as evidence
from bayesvar.results.convergence import mean_error, rhat_and_ess
from bayesvar.results.diagnostics import convergence_table, judge
from bayesvar.samplers.settings import checked_settings
from tests.monte_carlo import assert_mean

pytestmark = pytest.mark.portable


@pytest.mark.parametrize("length", [9, 100, 1001])
def test_rhat_and_ess_equal_arviz(length):
    noise = np.random.default_rng(length).standard_normal((4, length))
    chains = [signal.lfilter([1], [1, -rho], noise) for rho in (-0.6, 0, 0.5, 0.95, 0.999)]
    chains += [
        noise * [[1], [1], [1], [3]],
        noise + np.arange(4)[:, None],
        np.round(chains[2]),
        np.exp(noise),
    ]
    draws = np.array(chains)
    dataset = xr.Dataset({"x": (("quantity", "chain", "draw"), draws)}).transpose(
        "chain", "draw", ...
    )
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(rhat, az.rhat(dataset)["x"])
    np.testing.assert_allclose(ess, az.ess(dataset)["x"])
    np.testing.assert_allclose(mean_error(draws), az.mcse(dataset)["x"])


def test_the_verdict_names_the_worst_quantity_and_skips_constants():
    draws = np.random.default_rng(0).standard_normal((4, 1000, 3))
    draws[..., 2] = 1.0
    posterior = xr.Dataset({"x": (("chain", "draw", "name"), draws)}, {"name": ["a", "b", "c"]})
    assert judge(convergence_table(posterior), checked_settings(), "").ok
    draws[0, :, 1] += 2
    verdict = judge(convergence_table(posterior), checked_settings(), "Try this.")
    assert not verdict.ok
    assert "for x[b]" in verdict.advice
    assert verdict.advice.endswith("Try this.")


def skewed_estimates(seed, size=5, draws=400):
    """Estimate the log of a known constant, 7, from autocorrelated draws of log-gammas."""
    rng = np.random.default_rng(seed)
    points = np.log(rng.gamma(2.0, size=(4, draws // 2, size))).repeat(2, axis=1)
    ratios = evidence.normal_ratios(lambda x, _: 7 + stats.loggamma.logpdf(x, 2.0).sum(1))
    return evidence.estimate(points, ratios, rng)


def test_estimators_are_unbiased_and_their_errors_are_honest():
    runs = [skewed_estimates(seed) for seed in range(100)]
    z = np.array([(run.values - 7) / run.errors for run in runs])[None]
    assert_mean(z, 0)
    assert_mean(z**2, 1)
    assert sum(run.doubt() is not None for run in runs) == 0


def test_an_unreliable_estimate_is_doubted():
    assert "standard error" in skewed_estimates(0, size=120, draws=100).doubt()
    assert "differ by 1.00" in evidence.Estimates(np.array([1.0, 2.0]), np.full(2, 0.1)).doubt()
    with pytest.raises(bv.ModelError, match="Unknown method"):
        skewed_estimates(0).by("chib")
