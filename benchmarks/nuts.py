"""A model of ``to_numpyro`` under NUTS, as a baseline."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS, init_to_uniform

TUNE, DRAWS = 500, 500


@cache
def _sampler(make: Callable[[], Callable]) -> jax.stages.Wrapped:
    """Return a whole chain as one program, which unlike NumPyro's own loop compiles only once."""
    model = make()

    def run(key: jax.Array, sweeps: jax.Array) -> dict:
        kernel = NUTS(model, init_strategy=init_to_uniform(radius=0.5))
        state = kernel.init(key, TUNE, None, (), {})
        kept = jax.tree.map(lambda z: jnp.zeros((DRAWS, *z.shape)), state.z)

        def sweep(i: jax.Array, carry: tuple) -> tuple:
            state = kernel.sample(carry[0], (), {})
            return state, jax.tree.map(lambda a, z: a.at[i - TUNE].set(z), carry[1], state.z)

        kept = jax.lax.fori_loop(0, sweeps, sweep, (state, kept))[1]
        return jax.lax.map(kernel.postprocess_fn((), {}), kept)

    return jax.jit(run)


def chain(make: Callable[[], Callable], sweeps: int, seed: tuple) -> dict[str, np.ndarray]:
    """Run one chain of the model that a function makes; with no sweeps, only compile."""
    jax.config.update("jax_enable_x64", True)
    key = jax.random.key(np.random.default_rng(seed).integers(2**31))
    return jax.device_get(_sampler(make)(key, sweeps))
