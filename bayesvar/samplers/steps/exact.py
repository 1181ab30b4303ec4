"""Exact draws of a conjugate regression in NumPy, for models that need no chains."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def draw_equations(
    rng: np.random.Generator, moments: NDArray, degrees: Any, m: int | None = None
) -> NDArray:
    """Do as `regression.draw_equations` does, in NumPy, for cross-products ``(..., k + m, k + m)``.

    Without regressors, the result is the upper triangular root of an inverse-Wishart's precision.
    """
    *batch, size, _ = moments.shape
    m = m or size
    noise = equation_noise(rng, tuple(batch), size, m, degrees)
    return np.triu(np.linalg.solve(np.linalg.cholesky(moments).mT, noise), m - size)


def equation_noise(
    rng: np.random.Generator, batch: tuple[int, ...], size: int, m: int, degrees: Any
) -> NDArray:
    """Return ``(*batch, size, m)``: what a transposed Cholesky factor turns into equations."""
    chi = np.sqrt(rng.chisquare(np.asarray(degrees)[..., None] - m + 1 + np.arange(m), (*batch, m)))
    noise = rng.standard_normal((*batch, size, m))
    noise[..., -m:, :] = np.triu(noise[..., -m:, :], 1) + chi[..., None, :] * np.eye(m)
    return noise
