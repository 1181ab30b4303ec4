"""Outliers: values that a series' own last one leaves far more surprising than usual.

A weight discounts an outlier's own row, but as a lag it would still have great leverage on the rows after
it. So under Student-t errors those rows are wider, by a factor that depends only on the data before them.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayesvar.data.mixed import PLAIN
from bayesvar.data.sample import Sample

FAR = 8.0  # deviations, beyond which a value is an outlier
_LEVER = 4.0  # as a lag, a huge one tells as much of a coefficient as a value this far out would
_SUSPECT = 0.03  # the largest share of a series that can be outliers
_FEWEST = 20  # pairs of values, to tell what is usual


class Outliers(NamedTuple):
    """Each observed series' first-order autoregression, fitted without its outliers; all ``(m,)``."""

    intercept: NDArray
    slope: NDArray
    deviation: NDArray  # infinite where it cannot be told
    span: NDArray  # the rows from one value to the next

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Measure the periods that are not excluded."""
        spans = [sample.slow.get(str(name), PLAIN).span for name in sample.observed]
        values = np.where(sample.excluded[:, None], np.nan, sample.observed)
        found = [_usual(own[span:], own[:-span]) for own, span in zip(values.T, spans, strict=True)]
        intercept, slope, deviation = np.reshape(found, (-1, 3)).T
        return cls(intercept, slope, deviation, np.array(spans, int))

    def surprises(self, values: NDArray) -> NDArray:
        """Return the errors of ``values (T, m)`` in deviations; zero where there is none to tell."""
        rows = np.arange(len(values))[:, None] - self.span
        before = np.where(rows >= 0, values[np.maximum(rows, 0), np.arange(len(self.span))], np.nan)
        return np.nan_to_num((values - self.intercept - self.slope * before) / self.deviation)

    def widening(self, values: NDArray, lags: int, ahead: int = 0) -> NDArray:
        """Return the factor on the variance of each row of ``values``, and of some periods after them."""
        worst = np.pad(np.abs(self.surprises(values)).max(1, initial=0), (lags, ahead))
        worst = sliding_window_view(worst, lags + 1)[:, :-1].max(1, initial=FAR)
        return (1 + (worst - FAR) / _LEVER) ** 2


def _usual(now: NDArray, before: NDArray) -> tuple[float, float, float]:
    """Regress values on those before, leaving out each pair that holds an outlier."""
    seen = ~np.isnan(now + before)
    now, before = now[seen], before[seen]
    if len(now) < _FEWEST:
        return 0.0, 0.0, np.inf
    most = max(int(_SUSPECT * len(now)), 3)
    # At first the largest changes, two for each outlier, are all suspect, so that none can mask another.
    errors, deviation, intercept, slope = now - before, 0.0, 0.0, 0.0
    for suspects in (2 * most, most, most, most):
        far = np.abs(errors) > max(FAR * deviation, np.sort(np.abs(errors))[-suspects - 1])
        kept = ~(far | np.append(False, far[:-1]))
        middle, spread = before[kept].mean(), before[kept].var()
        slope = ((before[kept] - middle) * now[kept]).mean() / spread if spread else 0.0
        intercept = now[kept].mean() - slope * middle
        errors = now - intercept - slope * before
        deviation = errors[kept].std()
    # A series that hardly ever moves has no usual error.
    return intercept, slope, deviation if deviation > 1e-3 * errors.std() else np.inf
