"""Whether a fit has converged, in numbers and in words."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesvar.results.convergence import Nesting, mean_error, rhat_and_ess
from bayesvar.samplers.settings import SHORTEST, USUAL, Settings

MAX_RHAT = 1.01
MIN_ESS = 400


@dataclass(frozen=True)
class Diagnostics:
    """The worst of a fit's convergence checks, over every sampled quantity.

    Attributes
    ----------
    ok
        Whether every R-hat is at most 1.01 and every bulk effective sample size at least 400.
    max_rhat, min_ess
        The largest rank-normalised R-hat and the smallest bulk effective sample size. For 32 or more
        chains of 20 to 999 draws, R-hat is the nested one wherever that can be trusted.
    advice
        The verdict in words, with what to do about it.
    """

    ok: bool
    max_rhat: float
    min_ess: float
    advice: str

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
    """Return the bulk ESS and R-hat of each quantity; see `rhat_and_ess`."""
    names, draws = flatten(posterior)
    rhat, ess = rhat_and_ess(draws, nesting)
    return pd.DataFrame({"ess_bulk": ess, "r_hat": rhat}, names)


def moments_table(posterior: xr.Dataset) -> pd.DataFrame:
    """Return the mean, deviation, 90% interval and Monte Carlo error of each quantity."""
    names, draws = flatten(posterior)
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=(1, 2))
    columns = {"mean": draws.mean((1, 2)), "sd": draws.std((1, 2)), "5%": lower, "95%": upper}
    return pd.DataFrame(columns | {"mcse_mean": mean_error(draws)}, names)


def shortfall(rhat: float, ess: float) -> float:
    """Return about how many times as long a run must be: both faults shrink in proportion."""
    return max(MIN_ESS / ess, (rhat - 1) / (MAX_RHAT - 1)) if ess else math.inf


def judge(table: pd.DataFrame, settings: Settings, remedy: str, stopped: str = "") -> Diagnostics:
    """Sum up a `convergence_table`.

    ``remedy`` is what to try if chains disagree badly, and ``stopped`` why no more were drawn.
    """
    draws, name = settings.draws, "nested R-hat" if nesting_of(settings) else "R-hat"
    if table["ess_bulk"].isna().all():
        advice = f"Not converged: {draws} draws a chain are too few to tell. Use draws=1000."
        return Diagnostics(False, math.inf, 0.0, advice)
    rhat, ess = float(table["r_hat"].max()), float(table["ess_bulk"].min())
    if rhat <= MAX_RHAT and ess >= MIN_ESS:
        advice = (
            f"Converged: the largest {name} is {rhat:.3f} and the smallest effective sample size "
            f"{ess:,.0f}, over {len(table):,} quantities. That speaks for the chains, not for the model."
        )
        return Diagnostics(True, rhat, ess, advice)

    faults = []
    if rhat > MAX_RHAT:
        shown = math.ceil(min(rhat, 1e6) * 1000) / 1000  # never rounded down to the limit
        faults.append(
            f"R-hat is {shown:.3f} for {table['r_hat'].idxmax()} (aim: at most {MAX_RHAT})"
        )
    if ess < MIN_ESS:
        faults.append(
            f"the effective sample size is {ess:.0f} for {table['ess_bulk'].idxmin()} "
            f"(aim: at least {MIN_ESS})"
        )
    factor, step = min(1.5 * shortfall(rhat, ess), 20), 50 if nesting_of(settings) else 500
    more = step * math.ceil(draws * max(factor - 1, 1) / step)
    words = [
        f"Not converged: {' and '.join(faults)}.",
        stopped or f"Draw more: fit = fit.extend({more}).",
    ]
    words += [remedy] * bool(stopped or rhat > 1.05)
    return Diagnostics(False, rhat, ess, " ".join(words).strip())
