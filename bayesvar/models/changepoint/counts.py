"""The chains for each number of regimes, and the evidence that weighs them."""

import dataclasses
import warnings
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from bayesvar.data.design import Design
from bayesvar.errors import ModelError
from bayesvar.models import laws
from bayesvar.models.changepoint.chains import Chains
from bayesvar.models.changepoint.count_prior import count_probabilities
from bayesvar.models.changepoint.evidence import joint_evidence
from bayesvar.models.regimes import RegimeFit
from bayesvar.priors.hierarchy import stay_prior
from bayesvar.results import storage
from bayesvar.results.diagnostics import Diagnostics, convergence_table, judge
from bayesvar.results.fit import Draws
from bayesvar.results.marginal_likelihood import Estimates, MarginalLikelihood, unreliable
from bayesvar.samplers.driver import Records, Target, start_states

_MATTERS = 0.05  # a number of regimes this probable must have converged


def _part(count: int) -> str:
    return f"_{count}"


class CountingFit(RegimeFit):
    """The part of a `ChangePointFit` that says how many regimes there are."""

    @cached_property
    def _chains(self) -> Chains:
        return Chains(self.model, Design(self._sample), self._spare)

    @property
    def _counts(self) -> list[int]:
        return (
            [self.model.regimes] if self.model.regimes else [*range(1, self.model.max_regimes + 1)]
        )

    def _targets(self) -> dict[str, Target]:
        return {_part(count): self._chains.target(count) for count in self._counts}

    def _label(self, name: str, records: Records) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
        return self._chains.label(int(name[1:]), records)

    @cached_property
    def _count_prior(self) -> NDArray:
        model, periods = self.model, len(self._sample.index) - self.model.lags
        alpha, beta = stay_prior(model.prior, periods)
        return count_probabilities(periods, model.max_regimes, model.min_regime_length, alpha, beta)

    def _evidence_for(self, count: int) -> Estimates:
        """Return log p(data | count), which is worked out once and saved with the fit."""
        key = f"evidence{_part(count)}"
        if key not in self._results:
            part, target = self._parts[_part(count)], self._chains.target(count)
            state = storage.unpack_states(part.states, start_states(target, self._settings))[0]
            problem = self._chains.with_table(target.problem, state)
            rng = np.random.default_rng([self.seed, laws.EVIDENCE_STREAM, count])
            values, errors = joint_evidence(problem, state.guide, part.auxiliary, count, rng)
            values = (
                values + self._chains.design.log_jacobian - np.log(self._count_prior[count - 1])
            )
            self._results[key] = [values.tolist(), errors.tolist()]
        return Estimates(*map(np.array, self._results[key]))

    def regime_count(self, method: str | None = None) -> pd.DataFrame:
        """Return the evidence for each number of regimes in the sample.

        Parameters
        ----------
        method
            ``"gelfand-dey"`` (the default) or ``"bridge"``.

        Returns
        -------
        pandas.DataFrame
            By number of regimes: its ``prior``, the ``log_marginal_likelihood`` given that number
            with its ``standard_error``, and the ``posterior``.
        """
        estimates = [self._evidence_for(count).by(method) for count in self._counts]
        prior = self._count_prior[np.array(self._counts) - 1]
        values = np.array([estimate.value for estimate in estimates])
        columns = {
            "prior": prior / prior.sum(),
            "log_marginal_likelihood": values,
            "standard_error": [estimate.standard_error for estimate in estimates],
            "posterior": softmax(values + np.log(prior)),
        }
        return pd.DataFrame(columns, pd.Index(self._counts, name="regimes"))

    @cached_property
    def _weights(self) -> pd.Series:
        single = len(self._counts) == 1
        return pd.Series(1.0, self._counts) if single else self.regime_count()["posterior"]

    @property
    def _main(self) -> Draws:
        return self._parts[_part(self._weights.idxmax())]

    def given(self, *, regimes: int) -> Self:
        """Return the fit for one number of regimes in the sample.

        Parameters
        ----------
        regimes
            Any number in the index of `regime_count`.
        """
        if regimes not in self._counts:
            raise ModelError(f"regimes must be one of {self._counts} in this fit, not {regimes!r}.")
        model = dataclasses.replace(self.model, regimes=int(regimes))
        fit, name = type(self)(model, self._sample, self._settings), _part(int(regimes))
        fit._parts = {name: self._parts[name]}
        fit._results = {key: value for key, value in self._results.items() if key.endswith(name)}
        return fit

    def log_marginal_likelihood(self, method: str | None = None) -> MarginalLikelihood:  # noqa: D102
        table = self.regime_count(method)
        if doubt := self._doubt():
            warnings.warn(unreliable("The marginal likelihood", doubt), stacklevel=2)
        value = logsumexp(table["log_marginal_likelihood"], b=table["prior"])
        error = np.linalg.norm((table["posterior"] * table["standard_error"]).dropna())
        return MarginalLikelihood(
            float(value), float(error), self._evidence_for(self._counts[0]).by(method).method
        )

    def _doubt(self) -> str | None:
        """Return what is wrong with the evidence for any number that could matter."""
        table = self.regime_count()
        joint = table["log_marginal_likelihood"] + np.log(table["prior"])
        for count in self._counts:
            estimates = self._evidence_for(count)
            reach = np.ptp(estimates.values) + 3 * min(estimates.errors.max(), 5)
            if joint[count] + reach - logsumexp(joint) > np.log(_MATTERS) and (
                doubt := estimates.doubt()
            ):
                return f"with {count} regimes, {doubt}"
        return None

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Whether the chains have converged, for every number of regimes that is probable."""
        tables = [self._convergence]
        for count, weight in self._weights.drop(self._weights.idxmax()).items():
            if weight >= _MATTERS:
                table = convergence_table(self._parts[_part(count)].posterior)
                tables.append(table.add_suffix(f" given {count} regimes", axis=0))
        return judge(pd.concat(tables), self._settings.draws, self._remedy)

    def _warnings(self) -> list[Warning]:
        found = super()._warnings()
        if len(self._counts) == 1:
            return found
        if doubt := self._doubt():
            found.append(unreliable("The evidence on the number of regimes", doubt))
        if (cap := self.model.max_regimes) == self._weights.idxmax():
            found.append(
                UserWarning(
                    f"The posterior sits on the cap: {cap} regimes have probability "
                    f"{self._weights[cap]:.2f}. The sample may hold more, and none is left for the "
                    "future. Raise max_regimes."
                )
            )
        return found

    def _auxiliary(self, count: int, name: str) -> NDArray:
        """Return some of the kernel's own draws for a number of regimes, with the chains pooled."""
        return laws.pooled(self._parts[_part(count)].auxiliary[name].to_numpy())
