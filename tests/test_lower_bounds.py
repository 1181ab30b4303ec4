"""The oldest versions that the package says it works with."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TESTS = [
    "fitting/test_contract.py",
    "cli",
    "data",
    "priors/test_hyperpriors.py",
    "reporting",
    "results",
]


@pytest.mark.slow
@pytest.mark.skipif(
    sys.version_info >= (3, 12), reason="the oldest versions are for the oldest Python"
)
def test_the_declared_lower_bounds_work(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = [needed.replace(">=", "==") for needed in project["dependencies"]]
    subprocess.run([sys.executable, "-m", "venv", tmp_path], check=True)
    python = tmp_path / ("Scripts" if os.name == "nt" else "bin") / "python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", f"{ROOT}[test]", *pins], check=True)
    tests = [ROOT / "tests" / name for name in TESTS]
    subprocess.run(
        [python, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *tests], check=True
    )
