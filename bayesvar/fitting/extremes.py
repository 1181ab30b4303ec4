"""Noticing outliers that a fit with normal errors takes at face value."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayesvar.data.outliers import FAR, Outliers
from bayesvar.data.sample import Sample
from bayesvar.errors import listing

_TELLING = 0.3  # the share of a series' squared errors at which its outliers set its variance


def _dummied(sample: Sample) -> NDArray:
    """Mark the periods that the exogenous columns fit exactly, as a dummy of their own does."""
    terms = np.column_stack([np.ones(len(sample.index)), sample.exogenous])[sample.fitted]
    dummied, terms = np.zeros(len(sample.index), bool), terms / np.abs(terms).max(0).clip(1e-300)
    dummied[sample.fitted] = (terms * np.linalg.pinv(terms).T).sum(1) > 0.999
    return dummied


def outlier_warnings(sample: Sample, has_student: bool) -> list[Warning]:
    """Warn of outliers in the fitted rows, or else among their lags."""
    surprises = Outliers(sample).surprises(sample)
    counted = sample.fitted & ~_dummied(sample)
    is_lag = (
        sliding_window_view(np.pad(counted, (0, sample.lags)), sample.lags + 1)[:, 1:].sum(1) > 0
    )
    usual = (surprises**2 * (surprises <= FAR))[counted].sum(0)

    def telling(rows: NDArray) -> NDArray:
        far = surprises * (surprises > FAR) * rows[:, None]
        return far * ((far**2).sum(0) * (1 - _TELLING) > _TELLING * usual)

    def described(far: NDArray) -> str:
        row, column = np.unravel_index(far.argmax(), far.shape)
        return (
            f"{listing(sample.index[far.any(1)])} ({sample.observed.columns[column]!r} is "
            f"{far[row, column]:.0f} of its usual deviations out in {sample.index[row]})"
        )

    robust = "errors='student' with volatility='common'"
    if (far := telling(counted)).any():
        way = (
            f"Use {robust}, or else" if has_student else f"Use a BVAR or QualVAR with {robust}, or"
        )
        words = (
            f"Normal errors cannot account for the outliers in {described(far)}, so those distort the "
            f"coefficients and the bands. {way} exclude those periods, with exclude_lags=True."
        )
    elif (far := telling(is_lag)).any():
        words = (
            f"The outliers in {described(far)} are not fitted, but still serve as lags, and so distort the "
            f"coefficients. Exclude them with exclude_lags=True{f', or use {robust}' * has_student}."
        )
    else:
        return []
    return [UserWarning(words)]
