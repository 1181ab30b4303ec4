"""Zeros together with signs, by the importance sampler of Arias, Rubio-Ramírez and Waggoner (2018).

Each shock in turn is drawn uniformly among those that meet its zeros. The target is the posterior of the
structural coefficients, restricted to the surface on which the zeros hold. The paper differentiates
numerically for the ratio of the two densities. By the coarea formula it is also the volume spanned by the
zeros' gradients in those coefficients, over that of their gradients in each shock's own direction.
"""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from bayesvar.errors import ModelError
from bayesvar.results.laws import net_of_lags, propagate
from bayesvar.structural.identification import Shocks
from bayesvar.structural.restrictions import LONG_RUN, Restrictions
from bayesvar.structural.signs import MAX_ROTATIONS, orthonormal, rotated, turn_to_meet

_MOST_KEPT = 20  # rotations for each posterior draw
_ENOUGH = 400  # effective draws, below which quantiles are rough


class Candidates(NamedTuple):
    """Rotations that meet the restrictions."""

    draws: NDArray
    rotations: NDArray
    log_weights: NDArray


def from_zeros(
    rng: np.random.Generator, slopes: NDArray, root: NDArray, wanted: Restrictions
) -> Shocks:
    """Weigh rotations of all the draws, until they are worth as many again, and resample them."""
    n, m = root.shape[:2]
    # The paper's weights depend on the data's units; these are its weights for residuals of unit variance.
    scale = np.sqrt((root**2).sum(2).mean(0))[:, None]
    unit_slopes = slopes / scale * np.tile(scale.T, slopes.shape[2] // m)
    responses = all_responses(unit_slopes, root / scale, wanted)
    batches, logs = list[Candidates](), np.zeros(0)
    while (
        len(batches) < MAX_ROTATIONS and len(logs) < _MOST_KEPT * n and _effective(logs) < 0.999 * n
    ):
        batches.append(candidates(rng, responses, slopes.shape[2] // m, wanted))
        logs = np.append(logs, batches[-1].log_weights)
    found, size = (
        Candidates._make(map(np.concatenate, zip(*batches, strict=True))),
        n * bool(len(logs)),
    )
    order = np.argsort(found.draws, kind="stable")
    cumulative = np.cumsum(softmax(logs[order])) if size else logs
    chosen = order[np.searchsorted(cumulative[:-1], (rng.random() + np.arange(size)) / n)]
    shocks = rotated(
        root, found.draws[chosen], found.rotations[chosen], wanted, len(logs), n * len(batches)
    )
    if _effective(logs) < min(_ENOUGH, n / 2):
        warnings.warn(
            f"The rotations that meet the restrictions are worth only {_effective(logs):.0f} "
            "independent draws, so the bands are rough. Fit more draws, or drop a restriction.",
            stacklevel=6,
        )
    return shocks


def _effective(log_weights: NDArray) -> float:
    return 1 / float((softmax(log_weights) ** 2).sum()) if len(log_weights) else 0.0


def all_responses(slopes: NDArray, root: NDArray, wanted: Restrictions) -> NDArray:
    """Return the recursive shocks' ``(n, horizon, m, m)``, with any long run last."""
    responses = propagate(slopes, root, wanted.horizon)
    if not wanted.has_long_run:
        return responses
    return np.hstack([responses, np.linalg.solve(net_of_lags(slopes), root)[:, None]])


def candidates(
    rng: np.random.Generator, responses: NDArray, lags: int, wanted: Restrictions
) -> Candidates:
    """Try one rotation for each draw of `all_responses`."""
    n, _, m, _ = responses.shape
    columns, narrowing = rng.standard_normal((n, m, m)), np.zeros(n)
    for place, shock in enumerate(wanted.order):
        rows = [responses[:, zero.horizon, zero.variable] for zero in wanted.zeros_of(shock)]
        before = [columns[..., j] for j in wanted.order[:place]]
        basis, triangle = np.linalg.qr(np.stack([*before, *rows, columns[..., shock]], axis=-1))
        lengths = np.diagonal(triangle, axis1=1, axis2=2)
        if (np.abs(lengths[:, place:-1]) < 1e-12).any():
            raise ModelError(
                f"A zero of {wanted.names[shock]!r} follows from the other restrictions, or from "
                "the lags. Drop it."
            )
        columns[..., shock] = basis[..., -1] * np.sign(lengths[:, -1:])
        narrowing += np.log(np.abs(lengths[:, place:-1])).sum(1)
    rotations = orthonormal(columns)
    (met,) = np.nonzero(turn_to_meet(rotations, responses, wanted))
    volume = _log_volume(responses[met] @ rotations[met, None], lags, wanted)
    return Candidates(met, rotations[met], volume - narrowing[met])


def _log_volume(responses: NDArray, lags: int, wanted: Restrictions) -> NDArray:
    """Return that of the zeros' gradients in the structural coefficients of lags 0 and up."""
    n, _, m, _ = responses.shape
    gram = np.zeros((n, len(wanted.zeros), len(wanted.zeros)))
    for lag in range(lags + 1):
        gradients = np.zeros((n, len(wanted.zeros), m, m))
        for place, (shock, variable, horizon) in enumerate(wanted.zeros):
            span = (
                responses[:, LONG_RUN:]
                if horizon == LONG_RUN
                else responses[:, : max(horizon - lag + 1, 0)]
            )
            gradients[:, place] = span[:, :, variable].mT @ span[:, ::-1, :, shock]
        gram += np.einsum("naij,nbij->nab", gradients, gradients)
    return np.linalg.slogdet(gram)[1] / 2
