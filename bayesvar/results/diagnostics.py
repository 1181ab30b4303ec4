"""Whether a fit has converged, in numbers and in words."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bayesvar.results.convergence import Nesting, mean_error, rhat_and_ess, tail_ess
from bayesvar.samplers.settings import SHORTEST, USUAL, Settings

MAX_RHAT = 1.01
MIN_ESS = 400
# A diverging trajectory is rejected, and so biases nothing by itself. But many mean that there is a part
# of the posterior which the chains can hardly enter.
MOST_DIVERGING = 0.01  # of the draws
_SCOPE = "That speaks for the sampler, not for the model."
_DIVERGING = "More draws will not help with that: use a longer tune, a tighter prior or fewer lags."


@dataclass(frozen=True)
class Diagnostics:
    """The worst of a fit's convergence checks, over every sampled quantity.

    Attributes
    ----------
    ok
        Whether every R-hat is at most 1.01, every bulk and tail effective sample size at least 400, and
        at most 1% of the draws diverged. Exact, independent draws always pass.
    max_rhat, min_ess
        The largest rank-normalised R-hat and the smallest bulk effective sample size. For 32 or more
        chains of 20 to 999 draws, R-hat is the nested one wherever that can be trusted.
    advice
        The verdict in words, with what to do about it.
    min_tail_ess
        The smallest effective sample size of a 5% or 95% quantile.
    divergences
        In how many of the draws a Hamiltonian trajectory diverged.
    """

    ok: bool
    max_rhat: float
    min_ess: float
    advice: str
    min_tail_ess: float = math.inf
    divergences: int = 0

    def __str__(self) -> str:
        return self.advice


def flatten(posterior: xr.Dataset) -> tuple[list[str], NDArray]:
    """Return the names and ``(quantity, chain, draw)`` values of what varies between draws."""
    names, blocks = [], []
    for name, array in posterior.items():
        labels = itertools.product(*(map(str, array.indexes[dim]) for dim in array.dims[2:]))
        names += [f"{name}[{', '.join(label)}]" if label else str(name) for label in labels]
        blocks.append(np.moveaxis(array.to_numpy().reshape(*array.shape[:2], -1), 2, 0))
    draws = np.concatenate(blocks, dtype=float)
    varies = (np.ptp(draws, axis=(1, 2)) > 0) | (draws[0].size == 1)
    return list(itertools.compress(names, varies)), draws[varies]


def nesting_of(settings: Settings) -> Nesting | None:
    """Return the groups of chains that R-hat compares, if the chains are many and short."""
    short = settings.groups and SHORTEST <= settings.draws < USUAL
    return Nesting(settings.groups, settings.tune / settings.thin) if short else None


def convergence_table(posterior: xr.Dataset, nesting: Nesting | None = None) -> pd.DataFrame:
    """Return the ESS and R-hat of each quantity; see `rhat_and_ess`."""
    names, draws = flatten(posterior)
    rhat, ess = rhat_and_ess(draws, nesting)
    return pd.DataFrame({"ess_bulk": ess, "r_hat": rhat, "ess_tail": tail_ess(draws)}, names)


def moments_table(posterior: xr.Dataset, level: float) -> pd.DataFrame:
    """Return the mean, deviation, central interval and Monte Carlo error of each quantity."""
    names, draws = flatten(posterior)
    columns = {"mean": draws.mean((1, 2)), "sd": draws.std((1, 2))}
    ends = np.round([(1 - level) / 2, (1 + level) / 2], 12)
    bounds = zip(ends, np.quantile(draws, ends, axis=(1, 2)), strict=True)
    columns |= {f"{100 * end:.10g}%": bound for end, bound in bounds}
    return pd.DataFrame(columns | {"mcse_mean": mean_error(draws)}, names)


def shortfall(rhat: Any, ess: Any) -> Any:
    """Return about how many times as long a run must be: both faults shrink in proportion."""
    return np.fmax(MIN_ESS / np.maximum(ess, 1e-9), (rhat - 1) / (MAX_RHAT - 1))


def _worst(table: pd.DataFrame) -> tuple[float, float, float]:
    return (
        float(table["r_hat"].max()),
        float(table["ess_bulk"].min()),
        float(table["ess_tail"].min()),
    )


def of_exact_draws(table: pd.DataFrame, count: int) -> Diagnostics:
    """Sum up the `convergence_table` of independent draws, whose checks can fail only by chance."""
    rhat, ess, tail = (1.0, count, count) if table["ess_bulk"].isna().all() else _worst(table)
    advice = f"Converged: the {count:,} draws are exact and independent."
    if count < MIN_ESS:
        advice += f" So few give only rough answers; take at least {MIN_ESS}."
    return Diagnostics(True, rhat, ess, f"{advice} {_SCOPE}", tail)


def judge(
    table: pd.DataFrame,
    settings: Settings,
    remedy: str,
    stopped: str = "",
    diverging: ArrayLike = False,
) -> Diagnostics:
    """Sum up a `convergence_table`, and the draws that were ``diverging``.

    ``remedy`` is what to try if chains disagree badly, and ``stopped`` why no more were drawn.
    """
    draws, name = settings.draws, "nested R-hat" if nesting_of(settings) else "R-hat"
    lost = int(np.sum(diverging))
    if table["ess_bulk"].isna().all():
        advice = f"Not converged: {draws} draws a chain are too few to tell. Use draws=1000."
        return Diagnostics(False, math.inf, 0.0, advice, 0.0, lost)
    (rhat, ess, tail), faults = _worst(table), []
    if rhat > MAX_RHAT:
        shown = math.ceil(min(rhat, 1e6) * 1000) / 1000  # never rounded down to the limit
        faults.append(
            f"R-hat is {shown:.3f} for {table['r_hat'].idxmax()} (aim: at most {MAX_RHAT})"
        )
    if (least := min(ess, tail)) < MIN_ESS:
        kind, column = ("", "ess_bulk") if ess < MIN_ESS else ("tail ", "ess_tail")
        faults.append(
            f"the {kind}effective sample size is {math.floor(table[column].min())} for "
            f"{table[column].idxmin()} (aim: at least {MIN_ESS})"
        )
    factor, step = min(1.5 * shortfall(rhat, least), 20), 50 if nesting_of(settings) else 500
    cure = (
        stopped
        or f"Draw more: fit = fit.extend({step * math.ceil(draws * max(factor - 1, 1) / step)})."
    )
    diverged = f"{lost:,} of {np.size(diverging):,} draws diverged"
    if diverges_often(diverging):
        faults.append(f"{diverged} (aim: at most {MOST_DIVERGING:.0%})")
        cure = _DIVERGING
    elif stopped or rhat > 1.05:
        cure = f"{cure} {remedy}".strip()
    if faults:
        return Diagnostics(
            False, rhat, ess, f"Not converged: {' and '.join(faults)}. {cure}", tail, lost
        )
    advice = (
        f"Converged: the largest {name} is {rhat:.3f} and the smallest effective sample size {ess:,.0f} "
        f"({tail:,.0f} in the tails), over {len(table):,} quantities{f'; {diverged}' * bool(lost)}."
    )
    return Diagnostics(True, rhat, ess, f"{advice} {_SCOPE}", tail, lost)


def diverges_often(diverging: ArrayLike) -> bool:
    """Return whether so many draws diverged that more of them would not help."""
    return bool(np.asarray(diverging).mean() > MOST_DIVERGING)
