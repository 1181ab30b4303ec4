"""Outliers: values that a series' own past and the regressors leave far more surprising than usual.

A weight discounts an outlier's own row, but as a lag it would still have great leverage on the rows after
it. So under Student-t errors those rows are wider, by a factor that depends only on the data before them.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayesvar.data.mixed import PLAIN
from bayesvar.data.periods import ordinals
from bayesvar.data.sample import Sample

FAR = 8.0  # deviations, beyond which a value is an outlier
_LEVER = 4.0  # as a lag, a huge one tells as much of a coefficient as a value this far out would
_SUSPECT = 0.03  # the largest share of a series that can be outliers
_FEWEST = 20  # pairs of values beyond the regressors, to tell what is usual
_FAINT = 1e-6  # the weight that leaves a suspect no say, unless a regressor bears on nothing else

Scenario = tuple[
    NDArray, NDArray
]  # the regressors of some periods after a sample, and their values or NaN


class _Usual(NamedTuple):
    """One series' first-order autoregression, fitted without its outliers."""

    effects: NDArray  # of a constant and the regressors
    slope: float
    deviation: float  # infinite where it cannot be told

    @classmethod
    def of(cls, values: NDArray, terms: NDArray) -> Self:
        """Fit it to consecutive values."""
        rows = np.column_stack([terms[1:], values[:-1], values[1:]])
        rows, size = rows[~np.isnan(rows).any(1)], terms.shape[1] + 1
        if len(rows) < _FEWEST + 2 * (size - 2):
            return cls(np.zeros(size - 1), 0.0, np.inf)
        units, most = np.abs(rows[:, :-1]).max(0).clip(1e-300), max(int(_SUSPECT * len(rows)), 3)
        # At first the largest changes, two for each outlier, are all suspect, lest one mask another.
        errors, deviation = rows[:, -1] - rows[:, -2], 0.0
        for suspects in (2 * most, most, most, most):
            far = np.abs(errors) > max(FAR * deviation, np.sort(np.abs(errors))[-suspects - 1])
            kept = ~(far | np.append(False, far[:-1]))
            weighted = rows * np.where(kept, 1.0, _FAINT)[:, None]
            found = np.linalg.lstsq(weighted[:, :-1] / units, weighted[:, -1])[0] / units
            errors = rows[:, -1] - rows[:, :-1] @ found
            deviation = np.sqrt((errors[kept] ** 2).sum() / max(kept.sum() - size, 1))
        # A series that hardly ever moves has no usual error.
        moves = (
            deviation > 1e-9 * units[-1]
            and np.count_nonzero(rows[:, -1] - rows[:, -2]) > len(rows) / 4
        )
        return cls(found[:-1], found[-1], deviation if moves else np.inf)

    def surprises(self, values: NDArray, terms: NDArray) -> NDArray:
        """Return the errors' sizes in deviations. To come back from an outlier is no surprise."""
        levels = terms @ self.effects

        def given(known: NDArray) -> NDArray:
            filled, variance = known.copy(), np.zeros(len(known))
            for row in 1 + np.flatnonzero(np.isnan(known[1:])):
                filled[row] = levels[row] + self.slope * filled[row - 1]
                variance[row] = 1 + self.slope**2 * variance[row - 1]
            errors = np.abs(values[1:] - levels[1:] - self.slope * filled[:-1])
            return np.append(
                np.nan, errors / self.deviation / np.sqrt(1 + self.slope**2 * variance[:-1])
            )

        with np.errstate(over="ignore", invalid="ignore"):  # an explosive slope, across a long gap
            first = given(values)
            return np.nan_to_num(np.fmin(first, given(np.where(first > FAR, np.nan, values))))


class Outliers:
    """What is usual for each of a sample's observed series, in the periods that are not excluded."""

    def __init__(self, sample: Sample) -> None:
        exogenous = sample.exogenous.to_numpy()[sample.fitted]
        # A period's own dummy hides its outlier, but does not explain it.
        self._explains = (exogenous != np.median(exogenous, axis=0)).sum(0) > 1
        values, terms = (
            np.where(sample.excluded[:, None], np.nan, sample.observed),
            self._terms(sample.exogenous.to_numpy()),
        )
        self._usual = [
            _Usual.of(values[rows, j], terms[rows]) for j, rows in enumerate(_figures(sample))
        ]

    def _terms(self, exogenous: NDArray) -> NDArray:
        return np.column_stack([np.ones(len(exogenous)), exogenous[:, self._explains]])

    def surprises(self, sample: Sample, scenario: Scenario | None = None) -> NDArray:
        """Return ``(T, m)``: those of any sample and scenario, or zero where there is none to tell."""
        values, exogenous = sample.observed.to_numpy(copy=True), sample.exogenous.to_numpy()
        if sample.shadow:  # values that are in no row of the fit have no say in any
            excluded = np.pad(sample.excluded, (0, sample.shadow), constant_values=True)
            values[sliding_window_view(excluded, sample.shadow + 1).all(1)] = np.nan
        if scenario:
            exogenous, values = (
                np.vstack([exogenous, scenario[0]]),
                np.vstack([values, scenario[1][:, : values.shape[1]]]),
            )
        found, terms = np.zeros(values.shape), self._terms(exogenous)
        for j, (usual, rows) in enumerate(zip(self._usual, _figures(sample), strict=True)):
            if len(values[rows]):
                found[rows, j] = usual.surprises(values[rows, j], terms[rows])
        return found


def _figures(sample: Sample) -> list[slice]:
    """Return the rows in which each observed series can have a value."""
    first = int(ordinals(sample.index)[0])
    slow = (sample.slow.get(str(name), PLAIN) for name in sample.observed)
    return [slice((own.phase - first) % own.span, None, own.span) for own in slow]


def widening(surprises: NDArray, lags: int, ahead: int = 0) -> NDArray:
    """Return the factor on the variance of each row, and of some periods after them."""
    worst = np.pad(surprises.max(1, initial=0), (lags, ahead))
    worst = sliding_window_view(worst, lags + 1)[:, :-1].max(1, initial=FAR)
    return (1 + (worst - FAR) / _LEVER) ** 2
