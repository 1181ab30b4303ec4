"""How far ``draws="auto"`` goes on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bayesvar.results.diagnostics import shortfall
from bayesvar.samplers.settings import USUAL

MOST_DRAWS = 16_000  # a chain
_MARGIN, _GROWTH = 1.3, (1.5, 4.0)  # on the draws that seem needed; the least and most at one go
_APART = 1.1  # an R-hat beyond which chains are not on the same ground


class Look(NamedTuple):
    """The worst of the checks, at some length of the chains."""

    draws: int
    rhat: float
    ess: float


def next_step(looks: Sequence[Look], room: int) -> tuple[int, str]:
    """Return how many more to draw in chains that have fallen short so far; or none, and why.

    The memory has ``room`` for so many a chain.
    """
    last, most = looks[-1], min(MOST_DRAWS, room)
    # R-hat's excess falls in proportion to the length, unless chains are stuck apart. One look is noisy.
    # A short run's says little, and may be the nested one.
    earlier = [look for look in looks if USUAL <= look.draws <= last.draws / 4]
    if earlier and last.rhat > _APART and last.rhat - 1 > 0.75 * (earlier[-1].rhat - 1):
        return 0, (
            f"More draws are unlikely to help: the chains agree little better at {last.draws:,} each "
            f"than at {earlier[-1].draws:,}. Try a longer tune, or a simpler model."
        )
    if last.draws >= most:
        limit = "its cap" if most == MOST_DRAWS else "the most that the memory holds"
        return 0, (
            f"draws='auto' stopped at {last.draws:,} a chain, {limit}. Fit again with a larger thin, "
            "or use a simpler model."
        )
    growth = min(max(_MARGIN * shortfall(last.rhat, last.ess), _GROWTH[0]), _GROWTH[1])
    step = 500 if last.draws >= 500 else 10
    return min(step * math.ceil(last.draws * growth / step), most) - last.draws, ""
