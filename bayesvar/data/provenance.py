"""Words on how each column of a table was made, which travel with it in its ``attrs``.

pandas hands those on whatever is done to the numbers. So a short digest of each value is kept with
the words, which count only while every value that the column still has is as it was.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.cautions import CAUTIONS, cautions_of

MADE = "made"  # among a table's attrs, and a fit's results


def _digests(column: pd.Series) -> NDArray:
    """Return a number below 2**32 for each row, which depends on its date and its value."""
    return pd.util.hash_pandas_object(column + 0.0).to_numpy().astype("<u4")


def described(table: pd.DataFrame, words: Mapping[str, str]) -> pd.DataFrame:
    """Attach words to some of a table's columns, and return it."""
    table.attrs[MADE] = json.dumps(  # text, as pandas copies attrs at every step
        {
            name: [words[name], _digests(table[name].dropna()).tobytes().hex()]
            for name in table
            if name in words
        }
    )
    return table


def descriptions(table: object) -> dict[str, str]:
    """Return the words that still hold, by column."""
    if not isinstance(table, pd.DataFrame | pd.Series) or MADE not in table.attrs:
        return {}
    entries, found = json.loads(table.attrs[MADE]), {}
    for name, column in pd.DataFrame(table).items():
        if name in entries and column.dtype.kind == "f" and column.count():
            words, digests = entries[name]
            if np.isin(
                _digests(column.dropna()), np.frombuffer(bytes.fromhex(digests), "<u4")
            ).all():
                found[str(name)] = words
    return found


def origin_of(table: object) -> dict[str, Any]:
    """Return what a result keeps of how its data were made."""
    return {MADE: descriptions(table), CAUTIONS: cautions_of(table)}
