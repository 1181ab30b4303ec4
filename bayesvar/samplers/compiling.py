"""Functions that are compiled once a machine, and not once a process.

JAX's own cache is a global setting, is neither bounded nor repaired, and finds an entry only after
tracing, which is a fifth of the wait. Here an entry is found by the package's source, the machine, and
the arguments' shapes.
"""

import gc
import hashlib
import inspect
import os
import pickle
import platform
import re
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial, update_wrapper
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from bayesvar._version import __version__
from bayesvar.machine import cache as disk
from bayesvar.machine.limits import mappings_used

# The older emitters compile in three fifths of the time, and their code is as quick. JAX 0.12 has none.
_QUICK_ON_A_CPU: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# Those of the user's settings that change a program and that `double_precision` leaves as they are.
_SETTINGS = re.compile("prng|random|threefry|optimization|effort|x64|matmul")
_IN_MEMORY = 256  # programs
# A kernel takes some 600 of the 65,530 mappings that Linux allows, and XLA crashes when none is left.
_CROWDED = 0.75


def _source() -> str:
    digest = hashlib.sha256(__version__.encode())  # all there is, if the package is zipped
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        with suppress(OSError):  # an editor's lock may be a link to nowhere
            digest.update(path.read_bytes())
    return digest.hexdigest()


_IMPORTED = _source()


@cache
def _machine(device: Any) -> str:
    """Describe all that a program is made for. One for another processor could crash this one."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = [s for s in lines if re.match("model|flags|Features|CPU (impl|part)", s)]
    except OSError:
        processor = [platform.node(), platform.processor()]
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    own = device.id, device.device_kind, device.client.platform_version, platform.machine()
    return repr((processor, versions, own, os.environ.get("XLA_FLAGS")))


@cache
def _prepare_lapack(device: Any) -> None:
    """Do what lowering does on the way: a loaded program that calls LAPACK would crash without it."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.device_put(np.eye(2), device))


class _Call(NamedTuple):
    """All that a program depends on, within a process."""

    function: "Compiled"
    static: tuple[tuple[str, Any], ...]
    structure: Any
    types: tuple
    device: Any

    def key(self) -> str | None:
        """Return its name on disk, if the package's source says all that it does."""
        homes = [getattr(value, "__module__", "bayesvar") for _, value in self.static]
        homes.append(self.function.__module__)
        if any(home.partition(".")[0] != "bayesvar" for home in homes):
            return None
        settings = sorted(item for item in jax.config.values.items() if _SETTINGS.search(item[0]))
        call = homes, self.function.name, self.static, self.structure, self.types, settings
        return _IMPORTED + _machine(self.device) + re.sub(r" at 0x\w+", "", repr(call))

    def compile(self) -> Any:
        """Trace, lower and compile."""
        place = jax.sharding.SingleDeviceSharding(self.device)
        shapes = [
            jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=place, weak_type=own.weak_type)
            for own in self.types
        ]
        lowered = self.function.jitted.lower(
            **dict(self.static), **self.structure.unflatten(shapes)
        )
        if self.device.platform == "cpu":
            with suppress(jax.errors.JaxRuntimeError):  # any other fault comes again below
                return lowered.compile(_QUICK_ON_A_CPU)
        return lowered.compile()


@lru_cache(_IN_MEMORY)
def _held(call: _Call) -> list[Any]:
    """Return the place for a call's program."""
    return []


def _first_run(call: _Call, given: dict[str, Any]) -> tuple[Any, Any]:
    """Return a kept program if it runs, or else a new one; and its result."""
    key = call.key()
    if key and (kept := disk.read(key)):
        with suppress(Exception):  # whatever is wrong with it, a new one takes its place
            _prepare_lapack(call.device)
            code, inputs, outputs = pickle.loads(zlib.decompress(kept))
            program = serialize_executable.deserialize_and_load(
                code, inputs, outputs, call.device.client, [call.device]
            )
            return program, jax.block_until_ready(program(**given))
    program = call.compile()
    # A program that came from the user's own JAX cache would be written without its code. And after an
    # upgrade or an edit, a running process may hold some of each version.
    theirs = jax.config.values["jax_compilation_cache_dir"]
    if key and not theirs and disk.folder() and _source() == _IMPORTED:
        with suppress(Exception):  # not every backend can
            disk.write(key, zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1))
    return program, program(**given)


class Compiled:
    """A function as `jax.jit` would give it, with the arguments of these names ``static``."""

    def __init__(self, function: Callable, static: tuple[str, ...]) -> None:
        update_wrapper(self, function)
        self.name = function.__qualname__
        self.jitted, self._static = jax.jit(function, static_argnames=static), static
        self._bind, self._lock = inspect.signature(function).bind, threading.Lock()

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Run it where its arrays are. Threads that need one program wait for one compilation."""
        given = dict(self._bind(*arguments, **options).arguments)
        static = tuple((name, given.pop(name)) for name in self._static)
        leaves, structure = jax.tree.flatten(given)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if traced or getattr(jax.config, "jax_disable_jit", False):
            return self.jitted(*arguments, **options)
        placed = next((leaf for leaf in leaves if isinstance(leaf, jax.Array)), None)
        (device,) = (jax.device_put(False) if placed is None else placed).devices()
        call = _Call(self, static, structure, tuple(map(jax.typeof, leaves)), device)
        with self._lock:
            if not _held(call) and mappings_used() > _CROWDED:
                forget()
            if not (held := _held(call)):
                program, result = _first_run(call, given)
                held.append(program)
                return result
        return held[0](**given)


def compiled(*static: str) -> Callable[[Callable], Compiled]:
    """Decorate a function that is called from NumPy code; see `Compiled`."""
    return partial(Compiled, static=static)


def forget() -> None:
    """Drop the programs and traces that this process holds."""
    _held.cache_clear()
    jax.clear_caches()
    gc.collect()
