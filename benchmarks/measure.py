"""Timing, memory and effective sample sizes."""

import multiprocessing
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from bayesvar.results.convergence import mean_error, rhat_and_ess

CHAINS = 4


class Row(NamedTuple):
    """A line of the table."""

    case: str
    measure: str
    ours: str
    baseline: str = ""
    ratio: str = ""
    compiling: str = ""
    peak: str = ""


def timed(function: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    """Return a call's result and its seconds."""
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def processes(count: int | None = None) -> ProcessPoolExecutor:
    """Return fresh processes, by default one a core."""
    count = count or min(os.cpu_count() or 1, CHAINS)
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # read only by processes yet to start
    os.environ["PYTHONWARNINGS"] = "ignore"
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def peak_memory() -> float:
    """Return the most MB that this Linux process has held."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


class Cold(NamedTuple):
    """A call in a new process, with nothing in the compilation cache."""

    result: Any
    compiling: float  # seconds of tracing, lowering and compiling
    peak: float
    seconds: float = 0.0  # from the process's start, so with its imports

    def cells(self) -> dict[str, str]:
        """Return its part of a `Row`."""
        return {"compiling": f"{self.compiling:.0f}", "peak": f"{self.peak:,.0f}"}


def _watched(function: Callable, *arguments: Any) -> Cold:
    import jax.monitoring

    spans: list[tuple[float, float]] = []

    def note(event: str, start: float, end: float, **_: object) -> None:
        spans.extend([(start, end)] * ("/compile/" in event))

    jax.monitoring.register_event_time_span_listener(note)
    result, total, reached = function(*arguments), 0.0, 0.0
    for start, end in sorted(spans):  # they nest, and threads overlap
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return Cold(result if isinstance(result, float | list | tuple) else None, total, peak_memory())


def cold(function: Callable, *arguments: Any) -> Cold:
    """Call a function in a new process."""
    with processes(1) as pool:
        found, seconds = timed(lambda: pool.submit(_watched, function, *arguments).result())
    return found._replace(seconds=seconds)


def with_cold(row: Row, function: Callable, *arguments: Any) -> Row:
    """Add a call's compile time and peak memory to a line."""
    return row._replace(**cold(function, *arguments).cells())


def worst_ess(draws: np.ndarray) -> float:
    """Return the smallest bulk ESS of ``draws (chain, draw, quantity)``."""
    return float(rhat_and_ess(np.moveaxis(draws, 2, 0))[1].min())


def chainwise_ess(draws: np.ndarray) -> float:
    """Do as `worst_ess` does, but add up each chain's own ESS, which is how a baseline is counted.

    Chains that disagree have a tiny pooled ESS however quick they are. That measures being wrong, and
    is reported apart.
    """
    each = [rhat_and_ess(chain.T[:, None])[1] for chain in draws]
    return float(np.sum(each, axis=0).min())


def check_same_posterior(ours: np.ndarray, theirs: np.ndarray) -> None:
    """Refuse to report a ratio between samplers whose means differ."""
    errors = [mean_error(np.moveaxis(draws, 2, 0)) for draws in (ours, theirs)]
    z = np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) / np.hypot(*errors)
    # An error that is itself estimated from a few effective draws makes the score Student-t.
    degrees = theirs.var((0, 1)) / errors[1] ** 2
    if stats.t.sf(z, degrees).min() < stats.norm.sf(5):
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
        *(f"{float(f'{np.median(v):.3g}'):,g}" for v in (ours, theirs)),
        f"{ratio:.1f}x",
    )
