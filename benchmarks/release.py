"""Running one script on today's package and on the first release."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytest

RELEASE, ROOT = "64fe892", Path(__file__).parents[1]


@contextmanager
def released() -> Iterator[Path]:
    """Give a folder that holds the release's package."""
    archive = subprocess.run(["git", "archive", RELEASE, "bayesvar"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone that has commit {RELEASE}")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        yield Path(folder)


def run_in(folder: Path, script: str, given: bytes = b"") -> Any:
    """Return the JSON that a script prints in a new process, with an empty cache, on a folder's package."""
    command = [sys.executable, "-W", "ignore", "-c", script]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment, input=given))
