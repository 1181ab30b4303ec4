"""A user's signs and zeros, checked and as arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesvar.errors import ModelError, one_of, whole_number
from bayesvar.structural.identification import Scheme

LONG_RUN = -1  # among horizons


class Zero(NamedTuple):
    """A response that is held at zero."""

    shock: int
    variable: int
    horizon: int


class Restrictions(NamedTuple):
    """Those on the first shocks."""

    names: list[str]
    signs: NDArray  # (variable, shock) of 1, -1 and 0
    sign_horizon: int
    zeros: list[Zero]
    own: list[int]  # the variable that each shock is measured in

    @property
    def horizon(self) -> int:
        """The last that is restricted, short of the long run."""
        return max([self.sign_horizon, *(zero.horizon for zero in self.zeros)])

    @property
    def has_long_run(self) -> bool:
        """Whether any of the zeros is on the sum of all responses."""
        return any(zero.horizon == LONG_RUN for zero in self.zeros)

    @property
    def order(self) -> list[int]:
        """The shocks, those with most zeros first."""
        return sorted(range(len(self.names)), key=lambda j: -len(self.zeros_of(j)))

    def zeros_of(self, shock: int) -> list[Zero]:
        """Return one shock's."""
        return [zero for zero in self.zeros if zero.shock == shock]


def restrictions_of(scheme: Scheme, variables: list[str]) -> Restrictions:
    """Return those of a scheme that has signs or zeros."""
    m = len(variables)
    signs = _by_shock("signs", scheme.signs, m, "{'policy': {'rate': 1, 'inflation': -1}}")
    zeros = _by_shock("zeros", scheme.zeros, m, "{'policy': ['output']}")
    if len(names := list(signs | zeros)) > m:
        raise ModelError(
            f"signs and zeros name {len(names)} shocks between them, but there are only {m}."
        )
    matrix, held, own = np.zeros((m, len(names))), list[Zero](), []
    through = whole_number("sign_horizon", scheme.sign_horizon, 0)
    for j, shock in enumerate(names):
        mine = _zeros(shock, j, zeros[shock], variables) if shock in zeros else []
        # Without a sign, a shock is made to raise the first variable that it may move at once.
        moved = [name for i, name in enumerate(variables) if Zero(j, i, 0) not in mine] or variables
        given = _signs(shock, signs[shock], variables) if shock in signs else {}
        matrix[list(given), j] = list(given.values())
        for zero in (z for z in mine if z.variable in given and 0 <= z.horizon <= through):
            raise ModelError(
                f"{shock!r} has both a sign and a zero on {variables[zero.variable]!r} at horizon "
                f"{zero.horizon}. Drop one."
            )
        held += mine
        own.append(next(iter(given), variables.index(moved[0])))
    found = Restrictions(names, matrix, through, held, own)
    for place, j in enumerate(found.order, 1):
        if (count := len(found.zeros_of(j))) > m - place:
            raise ModelError(
                f"Too many zeros: {names[j]!r} has {count}, and can have {m - place}. With {m} "
                f"variables, the shock with most can have {m - 1}, the next one fewer, and "
                "so on. Drop some."
            )
    return found


def _by_shock(option: str, given: Any, m: int, example: str) -> dict[str, Any]:
    if given is not None and not (isinstance(given, Mapping) and 0 < len(given) <= m):
        raise ModelError(
            f"{option} must map 1 to {m} shocks to their restrictions, such as {example}."
        )
    return {str(shock): own for shock, own in (given or {}).items()}


def _signs(shock: str, given: Any, variables: list[str]) -> dict[int, int]:
    if not isinstance(given, Mapping) or not given:
        raise ModelError(f"signs[{shock!r}] must map variables to 1 or -1, such as {{'rate': 1}}.")
    for name, sign in given.items():
        if sign not in (1, -1, "+", "-"):
            raise ModelError(
                f"The sign of {name!r} in signs[{shock!r}] must be 1 or -1, not {sign!r}. For no "
                "response, use zeros=."
            )
    return {
        variables.index(one_of("variable in signs", name, variables)): 1 if sign in (1, "+") else -1
        for name, sign in given.items()
    }


def _zeros(shock: str, place: int, given: Any, variables: list[str]) -> list[Zero]:
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, Mapping | list | tuple) or not given:
        raise ModelError(
            f"zeros[{shock!r}] must list the variables that do not move on impact, or map them to "
            "horizons or 'long_run'."
        )
    found = [
        Zero(
            place,
            variables.index(one_of("variable in zeros", name, variables)),
            LONG_RUN
            if horizon == "long_run"
            else whole_number("A horizon in zeros, unless it is 'long_run',", horizon, 0),
        )
        for name, own in (given if isinstance(given, Mapping) else dict.fromkeys(given, 0)).items()
        for horizon in np.ravel(np.array(own, object)).tolist() or [None]
    ]
    return list(dict.fromkeys(found))
