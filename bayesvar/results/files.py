"""Writing files so that a crash never leaves half of one, and text that stays text."""

import os
from pathlib import Path

import pandas as pd

from bayesvar.machine.atomic import write_bytes


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_text(table: pd.DataFrame) -> str:
    """Return a table as CSV, with its index, in which every name and word stays text."""

    def safe(cell: object) -> object:
        return spreadsheet_text(cell) if isinstance(cell, str) else cell

    words = {name: c.map(safe) for name, c in table.items() if not pd.api.types.is_numeric_dtype(c)}
    table = table.copy()
    for name, column in words.items():
        table[name] = column
    return table.rename(index=safe, columns=safe).to_csv(lineterminator="\n")


def write_text(path: str | os.PathLike, text: str) -> Path:
    """Write UTF-8 atomically; a CSV file that is not ASCII gets the mark by which Excel knows it."""
    marked = Path(path).suffix == ".csv" and not text.isascii()
    return write_bytes(path, text.encode("utf-8-sig" if marked else "utf-8"))
