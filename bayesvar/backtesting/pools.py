"""Linear pools: mixtures of several models' predictive distributions."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from bayesvar.backtesting.rows import LEVELS, QUANTILES, SCORED, VALUE

WEIGHTS = ("equal", "log_score", "optimal")
_ITERATIONS = 200


def _weights(scores: NDArray, rule: str) -> NDArray:
    """Weigh the models by their past log ``scores (forecasts, models)``."""
    if rule == "log_score":
        return softmax(scores.sum(0))
    weights = np.full(scores.shape[1], 1 / scores.shape[1])
    if rule == "optimal" and len(scores):
        # The mixture that would have scored best (Geweke and Amisano 2011), found by EM.
        densities = softmax(scores, axis=1)
        for _ in range(_ITERATIONS):
            weights = weights * (densities / (densities @ weights)[:, None]).mean(0)
    return weights


def _distribution(quantiles: NDArray, weights: NDArray) -> tuple[float, NDArray]:
    """Return by how much a mixture's CRPS is below its members' mean, and its quantiles."""
    points = np.sort(quantiles.ravel())
    each = np.array([np.searchsorted(own, points, "right") for own in quantiles]) / len(LEVELS)
    mixed = weights @ each
    gain = weights @ (each - mixed)[:, :-1] ** 2 @ np.diff(points)
    return float(gain), points[np.searchsorted(mixed, LEVELS)]


def pool_rows(rows: pd.DataFrame, name: str, rule: str) -> pd.DataFrame:
    """Pool, at each origin, the models that forecast a variable there."""
    pooled = []
    for (variable, kind, h), group in rows.groupby(["variable", "kind", "horizon"], sort=False):
        scores = group.pivot(index="origin", columns="model", values="first_score")
        published = scores.index + group.groupby("origin")["wait"].max()
        for origin, members in group.groupby("origin"):
            past = scores.loc[published <= origin, members["model"]].dropna()
            weights = _weights(past.to_numpy(), rule)
            own = dict(zip(SCORED, members[SCORED].to_numpy().T, strict=True))
            line = {key: weights @ own[key] for key in ("mean", "crps", "pit")}
            line |= {key: logsumexp(own[key], b=weights) for key in ("log_score", "first_score")}
            line |= {"actual": own["actual"][0], "wait": own["wait"][0]}
            if kind == VALUE:
                gain, quantiles = _distribution(members[QUANTILES].to_numpy(), weights)
                line |= {
                    "crps": line["crps"] - gain,
                    **dict(zip(QUANTILES, quantiles, strict=True)),
                }
            else:
                line["crps"] = (line["mean"] - line["actual"]) ** 2
            where = {"origin": origin, "horizon": h, "variable": variable, "kind": kind}
            pooled.append({"model": name} | where | line)
    return pd.DataFrame(pooled, columns=rows.columns).sort_values("origin", kind="stable")
