"""The draws for each number of regimes, and the evidence that weighs them."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from bayesvar.models.changepoint.count_prior import count_probabilities
from bayesvar.models.changepoint.evidence import joint_evidence
from bayesvar.priors.hierarchy import stay_prior
from bayesvar.protocols import Posterior
from bayesvar.results import storage
from bayesvar.results.dates import date_table
from bayesvar.results.draws import EVIDENCE_STREAM, PRIOR_STREAM, Contents, Draws, pooled
from bayesvar.results.marginal_likelihood import Estimates, Evidence, MarginalLikelihood, unreliable
from bayesvar.samplers.driver import start_states

if TYPE_CHECKING:
    from bayesvar.models.changepoint.sampler import ChangePointSampler


_SQUEEZED = 0.025  # beyond this chance of a length at its limit, the limit bounds a 95% interval
_MATTERS = 0.05  # a number of regimes this probable must have converged


def suffix(count: int) -> str:
    """Return the name of the chains that have this many regimes."""
    return f"_{count}"


class ChangePointPosterior(Posterior):
    """The posterior of a `ChangePointVAR`, whose `main` part is the most probable number."""

    remedy = (
        "If the chains still disagree, the data do not settle where the breaks are: try fewer lags "
        "or variables, or set min_regime_length."
    )

    def __init__(self, sampler: "ChangePointSampler", contents: Contents) -> None:
        self.sampler, self.contents = sampler, contents

    # How many regimes.

    @cached_property
    def _count_prior(self) -> NDArray:
        model, periods = (
            self.sampler.model,
            len(self.sampler.rows),
        )
        alpha, beta = stay_prior(model.prior, periods)
        return count_probabilities(periods, model.max_regimes, model.min_regime_length, alpha, beta)

    def _evidence_for(self, count: int) -> Estimates:
        """Return log p(data | count), which is worked out once and saved with the fit."""
        key = f"evidence{suffix(count)}"
        if key not in self.contents.results:
            part, target = self.contents.draws[suffix(count)], self.sampler.target(count)
            state = storage.unpack_states(
                part.states, start_states(target, self.contents.settings)
            )[0]
            problem = self.sampler.with_table(target.problem, state)
            rng = self.contents.rng(EVIDENCE_STREAM, count)
            values, errors = joint_evidence(problem, state.guide, part.auxiliary, count, rng)
            values = (
                values + self.sampler.design.log_jacobian - np.log(self._count_prior[count - 1])
            )
            self.contents.results[key] = [values.tolist(), errors.tolist()]
        return Estimates(*map(np.array, self.contents.results[key]))

    def regime_count(self, method: str | None = None) -> pd.DataFrame:
        """Return the prior, evidence and posterior of each number of regimes."""
        estimates = [self._evidence_for(count).by(method) for count in self.sampler.counts]
        prior = self._count_prior[np.array(self.sampler.counts) - 1]
        values = np.array([estimate.value for estimate in estimates])
        columns = {
            "prior": prior / prior.sum(),
            "log_marginal_likelihood": values,
            "standard_error": [estimate.standard_error for estimate in estimates],
            "posterior": softmax(values + np.log(prior)),
        }
        return pd.DataFrame(columns, pd.Index(self.sampler.counts, name="regimes"))

    @cached_property
    def weights(self) -> pd.Series:
        """The probability of each number of regimes."""
        counts = self.sampler.counts
        return pd.Series(1.0, counts) if len(counts) == 1 else self.regime_count()["posterior"]

    @property
    def count(self) -> int:
        """The most probable number of regimes."""
        return self.weights.idxmax()

    @property
    def main(self) -> Draws:
        return self.contents.draws[suffix(self.count)]

    def rivals(self) -> dict[str, xr.Dataset]:
        return {
            f"given {count} regimes": self.contents.draws[suffix(count)].posterior
            for count, weight in self.weights.drop(self.count).items()
            if weight >= _MATTERS
        }

    def given(self, count: int) -> Contents:
        """Return the draws and results for one number of regimes."""
        name, contents = suffix(count), self.contents
        results = {key: value for key, value in contents.results.items() if key.endswith(name)}
        return replace(contents, draws={name: contents.draws[name]}, results=results)

    def evidence(self, method: str | None) -> Evidence:
        table = self.regime_count(method)
        value = logsumexp(table["log_marginal_likelihood"], b=table["prior"])
        error = np.linalg.norm((table["posterior"] * table["standard_error"]).dropna())
        name = self._evidence_for(self.count).by(method).method
        return Evidence(MarginalLikelihood(float(value), float(error), name), self._doubt())

    def _doubt(self) -> str | None:
        """Return what is wrong with the evidence for any number that could matter."""
        table = self.regime_count()
        joint = table["log_marginal_likelihood"] + np.log(table["prior"])
        for count in self.sampler.counts:
            estimates = self._evidence_for(count)
            reach = np.ptp(estimates.values) + 3 * min(estimates.errors.max(), 5)
            if joint[count] + reach - logsumexp(joint) > np.log(_MATTERS) and (
                doubt := estimates.doubt()
            ):
                return f"with {count} regimes, {doubt}"
        return None

    def doubts(self) -> list[Warning]:
        found: list[Warning] = [UserWarning(words)] if (words := self.squeezed()) else []
        if len(self.sampler.counts) == 1:
            return found
        if doubt := self._doubt():
            found.append(unreliable("The evidence on the number of regimes", doubt))
        if (cap := self.sampler.model.max_regimes) == self.count:
            found.append(
                UserWarning(
                    f"The posterior sits on the cap: {cap} regimes have probability "
                    f"{self.weights[cap]:.2f}. The sample may hold more, and none is left for the "
                    "future. Raise max_regimes."
                )
            )
        return found

    # When they began.

    def auxiliary(self, count: int, name: str) -> NDArray:
        """Return some of the kernel's own draws for a number of regimes, with the chains pooled."""
        return pooled(self.contents.draws[suffix(count)].auxiliary[name].to_numpy())

    def break_rows(self, count: int) -> NDArray:
        """Return ``(n, count - 1)``: the row of the sample at which each new regime begins."""
        return (
            self.sampler.rows[self.auxiliary(count, "edges")[:, 1:count]]
            + self.contents.sample.lags
        )

    def break_dates(self, level: float = 0.95) -> pd.DataFrame:
        """Return the median and the bounds of each break's date."""
        table = date_table(self.contents.sample.index, self.break_rows(self.count), level)
        return table.set_axis(pd.RangeIndex(1, self.count, name="break"))

    def squeezed(self) -> str:
        """Say so, if a regime may be as short as is allowed, so that the limit may date it."""
        shortest, count = self.sampler.model.min_regime_length, self.count
        if shortest == 1 or count == 1:
            return ""
        lengths = np.diff(self.auxiliary(count, "edges")[:, : count + 1])
        for regime in np.flatnonzero((lengths <= 1.1 * shortest).mean(0) > _SQUEEZED):
            date = self.break_dates()["median"].iloc[max(regime - 1, 0)]
            return (
                f"Regime {regime + 1} may be no longer than min_regime_length={shortest} allows, so that "
                f"limit, and not the data, may have set the break at {date}. Lower it."
            )
        return ""

    def break_probability(self) -> pd.Series:
        """Return the probability that a new regime begins in each period."""
        index = self.contents.sample.index
        visits = sum(
            weight * np.bincount(self.break_rows(count).ravel(), minlength=len(index))
            for count, weight in self.weights.items()
        )
        return pd.Series(
            np.minimum(visits / self.contents.size, 1.0), index, name="break_probability"
        )

    def regimes(self) -> NDArray:
        """Return `History.regimes`."""
        rows = np.arange(self.contents.sample.lags, len(self.contents.sample.index))
        return (rows[:, None] >= self.break_rows(self.count)[:, None]).sum(2, keepdims=True)

    def prior_draws(self) -> xr.Dataset:
        return self.sampler.prior_draws(
            self.contents.rng(PRIOR_STREAM), self.contents.size, self.count
        )

    def findings(self) -> dict[str, str]:
        shares = ", ".join(f"{count}: {weight:.0%}" for count, weight in self.weights.items())
        dates = [
            f"{row.median} ({row.lower} to {row.upper})" for row in self.break_dates().itertuples()
        ]
        return {"Regimes": shares, "Breaks": ", ".join(dates) or "none"}
