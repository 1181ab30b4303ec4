"""Shocks that are known only by the signs of their effects."""

import warnings

import numpy as np
from numpy.typing import NDArray

from bayesvar.errors import ModelError
from bayesvar.results.laws import propagate
from bayesvar.structural.identification import Shocks
from bayesvar.structural.restrictions import Restrictions

MAX_ROTATIONS = 500  # tried for each posterior draw


def from_signs(
    rng: np.random.Generator, slopes: NDArray, root: NDArray, wanted: Restrictions
) -> Shocks:
    """Give each draw the first uniform rotation that meets the signs; drop those that find none."""
    (n, m), responses = root.shape[:2], propagate(slopes, root, wanted.sign_horizon)
    rotations, waiting, tried = np.empty((n, m, m)), np.arange(n), 0
    for _ in range(MAX_ROTATIONS):
        basis = orthonormal(rng.standard_normal((len(waiting), m, m)))
        met, tried = turn_to_meet(basis, responses[waiting], wanted), tried + len(waiting)
        rotations[waiting[met]], waiting = basis[met], waiting[~met]
        if not len(waiting):
            break
    kept = np.setdiff1d(np.arange(n), waiting)
    shocks = rotated(root, kept, rotations[kept], wanted, len(kept), tried)
    if len(waiting):
        warnings.warn(
            f"{len(waiting):,} of {n:,} draws met the signs in none of {MAX_ROTATIONS} rotations, "
            f"and are left out. The acceptance rate was {shocks.acceptance_rate:.2g}.",
            stacklevel=6,
        )
    return shocks


def orthonormal(columns: NDArray) -> NDArray:
    """Make each of some columns orthogonal to those before it, and of length one."""
    basis, triangle = np.linalg.qr(columns)
    return basis * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]


def turn_to_meet(basis: NDArray, responses: NDArray, wanted: Restrictions) -> NDArray:
    """Mark the rotations that meet the signs, after negating any shock that has all the opposite ones."""
    count = len(wanted.names)
    agreement = responses[:, : wanted.sign_horizon + 1] @ basis[:, None, :, :count] * wanted.signs
    same, opposite = (
        ((side * agreement > 0) | (wanted.signs == 0)).all((1, 2)) for side in (1, -1)
    )
    basis[..., :count] *= np.where(same, 1, -1)[
        :, None
    ]  # a shock and its negative are equally likely
    return (same | opposite).all(1)


def rotated(
    root: NDArray, kept: NDArray, rotations: NDArray, wanted: Restrictions, met: int, tried: int
) -> Shocks:
    """Return the shocks of the ``kept`` draws, or refuse if there are none."""
    if not met:
        raise ModelError(
            f"No draw meets the sign restrictions: the acceptance rate was 0 in {tried:,} rotations. "
            "Drop a restriction, or shorten sign_horizon."
        )
    others = root.shape[1] - len(wanted.names)
    names = [*wanted.names, *(f"other {j + 1}" for j in range(others))]
    impact, own = root[kept] @ rotations, np.array(wanted.own + [-1] * others)
    for j in np.flatnonzero(~wanted.signs.any(0)):
        impact[..., j] *= np.where(impact[:, [own[j]], j] < 0, -1, 1)
    if wanted.zeros and others == 1:  # which the others may well determine, but for its sign
        moved = np.argmax(np.abs(impact[..., -1]) > 1e-9 * np.linalg.norm(impact, axis=2), axis=1)
        impact[..., -1] *= np.sign(impact[np.arange(len(impact)), moved, -1:])
    return Shocks(impact[:, None], names, own, kept, True, met / tried)
