"""What the change-point and threshold VARs share: each draw puts each period in a regime."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesvar.models import laws
from bayesvar.models.structural.nonlinear import StructuralFit
from bayesvar.results.fit import DRAW_DIMS
from bayesvar.samplers.simulation import Law


class RegimeFit(StructuralFit):
    """A fit that judges and replicates each period under the regime that `_regime_rows` gives it."""

    @cached_property
    def _law(self) -> Law:
        return self._regime_laws()

    def _by_regime(self) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Yield, for each regime, where it holds, its means ``(n, fitted periods, m)`` and its factor."""
        sample = self._sample
        regimes = self._regime_rows()[:, sample.fitted[sample.lags :]]
        for regime in range(self.posterior.sizes["regime"]):
            law = laws.taken(self._law, (slice(None), regime))
            means = laws.one_step_means(sample, law, sample.observed.to_numpy())
            yield regimes == regime, means, law.root

    def _log_likelihood(self) -> xr.DataArray:
        actual = self._sample.observed[self._sample.fitted]
        total = sum(
            (holds * laws.log_normal_terms(actual.to_numpy() - means, root)).sum(2)
            for holds, means, root in self._by_regime()
        )
        logs = self._by_chain(np.asarray(total))
        return xr.DataArray(logs, {"time": actual.index}, (*DRAW_DIMS, "time"))

    def _replicates(self) -> NDArray:
        rng = np.random.default_rng([self.seed, laws.REPLICATE_STREAM])
        total = sum(
            holds * (means + rng.standard_normal(means.shape) @ root.mT)
            for holds, means, root in self._by_regime()
        )
        return self._by_chain(np.asarray(total))
