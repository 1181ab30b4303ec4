"""The one loop that runs every kernel: chains, tuning, thinning, chunks, progress and devices.

A sweep's key depends only on the seed, its chain and its number, and each chain runs the same
compiled program alone. The draws are therefore the same however the work is cut into chunks or
spread over cores, and an extended run equals one that was longer from the start.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from bayesvar.machine.limits import cores
from bayesvar.samplers.compiling import compiled
from bayesvar.samplers.runtime import devices, double_precision, make_key, one_blas_thread
from bayesvar.samplers.settings import Settings

Records = dict[str, NDArray]  # each (chain, draw, ...)

_CHUNK = 128  # sweeps recorded by one compiled call, at most
_CHUNK_SECONDS = 0.25  # a compiled call cannot be interrupted, so keep each short
_WINDOW_ENDS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.0)  # of the tuning run
_WINDOW_DRAWS = 400  # kept from a window, a chain, to adapt on


class Kernel(Protocol):
    """A Markov kernel. It is hashable and holds only options that change the compiled program."""

    def start(self, rng: np.random.Generator, problem: Any) -> Any:
        """Return a starting state, far from other chains'."""

    def __call__(self, key: Array, state: Any, problem: Any, gain: Array) -> tuple[Any, dict]:
        """Make one sweep, and return what to record. Tuning moves by ``gain``, later zero."""

    def adapt(self, states: list[Any], records: Records, problem: Any) -> list[Any]:
        """Return the states retuned on all chains' latest window of draws."""


class Target(NamedTuple):
    """A kernel with the arrays it samples for."""

    kernel: Kernel
    problem: Any
    stream: int = 0  # tells apart the random numbers of several targets under one seed
    windows: tuple[float, ...] = _WINDOW_ENDS
    # (problem, a chain's state) -> the problem, with large arrays that follow from the tuning
    complete: Callable[[Any, Any], Any] | None = None


class Run(NamedTuple):
    """Draws, and the states from which the chains go on."""

    states: list[Any]
    records: Records


def start_states(target: Target, settings: Settings) -> list[Any]:
    """Return each chain's starting state."""
    seeds = [[settings.seed, target.stream, chain] for chain in range(settings.chains)]
    states = [target.kernel.start(np.random.default_rng(seed), target.problem) for seed in seeds]
    return jax.tree.map(np.asarray, states)


def sample(
    targets: Sequence[Target], settings: Settings, progress: bool, starts: Sequence[list] = ()
) -> list[Run]:
    """Tune and then sample each target, from its own `start_states` unless ``starts`` are given."""
    tune, runs = settings.tune, []
    total = len(targets) * (tune + settings.draws * settings.thin)
    with _runner(settings, total, progress) as runner:
        for place, target in enumerate(targets):
            states, first = starts[place] if starts else start_states(target, settings), 0
            for end in sorted({round(share * tune) for share in target.windows} - {0}):
                thin = -(-(end - first) // _WINDOW_DRAWS)
                states, records = runner.stage(target, states, _Stage(first, end, thin, True))
                if end < tune:
                    states = jax.tree.map(
                        np.asarray, target.kernel.adapt(states, records, target.problem)
                    )
                first = end
            runs.append(runner.stage(target, states, _sampling(settings, 0)))
    return runs


def resume(
    targets: Sequence[Target], states: Sequence[list], settings: Settings, more: int, progress: bool
) -> list[Run]:
    """Return the next ``more`` draws of chains that ran under ``settings``."""
    stage = _sampling(replace(settings, draws=settings.draws + more), settings.draws)
    with _runner(settings, len(targets) * more * settings.thin, progress) as runner:
        return [runner.stage(*pair, stage) for pair in zip(targets, states, strict=True)]


class _Stage(NamedTuple):
    first: int
    end: int
    thin: int
    tuning: bool


def _sampling(settings: Settings, done: int) -> _Stage:
    first, end = (settings.tune + draws * settings.thin for draws in (done, settings.draws))
    return _Stage(first, end, settings.thin, False)


@compiled("kernel")
def run_chunk(
    kernel: Kernel, key: Array, state: Any, problem: Any, span: Array, tuning: Array
) -> tuple[Any, dict]:
    """Make sweeps ``span = (stage's first, first, end)``; no length forces a new compilation."""
    sweep = jax.jit(kernel.__call__)  # so that it is traced once, not also for its shapes
    shapes = jax.eval_shape(sweep, key, state, problem, jnp.zeros(()))[1]
    buffers = jax.tree.map(lambda shape: jnp.zeros((_CHUNK, *shape.shape), shape.dtype), shapes)

    def advance(index: Array, carry: tuple[Any, dict]) -> tuple[Any, dict]:
        gain = tuning * (index - span[0] + 5.0) ** -0.6
        state, record = sweep(jax.random.fold_in(key, index), carry[0], problem, gain)
        row = index - span[1]
        return state, jax.tree.map(lambda rows, new: rows.at[row].set(new), carry[1], record)

    return jax.lax.fori_loop(span[1], span[2], advance, (state, buffers))


@dataclass
class _Runner:
    """Runs the chains on worker threads, leaving the main thread free to answer Ctrl-C."""

    seed: int
    devices: list[Any]
    pool: ThreadPoolExecutor
    stop: threading.Event
    report: Callable[..., None]

    def stage(self, target: Target, states: list[Any], stage: _Stage) -> Run:
        """Advance every chain through a stage."""
        self.report(description="Compiling")
        if target.complete:
            (problem,) = self._gather([partial(target.complete, target.problem, states[0])])
            target = target._replace(problem=problem)
        # An empty stage compiles, once, before several threads would each do so.
        _, empty = self._gather([partial(self._chain, target, 0, states[0], stage, None)])[0]
        self.report(description="Tuning" if stage.tuning else "Sampling")
        size = (len(states), (stage.end - stage.first) // stage.thin)
        records = {name: np.empty(size + a.shape[1:], a.dtype) for name, a in empty.items()}
        jobs = [
            partial(self._chain, target, chain, state, stage, records)
            for chain, state in enumerate(states)
        ]
        return Run([state for state, _ in self._gather(jobs)], records)

    def _gather(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        futures = [self.pool.submit(job) for job in jobs]
        while True:
            done, pending = wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
            if not pending:
                return [future.result() for future in futures]

    def _chain(
        self, target: Target, chain: int, state: Any, stage: _Stage, records: Records | None
    ) -> tuple[Any, dict]:
        """Run one chain into its row of ``records``; without them, only compile."""
        with double_precision():
            key, state, problem = jax.device_put(
                (make_key(self.seed, target.stream, chain), state, target.problem),
                self.devices[chain % len(self.devices)],
            )
            advance = partial(run_chunk, target.kernel, key, problem=problem)
            first, count, tuning = stage.first, 4, np.float64(stage.tuning)
            if records is None:
                return advance(state, span=np.full(3, first, np.int64), tuning=tuning)
            while first < stage.end and not self.stop.is_set():
                end, began = min(first + count, stage.end), time.perf_counter()
                span = np.array([stage.first, first, end], np.int64)
                state, chunk = advance(state, span=span, tuning=tuning)
                made = np.arange(first, end) - stage.first + 1
                (kept,) = np.nonzero(made % stage.thin == 0)
                for name, rows in chunk.items():
                    records[name][chain, made[kept] // stage.thin - 1] = np.asarray(rows)[kept]
                self.report(advance=end - first)
                pace = (end - first) / (time.perf_counter() - began)
                first, count = end, int(np.clip(pace * _CHUNK_SECONDS, 1, _CHUNK))
            return jax.device_get(state), {}


def progress_bar(shown: bool) -> Progress:
    """Return a bar on standard error, which appears only in a terminal or notebook."""
    console = Console(stderr=True)
    return Progress(
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not (shown and (console.is_terminal or console.is_jupyter)),
    )


@contextmanager
def _runner(settings: Settings, sweeps: int, progress: bool) -> Iterator[_Runner]:
    bar, available = progress_bar(progress), devices(settings.device)
    task = bar.add_task("Starting", total=sweeps * settings.chains)
    pool = ThreadPoolExecutor(min(settings.chains, max(cores(), len(available))))
    stop = threading.Event()
    try:
        with bar, one_blas_thread():
            yield _Runner(settings.seed, available, pool, stop, partial(bar.update, task))
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
