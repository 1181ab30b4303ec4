"""What a Qual VAR's draws say of its unknown labels, and of the model."""

from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtr

from bayesvar.data.anchors import LATENT_ANCHOR_SD
from bayesvar.data.sample import Sample
from bayesvar.forecasting.nowcasts import nowcast_of
from bayesvar.models.bvar.drawn import DrawnVAR
from bayesvar.models.bvar.evidence import Latent, integrate, require_evidence
from bayesvar.protocols import Nowcaster, Posterior
from bayesvar.results.classes import log_class_probabilities
from bayesvar.results.draws import PRIOR_STREAM, pooled
from bayesvar.results.marginal_likelihood import Estimates, Evidence
from bayesvar.samplers.paths import coordinates
from bayesvar.samplers.runtime import double_precision
from bayesvar.samplers.steps.stability import are_stable
from bayesvar.samplers.sweeps import Records

if TYPE_CHECKING:
    from bayesvar.models.qualvar.sampler import QualVARSampler


_PRIOR_DRAWS = 20_000

_unconstrain = jax.jit(jax.vmap(coordinates.unconstrain, (0, 0, None)))


class QualVARPosterior(Posterior, Nowcaster):
    """The posterior of a `QualVAR`."""

    remedy = (
        "If the chains still disagree, the data say little about the latent variable: "
        "use a tighter prior, such as priors.Minnesota(tightness=0.2), or fewer lags."
    )

    def __init__(self, sampler: "QualVARSampler", var: DrawnVAR) -> None:
        self.contents, self.var, self._sampler = var.contents, var, sampler
        self._indicator, self._system = sampler.indicator, var.system
        self.meets_outliers = not var.system.errors.student

    @property
    def cuts(self) -> NDArray:
        """The cut points ``(n, classes - 1)``."""
        cuts = self.var.cuts
        assert cuts is not None
        return cuts

    def findings(self) -> dict[str, str]:
        return self.var.findings()

    def doubts(self) -> list[Warning]:
        return self.var.doubts()

    def nowcast(self, sample: Sample) -> tuple[NDArray, NDArray]:
        # A period with no equation of its own has little but its anchor, which is even odds.
        unknown, fitted = sample.unlabelled, sample.fitted
        if not (unknown & fitted).any():
            return unknown & fitted, np.zeros((0, len(self._indicator.classes)))
        if sample is not self.contents.sample:
            return unknown & fitted, nowcast_of(
                self.var.conditioner, sample, np.flatnonzero(unknown & fitted)
            )
        mean, sd = (pooled(self.main.auxiliary[key].to_numpy()) for key in ("site_mean", "site_sd"))
        return unknown & fitted, log_class_probabilities(mean, sd, self.cuts)[fitted[unknown]]

    def _stable(self, records: Records) -> NDArray:
        with double_precision():
            return np.asarray(are_stable(records["equations"][0], self.contents.sample.lags))

    def prior_draws(self) -> xr.Dataset:
        records = self._system.prior_records(self.contents.seed(), self.contents.size)
        shape = (*records["log_tightness"].shape, len(self._indicator.classes) - 2)
        records["log_gaps"] = self.contents.rng(PRIOR_STREAM).normal(size=shape)
        if self._sampler.stationary:
            stable = self._stable(records)
            records = jax.tree.map(lambda values: values[:, stable], records)
        return self._sampler.parameters(records)

    def evidence(self, method: str | None) -> Evidence:
        return self._estimates.evidence(method)

    @cached_property
    def _estimates(self) -> Estimates:
        require_evidence(self.var)
        stationary = self._sampler.stationary
        latent = pooled(self.var.posterior["latent"].to_numpy())
        with double_precision():
            free = _unconstrain(latent, np.log(np.diff(self.cuts)), self._indicator.labels)

        path = self.contents.by_chain(np.asarray(free))
        values, errors = integrate(self.var, Latent(path, coordinates.constrain, stationary))
        # Condition on the labels of periods without an equation, and on the prior's restriction.
        log_given, error = self._log_probability_of_anchored_labels(), 0.0
        if stationary:
            stable = self._stable(self._system.prior_records(self.contents.seed(), _PRIOR_DRAWS))
            share = max(stable.mean(), 0.1 / len(stable))
            log_given, error = log_given + np.log(share), np.sqrt((1 / share - 1) / len(stable))
        return Estimates(
            values - log_given + self._system.design.log_jacobian, np.hypot(errors, error)
        )

    def _log_probability_of_anchored_labels(self) -> float:
        labels = self._indicator.labels[~self.contents.sample.fitted]
        labels, gaps = labels[labels >= 0], len(self._indicator.classes) - 2
        log_gaps = np.random.default_rng(0).standard_normal((_PRIOR_DRAWS, gaps))
        cuts = np.pad(np.exp(log_gaps).cumsum(1), ((0, 0), (1, 0)))
        shares = np.diff(ndtr(cuts / LATENT_ANCHOR_SD), prepend=0, append=1)
        return float(np.log(shares[:, labels].prod(1).mean()))
