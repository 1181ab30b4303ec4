"""From a covariance to the impact of each structural shock."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesvar.errors import ModelError, listing, one_of, whole_number
from bayesvar.results.laws import propagate

_SYNONYMS = {"generalized": "generalised", "cholesky": "recursive"}
MAX_ROTATIONS = 500  # tried for each posterior draw


Signs = Mapping[str, Mapping[str, Any]]


class Scheme(NamedTuple):
    """How a user asked for shocks to be identified."""

    identification: str = "recursive"
    ordering: Sequence[str] | None = None
    signs: Signs | None = None
    sign_horizon: int = 0
    seed: int | None = None
    period: Any = None  # whose volatility the shocks have


class Shocks(NamedTuple):
    """Shocks of one standard deviation."""

    impact: NDArray  # (n, regime, variable, shock)
    names: list[str]
    own: NDArray  # (shock,): the variable that each is measured in
    kept: NDArray  # (n,): the posterior draw of each row
    orthogonal: bool = True
    acceptance_rate: float | None = None


def from_covariance(
    root: NDArray, names: list[str], identification: str, ordering: Sequence[str] | None
) -> Shocks:
    """Identify recursively, or as Pesaran and Shin (1998) do."""
    covariance, own, kept = root @ root.mT, np.arange(len(names)), np.arange(len(root))
    spelling = _SYNONYMS.get(str(identification).lower(), identification)
    if one_of("identification", spelling, ["recursive", "generalised"]) == "generalised":
        if ordering is not None:
            raise ModelError("Generalised responses do not depend on an ordering. Leave it out.")
        return Shocks(
            covariance / np.linalg.norm(root, axis=-1)[..., None, :],
            names,
            own,
            kept,
            orthogonal=False,
        )
    given = (
        names if ordering is None else [ordering] if isinstance(ordering, str) else list(ordering)
    )
    order = np.array(
        [names.index(one_of("variable in ordering", name, names)) for name in given], int
    )
    if sorted(order) != list(own):
        absent = [repr(name) for name in names if name not in given]
        fault = f"omits {listing(absent)}" if absent else "repeats a variable"
        raise ModelError(f"ordering {fault}. It must name each of {listing(names, limit=20)} once.")
    back = np.argsort(order)
    return Shocks(
        np.linalg.cholesky(covariance[..., order[:, None], order])[..., back[:, None], back],
        names,
        own,
        kept,
    )


def _restrictions(signs: Any, names: list[str]) -> NDArray:
    """Return ``(variable, shock)`` of 1, -1 and 0."""
    example = "such as {'policy': {'rate': 1, 'inflation': -1}}"
    if not isinstance(signs, Mapping) or not 0 < len(signs) <= len(names):
        raise ModelError(
            f"signs must map 1 to {len(names)} shocks to their restrictions, {example}."
        )
    matrix = np.zeros((len(names), len(signs)))
    for j, (shock, restrictions) in enumerate(signs.items()):
        if not isinstance(restrictions, Mapping) or not restrictions:
            raise ModelError(f"signs[{shock!r}] must map variables to 1 or -1, {example}.")
        for name, sign in restrictions.items():
            if sign not in (1, -1, "+", "-"):
                raise ModelError(
                    f"The sign of {name!r} in signs[{shock!r}] must be 1 or -1, not {sign!r}."
                )
            matrix[names.index(one_of("variable in signs", name, names)), j] = (
                1 if sign in (1, "+") else -1
            )
    return matrix


def from_signs(
    rng: np.random.Generator,
    slopes: NDArray,
    root: NDArray,
    names: list[str],
    signs: Any,
    horizon: int,
) -> Shocks:
    """Give each draw the first uniform rotation that meets the signs; drop those that find none."""
    wanted = _restrictions(signs, names)
    (n, m), count = root.shape[:2], wanted.shape[1]
    responses = propagate(slopes, root, whole_number("sign_horizon", horizon, 0))
    rotations, waiting, tried = np.empty((n, m, m)), np.arange(n), 0
    for _ in range(MAX_ROTATIONS):
        basis, triangle = np.linalg.qr(rng.standard_normal((len(waiting), m, m)))
        basis *= np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]
        agreement = responses[waiting] @ basis[:, None, :, :count] * wanted
        same, opposite = (((side * agreement > 0) | (wanted == 0)).all((1, 2)) for side in (1, -1))
        basis[..., :count] *= np.where(same, 1, -1)[
            :, None
        ]  # a shock and its negative are equally likely
        met, tried = (same | opposite).all(1), tried + len(waiting)
        rotations[waiting[met]], waiting = basis[met], waiting[~met]
        if not len(waiting):
            break
    kept = np.setdiff1d(np.arange(n), waiting)
    if not len(kept):
        raise ModelError(
            f"No draw meets the sign restrictions: the acceptance rate was 0 in {tried:,} rotations. "
            "Drop a restriction, or shorten sign_horizon."
        )
    labels = [*map(str, signs), *(f"other {j + 1}" for j in range(m - count))]
    own = np.array([names.index(next(iter(each))) for each in signs.values()] + [-1] * (m - count))
    return Shocks(
        (root[kept] @ rotations[kept])[:, None], labels, own, kept, True, len(kept) / tried
    )
