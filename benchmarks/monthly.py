"""The monthly Qual VAR against one-site Gibbs sampling."""

from collections.abc import Iterator, Sequence

from benchmarks import measure, numpy_qualvar, qualvar
from benchmarks.measure import Row
from tests import real_data


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's line."""
    data = real_data.us_monthly()
    # In a much shorter run the baseline has too few effective draws to judge its own error.
    pairs = qualvar.race(data, 6, seeds, numpy_qualvar.chain, (0, 20, 1), (3000, 2000, 7))[0]
    row = measure.ratio_row(
        "Qual VAR, monthly, 6 lags", "ESS/s against NumPy one-site Gibbs", pairs
    )
    yield measure.with_cold(row, qualvar.fit, data, 6)
