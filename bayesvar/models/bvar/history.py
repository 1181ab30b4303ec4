"""The sample as the draws of one VAR see it."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesvar.errors import ModelError
from bayesvar.fitting.gaps import pointwise
from bayesvar.forecasting.filtering import one_step_densities
from bayesvar.forecasting.scales import log_variances, tail_scales
from bayesvar.models.bvar.drawn import DrawnVAR
from bayesvar.protocols import History
from bayesvar.results import laws
from bayesvar.results.draws import REPLICATE_STREAM, pooled


class LinearHistory(History):
    """The sample under one VAR, with each draw's own unknown cells."""

    def __init__(self, var: DrawnVAR) -> None:
        self.contents, self._var = var.contents, var

    def values(self) -> NDArray:
        sample = self._var.sample
        if sample.indicator or len(sample.missing[0]):
            return pooled(laws.completed(sample, self._var.posterior))
        return super().values()

    def spreads(self, row: int | None) -> NDArray:
        var = self._var
        if var.scales.drift is None:
            return super().spreads(row)
        if row is None:
            return np.exp(log_variances(var.posterior)).mean(1) ** 0.5
        return var.spreads([max(row - var.sample.lags, 0)])[:, 0]

    def log_likelihood(self) -> xr.DataArray:
        var, by_chain = self._var, self.contents.by_chain
        var.refuse_slow("A pointwise likelihood")
        if var.sample.indicator:
            raise ModelError(
                "A Qual VAR has no pointwise likelihood in closed form, because its latent lags are "
                "unknown. Compare models by bayesvar.compare, or by their forecasts' log_density."
            )
        if var.scales.drift:  # a period's own volatility has seen it, and so would flatter it
            return pointwise(
                var.sample,
                by_chain(one_step_densities(var.conditioner, np.arange(self.contents.size))),
            )
        values, means, root = var.one_step()
        if var.scales.degrees is None:
            return pointwise(var.sample, laws.log_normal(values - means, root))
        spreads = var.spreads(var.sample.fitted[var.sample.lags :])[0]
        logs = laws.log_student(
            (values - means) / spreads, root, by_chain(var.scales.degrees)[..., None]
        )
        return pointwise(var.sample, logs - root.shape[-1] * np.log(spreads[:, 0]))

    def one_step(self) -> pd.DataFrame:
        var, sample = self._var, self._var.sample
        if not (var.scales.drift or sample.indicator or len(sample.missing[0])):
            return super().one_step()
        logs = one_step_densities(var.conditioner)
        # A figure that takes in rows before the first is not met, and so has no density.
        unmet = np.zeros(len(sample.index), bool)
        for name, slow in sample.slow.items():
            unmet[: slow.reach] |= sample.numbers()[name].notna().to_numpy()[: slow.reach]
        return pd.DataFrame(logs, columns=sample.index[sample.fitted]).loc[:, ~unmet[sample.fitted]]

    def replicates(self) -> NDArray:
        _, means, root = self._var.one_step()
        rng, by_chain = self.contents.rng(REPLICATE_STREAM), self.contents.by_chain
        sample, scales = (
            self._var.sample,
            tail_scales(rng, self._var.scales.degrees, pooled(means).shape[:2]),
        )
        scales = by_chain(scales * self._var.spreads(sample.fitted[sample.lags :]))
        values = means + scales * rng.standard_normal(means.shape) @ root.mT
        if (cuts := self._var.cuts) is not None:
            values[..., -1] = (values[..., -1:] > by_chain(cuts)[:, :, None]).sum(-1)
        return values
