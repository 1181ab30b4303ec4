"""Each series' own centre, scale and persistence, which make default priors free of units.

They are measured net of the exogenous regressors: a seasonal pattern is neither noise nor memory.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.linalg import cholesky_banded, solve_banded

from bayesvar.data.mixed import Slow
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError

_PERSISTENCES = np.append(1 - np.geomspace(1, 1e-3, 60), 1.0)  # tried for a sparse series


class Scaling(NamedTuple):
    """Statistics of the VAR's variables ``(m,)``, latent last, and the exogenous ones ``(q,)``."""

    centre: NDArray
    scale: NDArray  # the residual deviation of the series' own autoregression
    persistence: NDArray  # its first-order autoregressive coefficient, within [0, 1]
    exogenous_centre: NDArray
    exogenous_scale: NDArray
    effects: NDArray  # (1 + q, m): the intercept and exogenous effects beside it, standardised


class _Own(NamedTuple):
    """A series' regression on its own past and on deterministic terms."""

    deviation: float
    persistence: float
    effects: NDArray


def measure(sample: Sample, enters: NDArray, wild: NDArray | None = None) -> Scaling:
    """Measure each series on the periods that are not excluded, but for any ``wild (T, m)`` cells.

    ``enters`` marks the regressors.
    """
    exogenous = sample.exogenous.to_numpy()
    middle, width = exogenous[sample.fitted].mean(0), exogenous[sample.fitted].std(0)
    used = np.append(True, enters & (sample.edition > 1))
    terms = np.column_stack([np.ones(len(exogenous)), np.nan_to_num((exogenous - middle) / width)])
    m = len(sample.names)
    centre, scale, persistence, effects = (
        np.zeros(m),
        np.ones(m),
        np.zeros(m),
        np.zeros((len(used), m)),
    )
    for j, (name, column) in enumerate(sample.observed.items()):
        values = np.where(sample.excluded, np.nan, column)
        if slow := sample.slow.get(str(name)):  # nor on a figure that takes in an excluded period
            values[np.nan_to_num(slow.of(sample.excluded * 1.0)) > 0] = np.nan
            _require_pairs(values, slow, str(name))
        if wild is not None:
            values[wild[:, j]] = np.nan
        centre[j], spread = np.nanmean(values), np.nanstd(values)
        # Regressors that would use up a short series are left out.
        count = len(_pairs(values, slow)) if slow else (~np.isnan(values)).sum()
        own_terms = used if count > used.sum() + 3 else np.arange(len(used)) == 0
        standard = (values - centre[j]) / spread
        if slow:
            own = _through_figures(standard, terms[:, own_terms], slow, bool(sample.lags))
            centre[j] /= slow.weights.sum()
        else:
            own = _regress(standard, terms[:, own_terms], sample)
        if own.deviation < 1e-7:
            beside = " and the exogenous columns" * bool(own_terms[1:].any())
            raise DataError(
                f"Column {name!r} is predicted exactly by its own lags{beside}, as a trend or a "
                "seasonal pattern is. Name it in exogenous= or leave it out."
            )
        scale[j], persistence[j] = spread * own.deviation, own.persistence
        effects[own_terms, j] = own.effects / own.deviation * (sample.edition > 1)
    return Scaling(centre, scale, persistence, middle, width, effects)


def _regress(values: NDArray, terms: NDArray, sample: Sample) -> _Own:
    (seen,) = np.nonzero(~np.isnan(values))
    adjacent = np.diff(seen) == 1
    if (
        sample.edition > 1
        and sample.lags
        and adjacent.mean() < 0.5
        and len(seen) > terms.shape[1] + 3
    ):
        return _across_gaps(values, seen, terms)
    # The regressors of the first periods are not checked, since those periods serve only as lags.
    absent = np.isnan(sample.exogenous.to_numpy()).any(axis=1) & (terms.shape[1] > 1)
    terms = np.where(absent[:, None], np.nan, terms)
    persistence = float(np.clip(_autoregression(values, terms, 1)[0], 0, 1))
    rows = np.column_stack([terms[1:], values[1:] - bool(sample.lags) * persistence * values[:-1]])
    rows = rows[~np.isnan(rows).any(axis=1)]
    effects = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    return _Own(_autoregression(values, terms, sample.lags)[1], persistence, effects)


def _autoregression(values: NDArray, terms: NDArray, lags: int) -> tuple[float, float]:
    """Return the sum of the slopes and the residual deviation, with fewer lags if gaps demand."""
    rows, size = np.hstack([terms[lags:], sliding_window_view(values, lags + 1)]), terms.shape[1]
    rows = rows[~np.isnan(rows).any(axis=1)]
    if lags and len(rows) < 2 * lags + 1 + size:
        return _autoregression(values, terms, lags - 1)
    coefficients = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    residuals = rows[:, -1] - rows[:, :-1] @ coefficients
    return coefficients[size:].sum(), np.sqrt(
        residuals @ residuals / max(len(rows) - lags - size, 1)
    )


def _across_gaps(values: NDArray, seen: NDArray, terms: NDArray) -> _Own:
    """Fit one lag by maximum likelihood to a series that is seldom ``seen`` twice running.

    Across a gap, the deterministic terms and the shocks' variance pile up at the persistence's rate.
    """
    before, after, gaps = seen[:-1], seen[1:], np.diff(seen)

    def piled(array: NDArray, rate: float) -> NDArray:
        total = scipy.signal.lfilter([1], [1, -rate], array, axis=0)
        return total[after] - rate ** gaps[:, None] * total[before]

    def fit(rate: float) -> tuple[float, _Own]:
        spread = np.sqrt(piled(np.ones((len(values), 1)), rate**2))
        change = (values[after] - rate**gaps * values[before]) / spread[:, 0]
        regressors = piled(terms, rate) / spread
        effects = np.linalg.lstsq(regressors, change)[0]
        squares = ((change - regressors @ effects) ** 2).sum()
        deviation = np.sqrt(squares / (len(change) - terms.shape[1] - 1))
        return np.log(spread * max(deviation, 1e-300)).sum(), _Own(deviation, rate, effects)

    return min(map(fit, _PERSISTENCES), key=lambda pair: pair[0])[1]


def _pairs(figures: NDArray, slow: Slow) -> NDArray:
    """Return the rows of the figures that follow another."""
    rows = slow.rows_of(figures)
    return rows[1:][np.diff(rows) == slow.span]


def _require_pairs(figures: NDArray, slow: Slow, name: str) -> None:
    if len(_pairs(figures, slow)) < 3:
        raise DataError(
            f"{name!r} has too few figures in a row, outside the excluded periods, to tell its scale. "
            "Use a longer sample, or leave it out."
        )


def _through_figures(figures: NDArray, terms: NDArray, slow: Slow, has_lags: bool) -> _Own:
    """Fit one lag to a slow series' hidden path, by maximum likelihood on its figures.

    What a figure adds to the one before, carried on at the path's rate, is a moving sum of shocks.
    """
    rows, span = _pairs(figures, slow), slow.span

    def fit(rate: float) -> tuple[float, _Own]:
        taps = np.convolve(slow.weights, rate ** np.arange(span))
        change = figures[rows] - rate**span * figures[rows - span]
        overlap = np.append(np.correlate(taps, taps, "full")[len(taps) - 1 :], 0.0)
        apart = (np.append(rows[k:] - rows[: len(rows) - k], np.zeros(k, int)) for k in range(3))
        root = cholesky_banded([overlap[np.minimum(a, len(taps))] for a in apart], lower=True)
        both = solve_banded(
            (2, 0), root, np.column_stack([scipy.signal.lfilter(taps, 1, terms, 0)[rows], change])
        )
        # Seasonal dummies add up to a constant over a span, so some effects cannot be told apart.
        effects, _, rank, _ = np.linalg.lstsq(both[:, :-1], both[:, -1], 1e-6)
        deviation = (
            np.linalg.norm(both[:, -1] - both[:, :-1] @ effects) / (len(rows) - rank - 1) ** 0.5
        )
        return np.log(root[0] * max(deviation, 1e-300)).sum(), _Own(deviation, rate, effects)

    return min(map(fit, _PERSISTENCES if has_lags else [0.0]), key=lambda pair: pair[0])[1]
