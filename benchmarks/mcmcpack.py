"""Running R's MCMCpack as a baseline, a chain a core."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.measure import CHAINS

_SCRIPT = """
suppressMessages(library(MCMCpack))
data <- read.csv("data.csv")
chain <- function(seed) {{ {body} }}
seeds <- {seed} * {chains} + 1:{chains}
seconds <- system.time(runs <- parallel::mclapply(seeds, chain, mc.cores = parallel::detectCores()))
write.csv(do.call(rbind, runs), "draws.csv", row.names = FALSE)
cat("\\n", seconds[["elapsed"]])
"""


def run(body: str, data: pd.DataFrame, seed: int) -> tuple[np.ndarray, float]:
    """Return ``(chain, draw, quantity)`` from R code of ``data`` and ``seed``, and its seconds."""
    check = ["Rscript", "-e", "library(MCMCpack)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip("needs R with MCMCpack (Debian's r-cran-mcmcpack)")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "run.R").write_text(_SCRIPT.format(body=body, seed=seed, chains=CHAINS))
        printed = subprocess.check_output(["Rscript", "run.R"], cwd=folder, text=True)
        draws = pd.read_csv(Path(folder, "draws.csv")).to_numpy()
    return draws.reshape(CHAINS, -1, draws.shape[1]), float(printed.split()[-1])
