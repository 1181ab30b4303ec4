"""Empty rows after a sample, so that samples of about one length share a compiled kernel.

Their number depends on nothing but that length, so neither do the draws.
"""

_LEAST = 2  # rows, whose cells can stand in for missing ones


def spare_rows(periods: int, coarse: bool = False) -> int:
    """Fill up to a multiple of 16 rows, or of 32 beyond 256, and so on.

    ``coarse`` sizes are 64, 96, 128, 192, 256, ...: they suit a backtest, which meets every length.
    """
    needed = periods + _LEAST
    power = 1 << max(needed - 1, 63).bit_length()
    step = (power if power == 64 else power // 4) if coarse else max(power // 16, 16)
    return rounded(needed, step) - periods


def rounded(count: int, step: int) -> int:
    """Return the first multiple of ``step`` that is at least ``count``."""
    return count + -count % step
