"""How large each period's errors are: Student-t weights, volatility, and outliers among the lags."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesvar.results.draws import pooled

_FORGOTTEN = 5.0  # the log of the factor by which a volatility's start must have faded
_LEAST_MEMORY, _MOST_MEMORY = 16, 200


class Drift(NamedTuple):
    """The autoregressions of ``r`` log variances in ``n`` draws, each ``(n, r)``."""

    mean: NDArray
    persistence: NDArray
    deviation: NDArray

    @classmethod
    def of(cls, posterior: xr.Dataset) -> Self | None:
        """Return a posterior's, if it has any."""
        if "log_variance" not in posterior:
            return None
        own = (pooled(posterior[f"volatility_{name}"].to_numpy()) for name in cls._fields)
        return cls._make(array.reshape(len(array), -1) for array in own)

    @property
    def spread(self) -> NDArray:
        """A log variance's deviation when nothing is known of it."""
        return self.deviation / np.sqrt(1 - self.persistence**2)

    def expected(self, before: NDArray) -> NDArray:
        """Return the mean of the period after one."""
        return self.mean + self.persistence * (before - self.mean)

    def ahead(self, rng: np.random.Generator, last: NDArray | None, count: int) -> NDArray:
        """Draw ``(n, count, r)`` after the ``last``, or from nothing; a longer run extends a shorter."""
        if last is None:
            last = self.mean + self.spread * rng.standard_normal(self.mean.shape)
        paths = rng.standard_normal((count, *self.mean.shape))
        for step in paths:
            step[:] = last = self.expected(last) + self.deviation * step
        return paths.swapaxes(0, 1)

    def memory(self, m: int) -> int:
        """Return after how many rows of ``m`` shocks it no longer matters where the paths began."""
        told = self.deviation * np.sqrt(m / self.mean.shape[1] / 4)
        fading = np.median(np.hypot(1 - self.persistence, told), axis=0).min()
        return int(np.clip(_FORGOTTEN / fading, _LEAST_MEMORY, _MOST_MEMORY))


class Scales(NamedTuple):
    """The law of the errors' sizes, in ``n`` draws."""

    degrees: NDArray | None = None  # (n,), if the errors are Student-t
    drift: Drift | None = None

    @property
    def vary(self) -> bool:
        """Whether the sizes differ from period to period."""
        return self.degrees is not None or self.drift is not None


class Outlook(NamedTuple):
    """What an origin knows of the sizes to come."""

    log_variance: NDArray | None  # (n, r): the origin's, under changing volatility
    widening: NDArray  # of the variance in the next few periods, for outliers among their lags

    def spreads(self, rng: np.random.Generator, drift: Drift | None, horizon: int) -> NDArray:
        """Draw the factors ``(n or 1, horizon, r)`` on the shocks' deviations, but for Student-t's."""
        known = np.sqrt(np.append(self.widening, np.ones(horizon))[None, :horizon, None])
        return (
            known
            if drift is None
            else known * np.exp(drift.ahead(rng, self.log_variance, horizon) / 2)
        )


def tail_scales(
    rng: np.random.Generator, degrees: NDArray | None, shape: tuple[int, int]
) -> NDArray:
    """Return the factors ``(n, periods, 1)`` that make normal errors Student-t with ``degrees (n,)``."""
    if degrees is None:
        return np.ones((*shape, 1))
    return np.sqrt(degrees / rng.chisquare(degrees, shape[::-1])).T[..., None]


def log_variances(posterior: xr.Dataset) -> NDArray:
    """Return a posterior's paths, ``(n, rows after the first lags, r)``."""
    return np.atleast_3d(pooled(posterior["log_variance"].to_numpy()))
