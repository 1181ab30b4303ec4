"""A second baseline for the Qual VAR: the same posterior as a NumPyro model, under NUTS."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import NUTS, init_to_uniform

TUNE, DRAWS = 500, 500


def model(
    values: jax.Array, signs: jax.Array, prior: jax.Array, degrees: float, anchor: float
) -> None:
    """Write the VAR equation by equation, in which form a unit variance is no constraint."""
    (periods, m), size = values.shape, len(prior)
    k, p = size - m, (size - m - 1) // m
    real, positive = dist.constraints.real, dist.constraints.positive
    latent = signs * numpyro.sample("distance", dist.ImproperUniform(positive, (), (periods,)))
    slopes = numpyro.sample("slopes", dist.ImproperUniform(real, (), (k, m)))
    links = numpyro.sample("links", dist.ImproperUniform(real, (), (m * (m - 1) // 2,)))
    roots = numpyro.sample("roots", dist.ImproperUniform(positive, (), (m - 1,)))
    triangle = jnp.diag(jnp.append(1.0, roots)).at[np.triu_indices(m, 1)].set(links)
    equations = numpyro.deterministic("equations", jnp.vstack([slopes, triangle]))
    values = values.at[:, 0].set(numpyro.deterministic("latent", latent))
    lags = [values[p - lag : periods - lag] for lag in (*range(1, p + 1), 0)]
    shocks = jnp.hstack([jnp.ones((periods - p, 1)), *lags]) @ equations
    squares = (
        (shocks**2).sum()
        + jnp.vdot(equations, prior @ equations)
        + anchor * latent[:p] @ latent[:p]
    )
    powers = degrees + periods - p - m + jnp.arange(1, m)
    numpyro.factor("posterior", powers @ jnp.log(roots) - squares / 2)


@cache
def _sampler() -> jax.stages.Wrapped:
    def run(key: jax.Array, arguments: tuple, sweeps: jax.Array) -> dict:
        kernel = NUTS(model, init_strategy=init_to_uniform(radius=0.5))
        state = kernel.init(key, TUNE, None, arguments, {})
        kept = jax.tree.map(lambda z: jnp.zeros((DRAWS, *z.shape)), state.z)

        def sweep(i: jax.Array, carry: tuple) -> tuple:
            state = kernel.sample(carry[0], arguments, {})
            return state, jax.tree.map(lambda a, z: a.at[i - TUNE].set(z), carry[1], state.z)

        kept = jax.lax.fori_loop(0, sweeps, sweep, (state, kept))[1]
        return jax.vmap(kernel.postprocess_fn(arguments, {}))(kept)

    return jax.jit(run)


def chain(problem: dict, sweeps: int, seed: tuple) -> dict[str, np.ndarray]:
    """Run one chain; with no sweeps, only compile."""
    jax.config.update("jax_enable_x64", True)
    arguments = tuple(problem[name] for name in ("values", "signs", "prior", "degrees", "anchor"))
    key = jax.random.key(np.random.default_rng(seed).integers(2**31))
    drawn = _sampler()(key, arguments, sweeps)
    return {name: np.asarray(drawn[name]) for name in ("equations", "latent")}
