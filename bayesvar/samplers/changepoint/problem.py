"""All that is fixed while a change-point chain runs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesvar.priors.hierarchy import HierarchyPrior
from bayesvar.samplers.changepoint.gaps import Gaps
from bayesvar.samplers.changepoint.partitions import Table
from bayesvar.samplers.runtime import Tensor

_SMALL = 120  # coefficients in all regimes, up to which the number of operations sets the cost


class Problem(NamedTuple):
    """The data, the prior, and which numbers of regimes the chain may take."""

    rows: Tensor  # (n, k + m), zero where excluded, missing or beyond the sample
    prefix: Tensor  # (n + 1, k + m, k + m): the cumulative cross-products of those with no gap
    gaps: Gaps
    prior: HierarchyPrior
    folded: tuple[Tensor, Tensor]  # the prior's, which makes a smaller system to solve
    shortest: Tensor
    log_counts: Tensor  # (cap,): added to each number's log prior; minus infinity rules it out
    to_units: Tensor  # (b, b): from a regime's z to its change in the data's units
    size: Tensor  # how many of the rows the sample has
    table: Table | None = None  # of the chains' guide

    @property
    def is_small(self) -> bool:
        """Whether it pays to do things side by side, at the cap's size."""
        return len(self.log_counts) * len(self.to_units) <= _SMALL

    @property
    def noise_size(self) -> int:
        """How many normals a draw of all the coefficients takes."""
        return self.folded[1].shape[1] + (len(self.log_counts) + 1) * len(self.to_units)

    def moments(self, edges: Array, cells: Array) -> Array:
        """Return each regime's cross-products, given the missing ``cells``."""
        moments = jnp.diff(self.prefix[edges], axis=0)
        if not cells.size:
            return moments
        rows, touched = self.gaps.filled(self.rows, cells), self.gaps.touched
        within = (edges[:-1, None] <= touched) & (touched < edges[1:, None])
        return moments + (within[:, None] * rows.T) @ rows
