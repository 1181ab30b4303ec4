"""A sample as a standardised regression, and the way back to the user's names and units.

Inside, the latent variable comes first and a row is ``[1, exogenous, lag 1, ..., lag p, current]``.
Outside, it comes last and the regressors are ``[1, lag 1, ..., lag p, exogenous]``.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.data.scaling import measure

_DIMS = {
    "intercept": ("equation",),
    "coefficients": ("lag", "equation", "variable"),
    "exogenous_coefficients": ("equation", "exogenous"),
}


def lagged(values: Any, lags: int) -> list[Any]:
    """Return the slices of ``values`` at lags 1 to ``lags``, then the current values."""
    return [values[lags - lag : len(values) - lag] for lag in (*range(1, lags + 1), 0)]


def padded(array: NDArray, spare: int, fill: float = 0, axis: int = 0) -> NDArray:
    """Return an array with ``spare`` more entries at the end of an axis."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, spare
    return np.pad(array, widths, constant_values=fill)


class Design:
    """The standardised regression of a sample.

    ``regressors`` are the exogenous columns that enter its equations; by default, all. Any ``wild``
    cells of the observed variables have no say in their scales.
    """

    def __init__(
        self, sample: Sample, regressors: Sequence[str] | None = None, wild: NDArray | None = None
    ) -> None:
        self.sample = sample
        self.enters = np.array(
            [regressors is None or n in regressors for n in sample.exogenous], bool
        )
        self.scaling = measure(sample, self.enters, wild)
        self.m, self.p, self.q = len(sample.names), sample.lags, sample.exogenous.shape[1]
        self.k = 1 + self.q + self.p * self.m
        self.latent = int(sample.indicator is not None)  # how many variables are latent
        self.order = np.roll(np.arange(self.m), self.latent)  # inside position -> outside position
        # The way back. Without a latent variable it is a slice, which copies nothing.
        self._back = np.argsort(self.order) if self.latent else slice(None)

    @cached_property
    def values(self) -> NDArray:
        """The standardised variables ``(T, m)``, NaN where latent or missing."""
        latent = np.full((len(self.sample.index), self.latent), np.nan)
        outside = np.column_stack([self.sample.direct.to_numpy(), latent])
        return ((outside - self.scaling.centre) / self.scaling.scale)[:, self.order]

    @cached_property
    def deterministic(self) -> NDArray:
        """The constant and the standardised exogenous regressors, ``(T - p, 1 + q)``."""
        centred = self.sample.exogenous.to_numpy()[self.p :] - self.scaling.exogenous_centre
        standard = np.nan_to_num(centred / self.scaling.exogenous_scale)  # NaN only if excluded
        return np.column_stack([np.ones(len(standard)), standard])

    @property
    def rows(self) -> NDArray:
        """The regression's rows, ``(T - p, k + m)``."""
        return np.hstack([self.deterministic, *lagged(self.values, self.p)])

    @property
    def weights(self) -> NDArray:
        """Each row's weight in the likelihood, ``(T - p,)``."""
        return self.sample.fitted[self.p :].astype(float)

    @cached_property
    def carried(self) -> NDArray:
        """The intercept and exogenous effects that each lag carries with it, ``(k, k)``.

        A lag of a seasonal series is itself seasonal, so any change in its slope must be offset in the
        dummies' coefficients. Default priors are of the net effects, ``(I + this) @ coefficients``, so
        that they do not hold the slopes too.
        """
        carried, first_lag = np.zeros((self.k, self.k)), 1 + self.q
        if self.sample.edition == 1 or not self.enters.any():
            return carried
        rows = self.rows[self.weights > 0]
        terms = rows[:, :first_lag] * np.append(True, self.enters)
        for place in range(first_lag, self.k):
            seen = ~np.isnan(rows[:, place])
            if seen.sum() > first_lag:
                carried[:first_lag, place] = np.linalg.lstsq(terms[seen], rows[seen, place], 1e-4)[
                    0
                ]
        return carried

    @cached_property
    def regressor_order(self) -> NDArray:
        """For each inside regressor, its outside position."""
        lagged = 1 + (self.m * np.arange(self.p)[:, None] + self.order).ravel()
        return np.concatenate([[0], np.arange(self.k - self.q, self.k), lagged])

    @cached_property
    def transform(self) -> NDArray:
        """The matrix by which a row in the data's units is multiplied to standardise it."""

        def along_row(constant: float, exogenous: NDArray, variables: NDArray) -> NDArray:
            return np.concatenate(
                [[constant], exogenous, np.tile(variables[self.order], self.p + 1)]
            )

        scale = along_row(1.0, self.scaling.exogenous_scale, self.scaling.scale)
        matrix = np.diag(1 / scale)
        matrix[0] -= along_row(0.0, self.scaling.exogenous_centre, self.scaling.centre) / scale
        return matrix

    @property
    def scale(self) -> NDArray:
        """The variables' scales, in inside order."""
        return self.scaling.scale[self.order]

    @property
    def log_jacobian(self) -> float:
        """What turns a log density of the standardised observed cells into one of the data."""
        cells = self.sample.observed[self.sample.fitted].count().to_numpy()
        return -float(cells @ np.log(self.scaling.scale[: len(cells)]))

    def coefficient_map(self) -> tuple[NDArray, NDArray]:
        """Return ``(L, C)``: coefficients in the data's units are ``L @ standard * scale + C``."""
        constant = np.zeros((self.k, self.m))
        constant[0] = self.scaling.centre[self.order]
        return self.transform[: self.k, : self.k], constant

    def standardise_coefficients(self, outside: NDArray) -> NDArray:
        """Convert coefficients ``(k, m)`` as a user writes them."""
        linear, constant = self.coefficient_map()
        inside = outside[np.ix_(self.regressor_order, self.order)]
        return np.linalg.solve(linear, inside - constant) / self.scale

    def standardise_covariance(self, outside: NDArray) -> NDArray:
        """Convert a covariance ``(m, m)`` as a user writes it."""
        return outside[np.ix_(self.order, self.order)] / np.outer(self.scale, self.scale)

    def label(
        self, coefficients: NDArray, covariance: NDArray, dims: tuple[str, ...], reuse: bool = False
    ) -> xr.Dataset:
        """Name standardised ``coefficients (*dims, k, m)`` and ``covariance``, in the data's units.

        To ``reuse`` the first overwrites it, which is much quicker than new memory.
        """
        linear, constant = self.coefficient_map()
        # Only the intercept's row of that map has more than its diagonal.
        intercept, factors = linear[0] @ coefficients, np.outer(np.diag(linear), self.scale)
        converted = np.multiply(coefficients, factors, out=coefficients if reuse else None)
        converted[..., 0, :] = intercept * self.scale + constant[0]
        covariance = self._covariance(covariance)
        return self.name(converted, dims, covariance=((*dims, "equation", "variable"), covariance))

    def name(self, coefficients: NDArray, dims: tuple[str, ...], **more: tuple) -> xr.Dataset:
        """Split ``coefficients (*dims, k, m)`` into named arrays, in the user's order; add ``more``."""
        arrays = {
            name: ((*dims, *_DIMS[name]), own) for name, own in self.split(coefficients).items()
        }
        coords: dict[str, Any] = dict.fromkeys(["equation", "variable"], self.sample.names)
        if self.p:
            coords["lag"] = np.arange(1, self.p + 1)
        if self.q:
            coords["exogenous"] = list(self.sample.exogenous.columns)
        return xr.Dataset(arrays | more, coords)

    def split(self, coefficients: Any) -> dict[str, Any]:
        """Return the arrays of `name`, in NumPy or in JAX."""
        matrix = coefficients[..., self._back].mT
        arrays = {"intercept": matrix[..., 0]}
        if self.p:
            slopes = matrix[..., 1 + self.q :].reshape(*matrix.shape[:-1], self.p, self.m)
            arrays["coefficients"] = slopes[..., self._back].swapaxes(-2, -3)
        if self.q:
            arrays["exogenous_coefficients"] = matrix[..., 1 : 1 + self.q]
        return arrays

    def unlabelled(self, coefficients: Any, covariance: Any) -> dict[str, Any]:
        """Return the arrays of `label`, in NumPy or in JAX."""
        linear, constant = self.coefficient_map()
        converted = linear @ coefficients * self.scale + constant
        return self.split(converted) | {"covariance": self._covariance(covariance)}

    def _covariance(self, standard: Any) -> Any:
        return (standard * np.outer(self.scale, self.scale))[..., self._back, :][..., self._back]
