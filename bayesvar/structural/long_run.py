"""Shocks that are told apart by their effects in the long run (Blanchard and Quah 1989)."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bayesvar.errors import ModelError
from bayesvar.results.laws import Law, companion_roots, net_of_lags
from bayesvar.structural.identification import Shocks, triangular

# The number of periods times the largest root's distance from one. For a random walk with an intercept,
# least squares makes this about 4.4 as a median, and less than 14 in nineteen samples of twenty.
_LIKE_A_WALK, _CLEAR_OF_A_WALK = 5.0, 14.0
_EXPLOSIVE = 0.025  # the share of the draws at which a central 95% interval reaches one
_REMEDY = "Difference the series that wander, and ask for cumulative=True."


def stable_draws(slopes: NDArray, periods: int) -> NDArray:
    """Return the draws of ``slopes (n, regime, ...)`` that have a long run; refuse a unit root."""
    largest = np.abs(companion_roots(slopes)).max(axis=(1, 2), initial=0)
    middle, explosive = np.median(largest), largest >= 1
    if explosive.mean() > _EXPLOSIVE or periods * (1 - middle) < _LIKE_A_WALK:
        share = f", and {explosive.mean():.0%} of the draws have one of 1 or more" * (
            len(largest) > 1
        )
        raise ModelError(
            "A long-run restriction needs a VAR without a unit root, but its largest root is "
            f"{middle:.3f}{share}. {_REMEDY}"
        )
    if periods * (1 - middle) < _CLEAR_OF_A_WALK:
        warnings.warn(
            f"The largest root, {middle:.3f}, is hard to tell from a unit root in {periods} "
            f"periods, so the long run is poorly known. {_REMEDY}",
            stacklevel=5,
        )
    if explosive.any():
        warnings.warn(
            f"{explosive.sum():,} of {len(largest):,} draws are explosive, so have no long run "
            "and are left out.",
            stacklevel=5,
        )
    return np.flatnonzero(~explosive)


def from_long_run(
    law: Law, kept: NDArray, names: list[str], ordering: Sequence[str] | None
) -> Shocks:
    """Let no shock move, in sum, a variable that is before its own in the ``ordering``."""
    net = net_of_lags(law.slopes[kept])
    summed = np.linalg.solve(net, law.root[kept])
    impact = net @ triangular(summed @ summed.mT, names, ordering)
    return Shocks(impact, names, np.arange(len(names)), kept)
