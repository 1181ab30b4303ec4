"""Timing, memory and effective sample sizes."""

import multiprocessing
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from bayesvar.results.convergence import mean_error, rhat_and_ess

CHAINS = 4


class Row(NamedTuple):
    """A line of the table."""

    case: str
    measure: str
    ours: str
    baseline: str = ""
    ratio: str = ""


def timed(function: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    """Return a call's result and its seconds."""
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def processes(count: int | None = None) -> ProcessPoolExecutor:
    """Return fresh processes, by default one a core."""
    count = count or min(os.cpu_count() or 1, CHAINS)
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def _with_peak(function: Callable, *arguments: Any) -> tuple[float, float]:
    seconds = timed(function, *arguments)[1]
    with open("/proc/self/status") as status:  # noqa: PTH123
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return seconds, peak / 1024


def cold(function: Callable, *arguments: Any) -> tuple[float, float]:
    """Return the seconds, compilation included, and peak MB of a call in a new Linux process."""
    with processes(1) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def worst_ess(draws: np.ndarray) -> float:
    """Return the smallest bulk ESS of ``draws (chain, draw, quantity)``."""
    return float(rhat_and_ess(np.moveaxis(draws, 2, 0))[1].min())


def check_same_posterior(ours: np.ndarray, theirs: np.ndarray) -> None:
    """Refuse to report a ratio between samplers whose means differ."""
    errors = [mean_error(np.moveaxis(draws, 2, 0)) for draws in (ours, theirs)]
    z = np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) / np.hypot(*errors)
    if z.max() > 5:
        raise RuntimeError(f"The posteriors differ by {z.max():.1f} standard errors.")


def ratio_row(
    case: str, measure: str, pairs: Sequence[tuple[float, float]], larger: bool = True
) -> Row:
    """Report the medians of (ours, baseline) pairs; the ratio is above one if ours is better."""
    ours, theirs = np.array(pairs).T
    ratio = np.median(ours / theirs if larger else theirs / ours)
    return Row(
        case,
        measure,
        *(f"{float(f'{np.median(v):.3g}'):g}" for v in (ours, theirs)),
        f"{ratio:.1f}x",
    )
