"""Changing volatility against answers that share no code with it: NUTS, and averages over the prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, multigammaln

import bayesvar as bv
from tests.monte_carlo import FALSE_ALARM, assert_within, mean_and_error

DEGREES, VARIANCE = 7.0, np.array([1.0, 0.3, 0.3])
PRIOR = bv.priors.NormalInverseWishart(
    mean=0.0, variance=VARIANCE, scale=4.0, degrees_of_freedom=DEGREES
)
TRUTH = {
    "intercept": [0.2, 0.0],
    "coefficients": [[[0.5, 0.1], [0.3, 0.4]]],
    "covariance": [[1.0, 0.4], [0.4, 1.0]],
    "degrees_of_freedom": 6.0,
    "volatility_persistence": 0.9,
    "volatility_deviation": 0.5,
}


def simulated(rows):
    data = bv.BVAR(errors="student", volatility="common").simulate(TRUTH, rows, seed=2)
    return data.clip(-4, 4)  # so that no row is widened


def plain_model(data, student, r, latent):
    """Write the model as a textbook would. Any latent variable is the second, with variance one."""
    import numpyro
    import numpyro.distributions as dist

    values, n = jnp.array(data.to_numpy(float)), len(data) - 1
    if latent:
        sizes = numpyro.sample(
            "sizes", dist.ImproperUniform(dist.constraints.positive, (), (n + 1,))
        )
        values = values.at[:, 1].set(
            numpyro.deterministic("latent", sizes * (2 * values[:, 1] - 1))
        )
        numpyro.factor("first", dist.Normal(0, 3).log_prob(values[0, 1]))
    if data.isna().any(axis=None):
        missing = numpyro.sample("missing", dist.ImproperUniform(dist.constraints.real, (), (1,)))
        values = values.at[np.nonzero(data.isna().to_numpy())].set(missing)
    # An inverse-Wishart covariance is one variance, and the other variable's regression on that one.
    first = 1.0 if latent else numpyro.sample("first", dist.InverseGamma((DEGREES - 1) / 2, 2.0))
    rest = numpyro.sample("rest", dist.InverseGamma(DEGREES / 2, 2.0))
    slope = numpyro.sample("slope", dist.Normal(0, jnp.sqrt(rest / 4)))
    root = jnp.array([[first**0.5, 0], [slope * first**0.5, rest**0.5]])[:: -1 if latent else 1]
    numpyro.deterministic("covariance", root @ root.T)
    coefficients = (
        VARIANCE[:, None] ** 0.5 * numpyro.sample("noise", dist.Normal().expand([3, 2])) @ root.T
    )
    numpyro.deterministic("intercept", coefficients[0])
    numpyro.deterministic("coefficients", coefficients[1:].T)

    share = numpyro.sample("share", dist.Beta(20, 1.5).expand([r]))
    persistence = numpyro.deterministic("volatility_persistence", 2 * share - 1)
    deviation = numpyro.sample("volatility_deviation", dist.HalfNormal(0.5).expand([r]))
    steps = (
        (deviation * numpyro.sample("steps", dist.Normal().expand([n, r])))
        .at[0]
        .divide((1 - persistence**2) ** 0.5)
    )
    paths = jax.lax.scan(
        lambda before, step: (persistence * before + step,) * 2, jnp.zeros(r), steps
    )[1]
    paths = numpyro.deterministic("log_variance", paths - paths.mean(0))
    errors = values[1:] - coefficients[0] - values[:-1] @ coefficients[1:]
    shocks, noise = (
        errors @ jnp.linalg.inv(root).T * jnp.exp(-paths / 2),
        dist.MultivariateNormal(0, jnp.eye(2)),
    )
    if student:
        degrees = numpyro.deterministic(
            "degrees_of_freedom", 2 + numpyro.sample("excess", dist.Gamma(2, 0.1))
        )
        noise = dist.MultivariateStudentT(degrees, jnp.zeros(2), jnp.eye(2))
    numpyro.factor("rows", noise.log_prob(shocks).sum() - n * jnp.log(first * rest) / 2)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("errors", "volatility", "latent"),
    [
        ("student", "common", False),
        ("normal", "separate", False),
        ("student", "separate", False),
        ("student", "common", True),
    ],
)
def test_the_posterior_equals_that_of_nuts(errors, volatility, latent):
    from numpyro.infer import MCMC, NUTS

    data, options = simulated(40), {"prior": PRIOR, "errors": errors, "volatility": volatility}
    data.iloc[20, 0] = np.nan
    model = bv.BVAR(**options)
    if latent:
        data["y2"], model = (data["y2"] > 0) * 1, bv.QualVAR(indicator="y2", **options)
    fit, r = model.fit(data, draws=4000, seed=1), 1 if volatility == "common" else 2
    nuts = MCMC(
        NUTS(plain_model, target_accept_prob=0.9),
        num_warmup=600,
        num_samples=3000,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    nuts.run(jax.random.key(0), data, errors == "student", r, latent)
    theirs = nuts.get_samples(group_by_chain=True)
    names = [name for name in fit.posterior if name in theirs]
    assert set(fit.posterior) - set(names) <= {"weight", "volatility_mean"}
    ours, theirs = (
        np.dstack([np.reshape(np.asarray(own[name]), (*own[name].shape[:2], -1)) for name in names])
        for own in (fit.posterior, theirs)
    )
    levels = np.quantile(theirs, [0.2, 0.8], axis=(0, 1))[:, None, None] + 1e-9
    assert_within(
        *mean_and_error(np.dstack(ours < levels)), *mean_and_error(np.dstack(theirs < levels))
    )


def averaged_over_the_prior(data, student, common, count=200_000):
    """Return the log marginal likelihood and its error, from the matrix-t density given the weights."""
    rng, values, n = np.random.default_rng(0), data.to_numpy(), len(data) - 1
    weights = np.ones((count, n))
    if student:
        degrees = 2 + rng.gamma(2, 10, (count, 1))
        weights *= rng.chisquare(degrees, (count, n)) / degrees
    if common:
        persistence = 2 * rng.beta(20, 1.5, count) - 1
        paths = stats.halfnorm.rvs(0, 0.5, count, random_state=rng) * rng.normal(size=(n, count))
        paths[0] /= np.sqrt(1 - persistence**2)
        for t in range(1, n):
            paths[t] += persistence * paths[t - 1]
        weights *= np.exp(paths.mean(0) - paths).T
    rows = np.column_stack([np.ones(n), values[:-1], values[1:]])
    moments = np.einsum("ct,ti,tj->cij", weights, rows, rows, optimize=True) + np.diag(
        [*1 / VARIANCE, 4, 4]
    )
    whole, regressors = (np.linalg.slogdet(own)[1] for own in (moments, moments[:, :3, :3]))
    logs = np.log(weights).sum(1) - regressors - (DEGREES + n) / 2 * (whole - regressors)
    logs += DEGREES * np.log(4) - np.log(VARIANCE).sum() - n * np.log(np.pi)
    logs += multigammaln((DEGREES + n) / 2, 2) - multigammaln(DEGREES / 2, 2)
    terms = np.exp(logs - logs.max())
    return logsumexp(logs) - np.log(count), terms.std() / terms.mean() / np.sqrt(count)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("errors", "volatility"), [("student", "common"), ("student", "constant"), ("normal", "common")]
)
def test_the_marginal_likelihood_equals_an_average_over_the_prior(errors, volatility):
    data = simulated(19)
    fit = bv.BVAR(prior=PRIOR, errors=errors, volatility=volatility).fit(data, draws=2000, seed=1)
    expected = averaged_over_the_prior(data, errors == "student", volatility == "common")
    for method in ("bridge", "gelfand-dey"):
        found = fit.log_marginal_likelihood(method)
        assert_within(found.value, found.standard_error, *expected)


@pytest.mark.slow
@pytest.mark.parametrize(("errors", "volatility"), [("student", "common"), ("normal", "separate")])
def test_simulated_paths_are_recovered_as_often_as_their_bands_say(errors, volatility):
    """Each path is one draw of the truth, so the error of the coverage comes from repeating it."""
    rng, n, r, covered, closeness = (
        np.random.default_rng(0),
        300,
        1 + (volatility == "separate"),
        [],
        [],
    )
    for seed in range(12):
        paths, values = 0.3 * rng.normal(size=(n, r)), np.zeros((n, 2))
        for t in range(1, n):
            paths[t] += 0.95 * paths[t - 1]
        for t in range(1, n):
            shock = (
                rng.normal(size=2)
                * np.exp(paths[t] / 2)
                * ((rng.chisquare(10) / 10) ** -0.5 if errors == "student" else 1)
            )
            values[t] = 0.5 * values[t - 1] + np.array([[1, 0], [0.5, 1]]) @ shock
        fit = bv.BVAR(errors=errors, volatility=volatility).fit(pd.DataFrame(values), seed=seed)
        assert fit.diagnostics.max_rhat < 1.02
        truth = paths[1:] - paths[1:].mean(0)
        low, high = np.quantile(fit.posterior["log_variance"], [0.05, 0.95], axis=(0, 1)).reshape(
            2, -1, r
        )
        covered.append(((low < truth) & (truth < high)).mean())
        closeness.append(np.corrcoef(np.log(fit.volatility().iloc[:, 0]), truth[:, 0])[0, 1])
    assert abs(stats.ttest_1samp(covered, 0.9).statistic) < stats.t.isf(FALSE_ALARM / 2, 11)
    assert np.median(closeness) > 0.7
