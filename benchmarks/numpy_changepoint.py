"""The baseline for He's model: the paper's Gibbs and Metropolis steps, in NumPy.

The number of regimes is the cap, so the last never ends and the paper's posterior is ours.
"""

import math

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import betaln
from threadpoolctl import threadpool_limits


def _inverse_wishart(rng: np.random.Generator, scale: np.ndarray, degrees: float) -> np.ndarray:
    m = len(scale)
    noise = np.tril(rng.standard_normal((m, m)), -1)
    noise[np.diag_indices(m)] = np.sqrt(rng.chisquare(degrees - np.arange(m)))
    root = solve_triangular(noise, np.linalg.cholesky(scale).T, lower=True, check_finite=False)
    return root.T @ root


def _log_inverse_wishart(values: np.ndarray, scale: np.ndarray, degrees: float) -> float:
    """Add up the log densities of ``values (n, m, m)``."""
    n, m, _ = values.shape
    gammas = sum(math.lgamma((degrees - j) / 2) for j in range(m))
    total = n * (degrees * (np.linalg.slogdet(scale)[1] - m * math.log(2)) / 2 - gammas)
    total -= (degrees + m + 1) * np.linalg.slogdet(values)[1].sum() / 2
    return total - (np.linalg.inv(values) * scale).sum() / 2


def _normal(rng: np.random.Generator, precision: np.ndarray, slope: np.ndarray) -> np.ndarray:
    factor = np.linalg.cholesky(precision)
    shifted = slope + factor @ rng.standard_normal(len(slope))
    return cho_solve((factor, True), shifted, check_finite=False)


def _edges(rng: np.random.Generator, logs: np.ndarray, stay: list[float]) -> list[int]:
    """Filter three regimes forward and sample backward, on plain floats, which is quickest."""
    (p, q), (a, b, c), filtered = stay, (1.0, 0.0, 0.0), [(1.0, 0.0, 0.0)]
    for x, y, z in np.exp(logs - logs.max(1, keepdims=True))[1:].tolist():
        a, b, c = a * p * x, (a * (1 - p) + b * q) * y, (b * (1 - q) + c) * z
        total = a + b + c
        a, b, c = a / total, b / total, c / total
        filtered.append((a, b, c))
    edges, regime, stay = [len(logs)], 2, [p, q, 1.0]
    for t, uniform in zip(
        range(len(logs) - 2, -1, -1), rng.random(len(logs)).tolist(), strict=False
    ):
        moved = filtered[t][regime - 1] * (1 - stay[regime - 1])
        if uniform * (moved + filtered[t][regime] * stay[regime]) < moved:
            edges, regime = [t + 1, *edges], regime - 1
            if not regime:
                break
    return [0, *edges]


def chain(problem: dict, tune: int, draws: int, seed: tuple) -> dict[str, np.ndarray]:
    """Run one chain from the right break dates, tuning each random walk to accept about 30%."""
    rng, rows, prior, edges = (
        np.random.default_rng(seed),
        *map(problem.get, ("rows", "prior", "edges")),
    )
    m, d = len(prior.covariance_scale), len(prior.mean)
    regressors, responses = rows[:, :-m], rows[:, -m:]
    top = np.linalg.inv(prior.mean_root @ prior.mean_root.T)
    spread_scale = prior.spread_root @ prior.spread_root.T
    mean, spread, scale = prior.mean, np.eye(d), np.eye(m)
    covariances, coefficients = np.tile(np.eye(m), (3, 1, 1)), np.zeros((3, d))
    gammas, widths, kept = prior.gamma_shapes * prior.gamma_scales, np.zeros(4), []

    def of_scale(value: np.ndarray) -> float:
        own = _log_inverse_wishart(value[None], prior.covariance_scale, prior.covariance_degrees)
        return own + _log_inverse_wishart(covariances, value, gammas[0] + m)

    def of_gamma(j: int, values: np.ndarray) -> float:
        own = prior.gamma_shapes[j] * math.log(values[j]) - values[j] / prior.gamma_scales[j]
        if j == 0:
            return own + _log_inverse_wishart(covariances, scale, values[0] + m)
        return (
            own
            + values[1] * np.log(stay).sum()
            + values[2] * np.log1p(-stay).sum()
            - 2 * betaln(*values[1:])
        )

    with threadpool_limits(1):
        for sweep in range(tune + draws):
            between, logs = np.linalg.inv(spread), np.empty((len(rows), 3))
            for r in range(3):
                own = slice(edges[r], edges[r + 1])
                x, y, precision = regressors[own], responses[own], np.linalg.inv(covariances[r])
                slope = (x.T @ y @ precision).ravel() + between @ mean
                coefficients[r] = _normal(rng, np.kron(x.T @ x, precision) + between, slope)
                errors = responses - regressors @ coefficients[r].reshape(-1, m)
                squares = scale + errors[own].T @ errors[own]
                covariances[r] = _inverse_wishart(rng, squares, gammas[0] + m + len(x))
                root = np.linalg.cholesky(np.linalg.inv(covariances[r]))
                logs[:, r] = np.log(np.diag(root)).sum() - ((errors @ root) ** 2).sum(1) / 2
            stay = rng.beta(gammas[1] + np.diff(edges)[:2] - 1, gammas[2] + 1)
            edges = _edges(rng, logs, stay.tolist())
            mean = _normal(rng, top + 3 * between, top @ prior.mean + between @ coefficients.sum(0))
            squares = spread_scale + (coefficients - mean).T @ (coefficients - mean)
            spread = _inverse_wishart(rng, squares, d + prior.spread_excess + 3)

            accepted, size = np.zeros(4), 30 * math.exp(-widths[3])
            new = _inverse_wishart(rng, size * scale, size + m + 1)
            ratio = of_scale(new) + _log_inverse_wishart(scale[None], size * new, size + m + 1)
            ratio -= of_scale(scale) + _log_inverse_wishart(new[None], size * scale, size + m + 1)
            if ratio > -rng.exponential():
                scale, accepted[3] = new, 1
            # Walks on the logs, which mix at least as well as the paper's gammas.
            for j in range(3):
                new = gammas * np.exp(np.eye(3)[j] * math.exp(widths[j]) * rng.standard_normal())
                if of_gamma(j, new) - of_gamma(j, gammas) > -rng.exponential():
                    gammas, accepted[j] = new, 1
            if sweep < tune:
                widths += (accepted - 0.3) / (sweep + 5) ** 0.6
            else:
                kept.append(
                    (edges[1:3], coefficients.copy(), covariances.copy(), mean, scale, gammas)
                )
    names = ["edges", "coefficients", "covariances", "mean", "scale", "gammas"]
    return dict(zip(names, map(np.array, zip(*kept, strict=True)), strict=True))
