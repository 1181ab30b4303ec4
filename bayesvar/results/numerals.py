"""Numbers as text, in the one style of the terminal, notebooks and reports."""

import math

import numpy as np
import pandas as pd

_FIGURES, _PLACES, _MOST_PLACES = 3, 3, 9


def _places(size: float, figures: int) -> int:
    """Return the decimals that show so many figures of a number."""
    return figures - 1 - math.floor(math.log10(size)) if size else 0


def number(value: float, places: int | None = None) -> str:
    """Write a number to three figures or more; given a column's ``places``, to two or more."""
    if not math.isfinite(value):
        return str(value)
    size = abs(value)
    own = max(
        _usual(size) if places is None else places, _places(size, _FIGURES - (places is not None))
    )
    return f"{value:.2e}" if own > _MOST_PLACES else f"{value + 0.0:,.{own}f}"


def _usual(size: float) -> int:
    return _PLACES if size < 100 else 1 if size < 1000 else 0


def _column(values: pd.Series, absent: str) -> pd.Series:
    if values.dtype.kind != "f":
        return values.map(
            lambda v: absent if pd.isna(v) else number(v) if isinstance(v, float) else v
        )
    sizes = values.abs()[np.isfinite(values) & (values != 0)]
    typical = float(sizes.median()) if len(sizes) else 1.0
    places = _usual(typical) if typical >= 0.01 else _places(typical, _FIGURES)
    values = values.mask(values.abs() < 1e-13 * typical, 0.0)  # which is only rounding
    return values.map(lambda value: absent if math.isnan(value) else number(value, places))


def written(table: pd.DataFrame, absent: str = "") -> pd.DataFrame:
    """Return a table whose decimals are text, to the same places within a column as far as that serves."""
    columns = [_column(column, absent) for _, column in table.items()]
    return pd.concat(columns, axis=1).set_axis(table.columns, axis=1) if columns else table
