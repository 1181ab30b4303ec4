"""Missing cells, in a VAR whose equations change from one regime to the next."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.samplers.runtime import Tensor
from bayesvar.samplers.steps import linalg


class Gaps(NamedTuple):
    """Where ``c`` missing cells stand in the ``a`` rows that hold any, as values or as lags."""

    touched: Tensor  # (a,): those rows
    cell_at: Tensor  # (a, k + m): the cell in each place, or c
    place_of: Tensor  # (a, c): each cell's place, or k + m
    guess: Tensor  # (c,): also the prior mean of a cell that has no equation
    anchor_precision: Tensor  # (c,): zero where it has one

    @classmethod
    def among(cls, cell_at: NDArray, guess: NDArray, anchor_precision: NDArray) -> Self:
        """Find them, given ``cell_at`` for every row."""
        (touched,) = np.nonzero((cell_at < len(guess)).any(1))
        place_of = np.full((len(touched), len(guess) + 1), cell_at.shape[1])
        np.put_along_axis(place_of, cell_at[touched], np.arange(cell_at.shape[1]), 1)
        return cls(touched, cell_at[touched], place_of[:, :-1], guess, anchor_precision)

    def filled(self, rows: Tensor, cells: Tensor) -> Tensor:
        """Return the touched rows with these cells in them, in NumPy or in JAX."""
        return rows[self.touched] + cells.__array_namespace__().append(cells, 0.0)[self.cell_at]

    def log_prior(self, cells: Array) -> Array:
        """Return the log density of the cells that have no equation."""
        precision = self.anchor_precision
        terms = jnp.log(precision / (2 * np.pi)) - precision * (cells - self.guess) ** 2
        return jnp.where(precision > 0, terms, 0.0).sum() / 2

    def draw(self, noise: Array, rows: Array, edges: Array, equations: Array) -> Array:
        """Draw all the cells from standard ``noise``, given the regimes' ``equations (cap, k + m, m)``."""
        own = equations[(edges[1:-1] <= self.touched[:, None]).sum(1)]
        shocks = (rows[self.touched, None] @ own).ravel()
        effects = jnp.take_along_axis(
            jnp.pad(own, ((0, 0), (0, 1), (0, 0))), self.place_of[..., None], 1
        ).mT.reshape(len(shocks), len(noise))
        factor = linalg.cholesky(effects.T @ effects + jnp.diag(self.anchor_precision))
        whitened = linalg.solve(factor, self.anchor_precision * self.guess - shocks @ effects)
        return linalg.solve(factor, whitened + noise, transposed=True)
