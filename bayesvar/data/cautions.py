"""What was assumed or lost in reading and preparing data, and matters enough for every result to say."""

from typing import NamedTuple

import pandas as pd

CAUTIONS = "cautions"  # among a table's attrs, and a fit's results
LOST = " loses its episode"  # in those that are warnings too


class Assumed(str):
    """A note on a file that is also a caution."""

    __slots__ = ()


class Caution(NamedTuple):
    """One that holds only if any of some columns, and a period, are kept."""

    text: str
    columns: tuple[str, ...]
    period: pd.Period | None = None

    @property
    def loud(self) -> bool:
        """Whether it is a warning too."""
        return LOST in self.text


def cautions_of(table: object) -> list[str]:
    """Return those of a prepared table."""
    return list(getattr(table, "attrs", {}).get(CAUTIONS, []))
