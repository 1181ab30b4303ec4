"""Reading one file or several into a dated table."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesvar.data import limits
from bayesvar.data.aggregation import at_frequency, frequency_code, moved_to_last_rows
from bayesvar.data.periods import FREQUENCIES, ordinals
from bayesvar.data.preparation import prepare
from bayesvar.data.reading import fred
from bayesvar.data.reading.cells import read_grids
from bayesvar.data.reading.layout import NoTableError, find_layout, text_of
from bayesvar.data.reading.series import Reading, to_table
from bayesvar.errors import DataError, listing, one_of, switch, texts

File = str | os.PathLike


def read_table(
    paths: File | Sequence[File],
    *,
    frequency: str | None = None,
    mixed: bool = False,
    aggregate: str | Mapping[str, str] | None = None,
    rename: Mapping[str, str] | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    missing: Any = (),
    encoding: str | None = None,
    **steps: Any,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet or Stata files, as their publishers serve them, joined on dates.

    Parameters
    ----------
    paths
        One file or several. ``"fred:GS10"`` stands for FRED's download of that series.
    frequency
        ``"Y"``, ``"Q"``, ``"M"``, ``"W"`` or ``"D"``. It chooses among a file's several, and finer
        series are aggregated to it.
    mixed
        Keep slower series, quarterly among months or annual among months or quarters, with each figure in
        the last row of its span. The frequency is by default the files' fastest, but at most monthly.
    aggregate, rename, **steps
        As for `prepare`: also ``select``, ``start``, ``end``, ``spread``, ``log_growth``,
        ``difference``, ``transform`` and ``annualise``.
    sheet
        Which, of a workbook with several tables.
    day_first
        Whether 01/02/2020 is in February, where the other dates do not settle it.
    decimal
        ``"."`` or ``","``, where the numbers do not settle it.
    missing
        Marks for no value besides the usual ones, such as ``-999``.
    encoding
        That of a text file which is neither UTF-8 nor UTF-16.

    Returns
    -------
    pandas.DataFrame
        Numbers on a ``PeriodIndex``. ``attrs["notes"]`` says what was skipped or inferred.

    Raises
    ------
    DataError
        If a file cannot be read, or could be read in two ways; the message names the place.
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not isinstance(files, Sequence) or not files:
        raise DataError(f"read_table takes a file's path or a list of them, not {paths!r}.")
    marks = texts(missing)
    reading = Reading(
        frequency_code(frequency),
        None if day_first is None else switch("day_first", day_first),
        None if decimal is None else one_of("decimal", decimal, ".,"),
        (
            *marks,
            *(text_of(float(m)) for m in marks if m.lstrip("-").replace(".", "", 1).isdecimal()),
        ),
    )
    tables = []
    for file in files:
        try:
            with fred.on_disk(file) as path:
                tables.append((str(file), _read(path, sheet, encoding, reading)))
        except DataError as error:
            raise DataError(f"Cannot read {file}. {error}") from None
    joined = _join(tables, reading.frequency, aggregate, rename, switch("mixed", mixed))
    return prepare(joined, rename=rename, **steps)


def _read(path: Path, sheet: str | None, encoding: str | None, reading: Reading) -> pd.DataFrame:
    found, refusal = [], NoTableError("It is empty.")
    for grid in read_grids(path, sheet, encoding):
        try:
            found.append((grid, find_layout(grid.rows)))
        except NoTableError as error:
            refusal = error if grid.rows else refusal
    if not found:
        raise refusal
    if len(found) > 1:
        names = listing((repr(grid.sheet) for grid, _ in found), limit=12)
        raise DataError(f"It has tables on the sheets {names}. Choose one with sheet= (--sheet).")
    ((grid, layout),) = found
    table = _filled(to_table(layout, grid.separator, path.stem, reading), layout.notes)
    table.attrs = {
        "notes": [f"{path.name}: {note}" for note in layout.notes],
        "codes": layout.codes,
    }
    return table


def _filled(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Give absent periods empty rows; but not days, since weekends are absent by design."""
    index = table.index
    if not isinstance(index, pd.PeriodIndex) or index.freqstr == "D":
        return table
    count = ordinals(index)[-1] - ordinals(index)[0] + 1
    limits.within(
        "From its first date to its last, it", count, limits.ROWS, "periods", "Check both."
    )
    whole = pd.period_range(index[0], index[-1])
    if count > len(index):
        notes.append(f"no row for {listing(whole.difference(index))}")
    return table.reindex(whole)


def _join(
    tables: list[tuple[str, pd.DataFrame]],
    frequency: str | None,
    aggregate: Any,
    rename: Any,
    mixed: bool,
) -> pd.DataFrame:
    kinds = {getattr(table.index, "freqstr", "numbered"): file for file, table in tables}
    if mixed and frequency is None and len(kinds) > 1:
        frequency = "M" if {kind[0] for kind in kinds} & set("DWM") else "Q"
    if len(kinds) > 1 and (frequency is None or "numbered" in kinds):
        lowest = next(code for code in reversed(FREQUENCIES) if code in [kind[0] for kind in kinds])
        which = ", ".join(f"{file} is {FREQUENCIES.get(k[0], k)}" for k, file in kinds.items())
        raise DataError(
            f"The files' dates differ in kind: {which}. Bring them to one with frequency={lowest!r} "
            f"(--frequency {lowest}), or keep the slower beside the faster with mixed=True (--mixed)."
        )
    homes: dict[str, str] = {}
    for file, table in tables:
        for name in table:
            if name in homes:
                raise DataError(
                    f"{name!r} is in both {homes[name]} and {file}. Rename it in one file."
                )
            homes[name] = file
    parts = at_frequency([table for _, table in tables], frequency, aggregate, rename, mixed)
    joined = _filled(pd.concat(parts, axis=1).sort_index(), [])
    joined.attrs = {
        "notes": [note for part in parts for note in part.attrs["notes"]],
        "codes": {name: code for part in parts for name, code in part.attrs["codes"].items()},
        "aggregated": {
            n: how for part in parts for n, how in part.attrs.get("aggregated", {}).items()
        },
    }
    if mixed:
        joined = moved_to_last_rows(joined)
    return _filled(joined, [])
