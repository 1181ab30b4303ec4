"""Reading a table from a file."""

import os

import pandas as pd

from bayesvar.data.columns import dated_frame
from bayesvar.errors import DataError


def read_csv(path: str | os.PathLike) -> pd.DataFrame:
    """Read a comma-separated UTF-8 file with a header row and dates in its first column."""
    layout = "It must be UTF-8 CSV, with a header row and the dates in the first column."
    try:
        # Read without a header, because pandas would quietly rename a repeated name.
        cells = pd.read_csv(
            path, header=None, dtype=str, keep_default_na=False, encoding="utf-8-sig"
        )
    except (UnicodeDecodeError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise DataError(f"Cannot read {path}: {str(error).strip()}. {layout}") from None
    if cells.shape[1] < 2:
        raise DataError(f"{path} has only one column. {layout}")
    cells = cells.apply(lambda column: column.str.strip())
    body, dates = cells.iloc[1:, 1:], cells.iloc[1:, 0]
    counted = dates.str.fullmatch(r"\d+").all() and not dates.str.fullmatch(r"\d{4}").all()
    body = body.mask(body.isin(["", ".", "NA", "NaN", "nan", "#N/A"]))
    body = body.replace({"True": "1", "TRUE": "1", "False": "0", "FALSE": "0"})
    index = pd.Index(dates.astype(int) if counted else dates)
    return dated_frame(body.set_axis(cells.iloc[0, 1:], axis=1).set_axis(index))
