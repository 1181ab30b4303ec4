"""Refusing, before any work, a result that cannot fit in memory."""

import math
import os

from bayesvar.errors import ModelError


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return 16e9


def require_room(what: str, shape: tuple[int, ...], remedy: str, copies: int = 2) -> None:
    """Raise if an array of floats, with the ``copies`` that making it takes, exceeds the memory."""
    size = 8 * math.prod(shape)
    if copies * size > _memory():
        raise ModelError(
            f"{what} would take {size / 1e9:,.1f} GB (shape {shape}), too much for this machine's "
            f"{_memory() / 1e9:.0f} GB. {remedy}"
        )
