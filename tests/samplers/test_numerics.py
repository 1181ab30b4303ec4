import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayesvar.samplers.paths import coordinates
from bayesvar.samplers.runtime import double_precision, make_key
from bayesvar.samplers.steps import linalg, truncated_normal
from bayesvar.samplers.steps.gamma import draw_gamma
from tests.monte_carlo import FALSE_ALARM

FRACTIONS = np.array([1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
quantile = jax.jit(truncated_normal.quantile)


@pytest.mark.parametrize("edge", [0.0, 3.0, 9.0, 29.9, 30.1, 40.0, 500.0])
@pytest.mark.parametrize("width", [0.01, 1.0, np.inf])
def test_quantiles_equal_scipys_in_both_tails(edge, width, x64):
    for lower, upper in [(edge, edge + width), (-edge - width, -edge), (-edge, np.inf)]:
        expected = stats.truncnorm.ppf(FRACTIONS, lower, upper)
        np.testing.assert_allclose(
            quantile(FRACTIONS, lower, upper), expected, rtol=1e-9, atol=1e-9
        )


@given(st.floats(-1e6, 1e6), st.floats(1e-9, 1e6) | st.just(np.inf))
def test_quantiles_are_finite_ordered_and_inside(lower, width):
    with double_precision():
        values = np.asarray(quantile(np.append(FRACTIONS, 1 - 2.0**-53), lower, lower + width))
    assert np.isfinite(values).all()
    assert ((lower <= values) & (values <= lower + width)).all()
    assert (np.diff(values) >= -1e-12 * (1 + abs(lower))).all()


def test_latent_coordinates_invert_and_have_the_stated_jacobian(x64):
    labels = np.array([0, 1, 2, 3, -1, 3, 0, 1])
    position = np.random.default_rng(0).normal(size=10)
    latent, adjustment = coordinates.constrain(position, labels)
    np.testing.assert_allclose(coordinates.unconstrain(latent, position[8:], labels), position)
    jacobian = jax.jacobian(lambda x: coordinates.constrain(x, labels)[0])(position)[:, :8]
    assert adjustment == pytest.approx(
        np.linalg.slogdet(jacobian)[1] - (position[8:] ** 2).sum() / 2
    )


def test_gamma_draws_have_the_gamma_distribution(x64):
    shapes = np.array([0.05, 0.7, 1.0, 2.5, 400.0])
    draws = jax.jit(draw_gamma)(make_key(0), np.tile(shapes, (50_000, 1)))
    assert stats.kstest(stats.gamma.cdf(draws, shapes), "uniform").pvalue.min() > FALSE_ALARM / 5


def test_large_batches_are_cut_into_groups_without_changing_results(x64):
    rows = np.random.default_rng(0).normal(size=(3, 5, 40, 60))
    matrices, values = rows @ rows.mT, rows[0, 0, :, :2]

    def solve(matrix):
        factor = linalg.cholesky(matrix)
        return linalg.solve(factor, linalg.solve(factor, values), transposed=True)

    batched = jax.jit(jax.vmap(jax.vmap(solve)))
    np.testing.assert_allclose(batched(matrices), np.linalg.solve(matrices, values))
    calls = [line for line in batched.lower(matrices).as_text().splitlines() if "lapack" in line]
    assert calls
    assert all("tensor<1x40x40xf64>" in call for call in calls)
