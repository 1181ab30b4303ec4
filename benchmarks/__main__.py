"""Run the benchmarks: ``python -m benchmarks [--seeds N] [name ...]``."""

import argparse
import os
import platform
import sys
import traceback
import warnings
from importlib import import_module

import jax
import pytest

CASES = (
    "waiting",
    "qualvar",
    "markov",
    "bvar",
    "probit",
    "backtest",
    "gpu",
    "monthly",
    "nowcast",
    "volatility",
    "changepoint",
    "breaks",
    "he",
    "threshold",
    "responses",
    "scaling",
)


def main() -> None:
    """Print a Markdown table of the chosen benchmarks."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=CASES, help=f"any of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=3, help="ratios are medians over these")
    options = parser.parse_args()
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}\n")
    print(
        "| Case | Measure | bayesvar | Baseline | Ratio | Compile s | Peak MB |\n"
        + "|---" * 7
        + "|"
    )
    warnings.simplefilter("ignore")
    failed = []
    for name in options.names:
        try:
            for row in import_module(f"benchmarks.{name}").rows(range(options.seeds)):
                print(f"| {' | '.join(row)} |", flush=True)
        except pytest.skip.Exception as reason:
            print(f"| {name} | skipped: {reason} | | | | | |")
        except Exception:  # the run is long, so the other groups go on
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
