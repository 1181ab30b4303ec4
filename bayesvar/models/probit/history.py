"""The sample as the draws of a probit model see it, with the chains pooled."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import log_softmax, logsumexp

from bayesvar.data.sample import Sample
from bayesvar.models.probit import label_chain
from bayesvar.models.probit.equation import Coefficients, draw_noise, log_labels
from bayesvar.protocols import History, Nowcaster
from bayesvar.results import laws
from bayesvar.results.draws import DRAW_DIMS, REPLICATE_STREAM, Contents, pooled, taken
from bayesvar.results.laws import Law, regime_laws

if TYPE_CHECKING:
    from bayesvar.models.probit.sampler import ProbitSampler


class ProbitHistory(History, Nowcaster):
    """Each draw's index and VARs, and what they make of each period's label."""

    def __init__(self, sampler: "ProbitSampler", contents: Contents) -> None:
        assert contents.sample.indicator is not None
        self.sampler, self.contents, self.main = sampler, contents, contents.draws[""]
        self.sample, self.labels = contents.sample, contents.sample.indicator.labels
        self.unknown = (self.labels < 0) & self.sample.fitted

    @cached_property
    def standard(self) -> Coefficients:
        """The binary equations' standardised coefficients, ``(n, horizon, ...)``."""
        return Coefficients(
            *(pooled(self.main.auxiliary[name].to_numpy()) for name in Coefficients._fields)
        )

    def index(
        self, sample: Sample, draws: NDArray | slice = slice(None), horizon: int = 1
    ) -> NDArray:
        """Return ``(n, T)``: one horizon's index on some data."""
        return self.sampler.equations[horizon - 1].index(
            sample, taken(self.standard, (draws, horizon - 1))
        )

    @cached_property
    def var_laws(self) -> list[Law]:
        """Each VAR's law, with zeros out to the longest lag of the model."""
        if not self.sampler.designs:
            return []
        law = regime_laws(self.main.posterior, self.sample.lags)
        return [taken(law, (slice(None), regime)) for regime in range(len(self.sampler.designs))]

    def var_means(self, sample: Sample) -> list[NDArray]:
        """Return each VAR's means ``(n, fitted periods, m)``."""
        return [
            laws.one_step_means(sample, law, sample.observed.to_numpy()) for law in self.var_laws
        ]

    def jump(self, draws: NDArray | slice = slice(None), horizon: int = 1) -> NDArray:
        """Return ``(n,)``: what a lagged indicator of 1 adds to one horizon's index."""
        return self.sampler.equations[horizon - 1].jump(taken(self.standard, (draws, horizon - 1)))

    def _log_values(self, sample: Sample, draws: NDArray | slice = slice(None)) -> NDArray:
        """Return the log density ``(n, fitted periods, regime)`` of the variables, under each VAR."""
        values = sample.observed.to_numpy()
        logs = [
            laws.log_normal(
                values[sample.fitted] - laws.one_step_means(sample, law, values), law.root
            )
            for law in taken(self.var_laws, draws)
        ]
        return np.stack(logs, axis=-1) if logs else np.zeros((1, 1, 1))

    def _chain(
        self, sample: Sample, draws: NDArray | slice = slice(None)
    ) -> tuple[NDArray, NDArray, float]:
        """Return the arguments of `label_chain.filtered`."""
        assert sample.indicator is not None
        index = self.index(sample, draws)[..., None] + self.jump(draws)[:, None, None] * [0, 1]
        steps = log_labels(index, self.sampler.structure.link)
        steps[:, sample.fitted] += self._log_values(sample, draws)[:, :, None]
        return steps, sample.indicator.labels, self.labels[self.labels >= 0].mean()

    def drawn_labels(self, sample: Sample, draws: NDArray, rng: np.random.Generator) -> NDArray:
        """Draw ``(n, T + 1)`` labels, from before the first period on, each given the data up to it."""
        if not self.sampler.structure.lagged_indicator:
            return np.zeros((len(draws), len(sample.index) + 1), bool)  # on which nothing depends
        distinct, places = np.unique(draws, return_inverse=True)
        chances = np.exp(label_chain.filtered(*self._chain(sample, distinct))[..., 1])
        # One number a path, evenly spread, so that the share of each label is all but exact.
        return (rng.permutation(len(draws)) + rng.random())[:, None] < len(draws) * chances[places]

    def log_joint(self, sample: Sample) -> NDArray:
        """Return ``(n, fitted periods, 2)``: the log density of each label with the period's values."""
        if self.sampler.structure.lagged_indicator:
            steps, labels, share = self._chain(sample)
            before = label_chain.filtered(steps, labels, share)[:, :-1, :, None]
            return logsumexp(before + steps, axis=2)[:, sample.fitted]
        index = self.index(sample)[:, sample.fitted]
        return log_labels(index, self.sampler.structure.link) + self._log_values(sample)

    def log_unknown(self, sample: Sample) -> NDArray:
        """Return ``(n, unknown periods, 2)``: each label's log probability, given all the data."""
        unknown = sample.unlabelled & sample.fitted
        if self.sampler.structure.lagged_indicator:
            return label_chain.smoothed(*self._chain(sample))[:, unknown]
        return log_softmax(self.log_joint(replace(sample, excluded=~unknown)), axis=2)

    def nowcast(self, sample: Sample) -> tuple[NDArray, NDArray]:
        if sample is not self.sample:
            sample.require_complete(f"A {self.contents.kind}'s nowcast")
        logs = logsumexp(self.log_unknown(sample), axis=0) - np.log(self.contents.size)
        return sample.unlabelled & sample.fitted, logs

    def regimes(self) -> NDArray:
        if not self.sampler.switches:
            return super().regimes()
        labels = self.labels.copy()
        labels[self.unknown] = np.exp(self.nowcast(self.sample)[1][:, 1]) > 0.5
        return np.maximum(labels, 0)[None, self.sample.lags :, None]

    def log_likelihood(self) -> xr.DataArray:
        sample, logs = self.sample, self.log_joint(self.sample)
        labels = self.labels[sample.fitted]
        own = np.where(
            labels < 0, logsumexp(logs, axis=2), np.where(labels == 1, logs[..., 1], logs[..., 0])
        )
        kept = (labels >= 0) | bool(self.sampler.designs)
        coords = {"time": sample.index[sample.fitted][kept]}
        return xr.DataArray(self.contents.by_chain(own[:, kept]), coords, (*DRAW_DIMS, "time"))

    def replicates(self) -> NDArray:
        sample, rng = self.sample, self.contents.rng(REPLICATE_STREAM)
        index = self.index(sample)
        if self.sampler.structure.lagged_indicator:
            before = self.drawn_labels(sample, np.arange(len(index)), rng)[:, :-1]
            index = index + self.jump()[:, None] * before
        index = index[:, sample.fitted, None]
        labels = index + draw_noise(rng, self.sampler.structure.link, index.shape) > 0
        pairs = zip(self.var_means(sample), self.var_laws, strict=True)
        drawn = [means + rng.standard_normal(means.shape) @ law.root.mT for means, law in pairs]
        values = [np.where(labels, drawn[-1], drawn[0])] if drawn else []
        return self.contents.by_chain(np.concatenate([*values, labels], axis=2, dtype=float))
