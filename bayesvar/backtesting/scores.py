"""Summaries of one model's forecasts of one variable at one horizon."""

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray
from scipy.special import xlogy

from bayesvar.backtesting.rows import VALUE


def summarise(rows: pd.DataFrame, threshold: float, level: float) -> dict[str, float]:
    """Score rows that have an outcome, and beside it a benchmark's ``other_mean`` and ``other_score``."""
    errors, paired = rows["mean"] - rows["actual"], rows["other_mean"].notna()
    theirs = ((rows["other_mean"] - rows["actual"]) ** 2).sum()
    relative = (errors[paired] ** 2).sum() / theirs if theirs else np.nan
    shared = {
        "count": len(rows),
        "log_score": rows["log_score"].sum(),
        "log_bayes_factor": (rows["log_score"] - rows["other_score"]).sum(min_count=1),
        "crps": rows["crps"].mean(),
        "mae": errors.abs().mean(),
    }
    if rows["kind"].iloc[0] == VALUE:
        covered = (rows["pit"] - 0.5).abs() <= level / 2
        return shared | {
            "msfe": (errors**2).mean(),
            "relative_msfe": relative,
            "coverage": covered.mean(),
        }
    chance, happened = rows["mean"].to_numpy(), rows["actual"].to_numpy() == 1
    return shared | {
        "qps": 2 * (errors**2).mean(),
        "relative_qps": relative,
        "lps": -rows["log_score"].mean(),
        "hit_rate": ((chance > threshold) == happened).mean(),
        **_discrimination(chance, happened, threshold, rows["log_score"].mean()),
    }


def _discrimination(
    chance: NDArray, happened: NDArray, threshold: float, mean_score: float
) -> dict[str, float]:
    """Return the scores that need both outcomes to have occurred."""
    yes, no, share = happened.sum(), (~happened).sum(), happened.mean()
    if not (yes and no):
        return dict.fromkeys(["kuipers", "auc", "pseudo_r2"], np.nan)
    constant = xlogy(share, share) + xlogy(1 - share, 1 - share)
    return {
        "kuipers": (chance[happened] > threshold).mean() - (chance[~happened] > threshold).mean(),
        "auc": (scipy.stats.rankdata(chance)[happened].sum() - yes * (yes + 1) / 2) / (yes * no),
        "pseudo_r2": 1 - (mean_score / constant) ** (-2 * constant),  # Estrella (1998)
    }
