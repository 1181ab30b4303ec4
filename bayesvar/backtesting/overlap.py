"""How far the errors of successive forecasts overlap, from what any saved backtest holds."""

import numpy as np
import pandas as pd

from bayesvar.backtesting.record import Record
from bayesvar.fitting.model import needs_of


def overlap(record: Record, models: list[str], variable: str, horizon: int) -> int:
    """Return how many later origins pass before all of ``models`` have seen a forecast's outcome.

    Even the best forecasts' errors are correlated over that many lags.
    """
    behind = max(_behind(record, name) for name in models)
    return horizon - 1 + max(_delay(record, variable), behind)


def _delay(record: Record, variable: str) -> int:
    """Return how many periods after its own an outcome is published."""
    rows: pd.DataFrame = record.rows.loc[record.rows["variable"] == variable, ["wait", "horizon"]]
    delays = (rows["wait"] - rows["horizon"]).to_numpy(float)
    delays = delays[np.isfinite(delays)]
    # Widely spaced vintages make it vary. The longest counts, short of a freak.
    seen = int(np.quantile(delays, 0.95, method="higher")) if len(delays) else 0
    return max(seen, record.options["publication_lags"].get(variable, 0))


def _behind(record: Record, name: str) -> int:
    """Return by how many periods a model that cannot take a ragged end stands behind the origin."""
    if pool := record.options.get("pools", {}).get(name):
        return max(_behind(record, member) for member in pool["models"])
    if name not in record.models:
        return 0
    model = record.models[name]
    needs = needs_of(model)
    if needs.takes_gaps and name not in record.options["ml"]:
        return 0
    indicators = {needs_of(other).indicator for other in record.models.values()}
    columns = set(record.data) - indicators if model.variables is None else set(model.variables)
    return max((_delay(record, column) for column in columns - {needs.indicator}), default=0)
