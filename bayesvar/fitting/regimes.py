"""The history of any model whose draws each put each period in a regime."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesvar.fitting.gaps import pointwise
from bayesvar.protocols import History, Posterior
from bayesvar.results import laws
from bayesvar.results.draws import REPLICATE_STREAM, pooled, taken
from bayesvar.results.laws import Law, regime_laws


class RegimeHistory(History):
    """It judges and replicates each period under the regime that ``regimes()`` gives it."""

    def __init__(
        self, posterior: Posterior, regimes: Callable[[], NDArray], knows_dates: bool
    ) -> None:
        self.knows_dates = knows_dates
        self.contents, self._posterior, self._regimes = posterior.contents, posterior, regimes

    @cached_property
    def law(self) -> Law:
        """Each draw's regimes, ``(n, regime, ...)``."""
        return regime_laws(self._posterior.main.posterior, self.contents.sample.lags)

    def values(self) -> NDArray:
        if "missing" in (posterior := self._posterior.main.posterior):
            return pooled(laws.completed(self.contents.sample, posterior))
        return super().values()

    def regimes(self) -> NDArray:
        return self._regimes()

    def _by_regime(self) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Yield, for each regime, where it holds, its means ``(n, fitted periods, m)`` and its factor."""
        sample = self.contents.sample
        values = self.values()
        regimes = self.regimes()[:, sample.fitted[sample.lags :]]
        for regime in range(self.law.root.shape[1]):
            law = taken(self.law, (slice(None), regime))
            means = laws.one_step_means(sample, law, values)
            yield regimes == regime, means, law.root

    def log_likelihood(self) -> xr.DataArray:
        actual = self.contents.sample.observed[self.contents.sample.fitted]
        total = sum(
            (holds * laws.log_normal_terms(actual.to_numpy() - means, root)).sum(2)
            for holds, means, root in self._by_regime()
        )
        return pointwise(self.contents.sample, self.contents.by_chain(np.asarray(total)))

    def replicates(self) -> NDArray:
        rng = self.contents.rng(REPLICATE_STREAM)
        total = sum(
            holds * (means + rng.standard_normal(means.shape) @ root.mT)
            for holds, means, root in self._by_regime()
        )
        return self.contents.by_chain(np.asarray(total))
