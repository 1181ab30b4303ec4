"""The baseline for the Qual VAR: one-site Gibbs in NumPy, with an exact draw of the parameters."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import ndtr, ndtri
from threadpoolctl import threadpool_limits


def chain(problem: dict, tune: int, draws: int, thin: int, seed: tuple) -> dict[str, np.ndarray]:
    """Run one chain on complete standardised data, with the latent variable in column 0."""
    rng = np.random.default_rng(seed)
    values, signs, p = problem["values"].copy(), problem["signs"].tolist(), problem["lags"]
    periods, m = values.shape
    k = 1 + m * p
    values[:, 0] = signs * rng.uniform(0.5, 2, periods)
    degrees = problem["degrees"] + periods - p - m + 1 + np.arange(m)
    rows = np.ones((periods - p, k + m))
    kept = []
    with threadpool_limits(1):
        for sweep in range(tune + draws * thin):
            for place, lag in enumerate([*range(1, p + 1), 0]):
                rows[:, 1 + place * m : 1 + (place + 1) * m] = values[p - lag : periods - lag]
            factor = cholesky(problem["prior"] + rows.T @ rows, check_finite=False)
            noise = np.triu(rng.standard_normal((k + m, m)), 1 - k)
            noise[k + np.arange(m), np.arange(m)] = np.sqrt(rng.chisquare(degrees))
            noise[k, 0] = factor[k, k]
            equations = solve_triangular(factor, noise, check_finite=False)

            # A site moves the shocks of its own row and the next p; keep those up to date.
            effect = np.concatenate([equations[k], equations[1:k:m].ravel()])
            shocks, latent = (rows @ equations).ravel(), values[:, 0].tolist()
            full = float(effect @ effect)
            for t, uniform in enumerate(rng.random(periods).tolist()):
                window = shocks[max(t - p, 0) * m : (t + 1) * m]
                own, precision, slope = effect, full, 0.0
                if t < p:
                    own = effect[(p - t) * m :]
                    precision = float(own @ own) + problem["anchor"]
                    slope = problem["anchor"] * latent[t]
                elif t >= periods - p:
                    own = effect[: len(window)]
                    precision = float(own @ own)
                mean, sd = latent[t] - (float(own @ window) + slope) / precision, precision**-0.5
                new = mean - signs[t] * sd * float(ndtri(uniform * ndtr(signs[t] * mean / sd)))
                window += (new - latent[t]) * own
                latent[t] = new
            values[:, 0] = latent
            if sweep >= tune and (sweep - tune) % thin == 0:
                kept.append((equations, latent))
    return dict(zip(["equations", "latent"], map(np.array, zip(*kept, strict=True)), strict=True))
