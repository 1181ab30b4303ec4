"""Words on how each column of a table was made, which travel with it in its ``attrs``.

pandas hands those on whatever is done to the numbers. So some values are kept with the words, which
count only while the column still has them.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesvar.data.cautions import CAUTIONS, cautions_of

MADE = "made"  # among a table's attrs, and a fit's results
_PROBES = 12


def described(table: pd.DataFrame, words: Mapping[str, str]) -> pd.DataFrame:
    """Attach words to some of a table's columns, and return it."""
    entries = {}
    for name in words.keys() & set(table):
        values = table[name].dropna()
        values = values.iloc[:: -max(len(values) // _PROBES, 1)]
        entries[name] = [
            words[name],
            dict(zip(map(str, values.index), values.tolist(), strict=True)),
        ]
    table.attrs[MADE] = json.dumps(
        entries, sort_keys=True
    )  # text, as pandas copies attrs at every step
    return table


def descriptions(table: object) -> dict[str, str]:
    """Return the words that still hold, by column."""
    if not isinstance(table, pd.DataFrame | pd.Series) or MADE not in table.attrs:
        return {}
    entries, found = json.loads(table.attrs[MADE]), {}
    rows = {str(period): row for row, period in enumerate(table.index)}
    for name, column in pd.DataFrame(table).items():
        if name in entries and column.dtype.kind == "f":
            words, probes = entries[name]
            pairs = np.array(
                [(column.iloc[rows[at]], value) for at, value in probes.items() if at in rows]
            ).reshape(-1, 2)
            if len(pairs := pairs[~np.isnan(pairs[:, 0])]) and np.array_equal(*pairs.T):
                found[str(name)] = words
    return found


def origin_of(table: object) -> dict[str, Any]:
    """Return what a result keeps of how its data were made."""
    return {MADE: descriptions(table), CAUTIONS: cautions_of(table)}
