"""Running one script on today's package and on the first release."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import pytest

from benchmarks.measure import timed

RELEASE, ROOT = "64fe892", Path(__file__).parents[1]


@contextmanager
def _installed(copy: Callable[[str], Any]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        copy(folder)
        compileall.compile_dir(folder, quiet=1)  # as pip does
        yield Path(folder)


def released() -> AbstractContextManager[Path]:
    """Give a folder that holds the release's package."""
    archive = subprocess.run(["git", "archive", RELEASE, "bayesvar"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone that has commit {RELEASE}")
    return _installed(
        lambda folder: subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    )


def current() -> AbstractContextManager[Path]:
    """Give one that holds today's."""
    return _installed(lambda folder: shutil.copytree(ROOT / "bayesvar", Path(folder, "bayesvar")))


def as_a_user(folder: Path, home: str, *arguments: str) -> tuple[str, float]:
    """Return what Python prints and its seconds, on a folder's package, with caches only under ``home``."""
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_", "BAYESVAR_"))}
    return timed(
        subprocess.check_output,
        [sys.executable, "-W", "ignore", *arguments],
        cwd=folder,
        # Matplotlib's list of fonts is no part of either package's cache.
        env=plain | {"XDG_CACHE_HOME": home, "MPLCONFIGDIR": matplotlib.get_cachedir()},
        text=True,
    )


def run_in(folder: Path, script: str, given: bytes = b"") -> Any:
    """Return the JSON that a script prints in a new process, with an empty cache, on a folder's package."""
    command = [sys.executable, "-W", "ignore", "-c", script]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment, input=given))
