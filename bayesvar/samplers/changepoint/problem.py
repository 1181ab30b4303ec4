"""All that is fixed while a change-point chain runs."""

from typing import NamedTuple

from bayesvar.priors.hierarchy import HierarchyPrior
from bayesvar.samplers.changepoint.partitions import Table
from bayesvar.samplers.runtime import Tensor


class Problem(NamedTuple):
    """The data, the prior, and which numbers of regimes the chain may take."""

    rows: Tensor  # (n, k + m), zero where excluded or beyond the sample
    prefix: Tensor  # (n + 1, k + m, k + m): their cumulative cross-products
    prior: HierarchyPrior
    shortest: Tensor
    log_counts: Tensor  # (cap,): 0 where that number is allowed, else minus infinity
    to_units: Tensor  # (b, b): for reporting B0
    size: Tensor  # how many of the rows the sample has
    table: Table | None = None  # of the chains' guide
