"""A backtest's tables as NetCDF groups, with their text in the header."""

import numpy as np
import pandas as pd
import xarray as xr


def pack_table(table: pd.DataFrame) -> tuple[dict, xr.Dataset]:
    """Return a table's part of the header, and its group; text is stored as numbered entries."""
    texts, numbers = {}, np.empty(table.shape)
    for place, (name, column) in enumerate(table.items()):
        if not pd.api.types.is_numeric_dtype(column):
            column, entries = pd.factorize(column)
            texts[name] = entries.tolist()
        numbers[:, place] = column
    kinds = {name: dtype.kind for name, dtype in table.dtypes.items()}
    return {"columns": kinds, "texts": texts}, xr.Dataset({"values": (("row", "column"), numbers)})


def unpack_table(header: dict, group: xr.Dataset) -> pd.DataFrame:
    """Undo `pack_table`."""
    table = {}
    for (name, kind), values in zip(
        header["columns"].items(), group["values"].to_numpy().T, strict=True
    ):
        if name in header["texts"]:
            table[name] = [header["texts"][name][int(code)] for code in values]
        else:
            table[name] = values.astype({"b": bool, "i": "int64"}.get(kind, float))
    return pd.DataFrame(table)
