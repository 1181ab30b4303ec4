"""The fit of a change-point VAR: how many regimes, when, and what may come next."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from bayesvar.data.design import Design
from bayesvar.data.periods import ordinals
from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError, one_of, switch, whole_number
from bayesvar.models import laws
from bayesvar.models.changepoint import future
from bayesvar.models.changepoint.chains import Chains
from bayesvar.models.changepoint.count_prior import count_probabilities
from bayesvar.models.changepoint.evidence import joint_evidence
from bayesvar.models.origins import Start, observed_starts
from bayesvar.models.projection import project_linear
from bayesvar.models.regimes import RegimeFit
from bayesvar.priors.hierarchy import stay_prior
from bayesvar.results import storage
from bayesvar.results.dates import date_table
from bayesvar.results.diagnostics import Diagnostics, convergence_table, judge
from bayesvar.results.fit import Draws
from bayesvar.results.forecast import Forecast, Mixture
from bayesvar.results.marginal_likelihood import Estimates, MarginalLikelihood, unreliable
from bayesvar.samplers.driver import Records, Target, start_states

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MATTERS = 0.05  # a number of regimes this probable must have converged


def _part(count: int) -> str:
    return f"_{count}"


class ChangePointFit(RegimeFit):
    """The posterior of a `ChangePointVAR`, for each number of regimes.

    `posterior`, `summary`, `to_arviz` and `break_dates` describe the most probable number;
    `forecast` and `break_probability` average over all.
    """

    _takes_conditions = _is_linear = True
    _remedy = (
        "If the chains still disagree, the data do not settle where the breaks are: try fewer lags "
        "or variables, or set min_regime_length."
    )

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

    # The number of regimes.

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

    # The breaks.

    def break_dates(self, level: float = 0.95) -> pd.DataFrame:
        """Return the first period of each new regime, given the most probable number of them.

        Parameters
        ----------
        level
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        pandas.DataFrame
            A row a break, with the periods ``median``, ``lower`` and ``upper``.
        """
        count = self._weights.idxmax()
        table = date_table(self._sample.index, self._break_rows(count), level)
        return table.set_axis(pd.RangeIndex(1, count, name="break"))

    def _break_rows(self, count: int) -> NDArray:
        edges = laws.pooled(self._parts[_part(count)].auxiliary["edges"].to_numpy())
        return edges[:, 1:count] + self.model.lags

    def break_probability(self) -> pd.Series:
        """Return the probability that a new regime begins in each period, over all numbers of them."""
        index, draws = self._sample.index, self._settings.chains * self._settings.draws
        visits = [
            w * np.bincount(self._break_rows(k).ravel(), minlength=len(index))
            for k, w in self._weights.items()
        ]
        return pd.Series(np.minimum(sum(visits) / draws, 1.0), index, name="break_probability")

    def plot_regimes(self) -> "Figure":
        """Draw the data with the most probable regimes shaded, above the break probabilities."""
        from bayesvar.plots.regimes import regimes_figure

        return regimes_figure(self._sample.observed, self.break_dates(), self.break_probability())

    def plot_coefficient(
        self, equation: str | None = None, variable: str | None = None, *, lag: int = 1
    ) -> "Figure":
        """Draw one coefficient's posterior in each regime.

        Parameters
        ----------
        equation
            The variable that it helps to explain; by default the first.
        variable
            The lagged or exogenous variable that it multiplies; by default, the intercept.
        lag
            Which lag of ``variable``.
        """
        from bayesvar.plots.regimes import densities_figure

        names, exogenous = self._sample.names, list(self.model.exogenous)
        own = self.posterior.sel(equation=one_of("equation", equation or names[0], names))
        if variable is None:
            draws, what = own["intercept"], "Intercept"
        elif one_of("variable", variable, names + exogenous) in exogenous:
            draws, what = own["exogenous_coefficients"].sel(exogenous=variable), variable
        elif whole_number("lag", lag, 1) <= self.model.lags:
            draws = own["coefficients"].sel(variable=variable, lag=lag)
            what = f"{variable} at lag {lag}"
        else:
            raise ModelError(f"lag={lag} is beyond the model's {self.model.lags} lags.")
        starts = [self._sample.index[self.model.lags], *self.break_dates()["median"]]
        by_regime = pd.DataFrame(
            laws.pooled(draws.to_numpy()), columns=[f"from {start}" for start in starts]
        )
        return densities_figure(
            by_regime, f"{what} in the equation of {equation or names[0]}, by regime"
        )

    # The future.

    def forecast(
        self,
        horizon: int,
        *,
        conditions: Any = None,
        exogenous: Any = None,
        seed: int | None = None,
        origin: Any = None,
        data: pd.DataFrame | None = None,
        future_breaks: bool = True,
    ) -> Forecast:
        """Simulate the future, over the parameters, the breaks so far, their number and new breaks.

        Parameters
        ----------
        horizon, conditions, exogenous, seed
            As for the other models. Conditions update neither the parameters nor the chance of a break.
        origin, data
            Forecast from elsewhere. Before the sample's end this holds the regime that the origin
            was in, given the most probable number of them. After it, the last regime is taken to
            have lasted until the origin.
        future_breaks
            Allow the last regime to end, and new ones to be drawn from the meta-distribution, up
            to ``max_regimes`` in all. Such a regime can be explosive, so at long horizons prefer
            quantiles and densities to the mean.
        """
        sample = self._standing(origin, data)
        if sample.index[-1] < self._sample.index[-1]:
            return super().forecast(
                horizon,
                conditions=conditions,
                exogenous=exogenous,
                seed=seed,
                origin=origin,
                data=data,
            )
        sample.require_complete("A change-point VAR")
        seed = self._seed_for(seed)
        shape = self._settings.chains, self._settings.draws
        # Each number of regimes takes its share of the draws, to within one, at random places.
        rng, size = np.random.default_rng([seed, laws.REPLICATE_STREAM]), shape[0] * shape[1]
        places = (rng.permutation(size) + rng.random()) / size
        chosen = np.searchsorted(self._weights.cumsum().to_numpy()[:-1], places)
        parts = [self._parts[_part(count)].auxiliary for count in self._counts]
        coefficients, roots, leave = (
            np.stack([laws.pooled(part[name].to_numpy()) for part in parts])[
                chosen, np.arange(size)
            ]
            for name in ("coefficients", "roots", "leave")
        )
        law = laws.pooled(laws.law_of(self._chains.regimes(coefficients[None], roots[None])))
        current = np.array(self._counts)[chosen] - 1
        outlook = future.Outlook(law, leave * switch("future_breaks", future_breaks), current)
        return future.forecast(
            sample,
            outlook,
            shape,
            horizon,
            exogenous,
            self.model.min_regime_length,
            seed,
            conditions,
        )

    def _regime_rows(self) -> NDArray:
        rows = np.arange(self.model.lags, len(self._sample.index))
        return (rows[:, None] >= self._break_rows(self._weights.idxmax())[:, None]).sum(
            2, keepdims=True
        )

    def _starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        sample.require_complete("A change-point VAR")
        breaks = self._break_rows(self._weights.idxmax())[draws]
        shift = ordinals(sample.index)[0] - ordinals(self._sample.index)[0]
        for row, start in zip(rows, observed_starts(sample, rows, draws), strict=True):
            yield start._replace(context=(row + shift >= breaks).sum(1))

    def _wrap(self, sample: Sample, index: pd.Index, paths: NDArray, mixture: Mixture) -> Forecast:
        return future.ChangePointForecast(sample, index, paths, mixture)

    def _project(self, start: Start, regressors: NDArray, seed: int) -> tuple[NDArray, Mixture]:
        return project_linear(
            laws.taken(self._law, (start.draws, start.context)), start, regressors, seed, None
        )

    def _prior_draws(self) -> xr.Dataset:
        rng = np.random.default_rng([self.seed, laws.PRIOR_STREAM])
        size = self._settings.chains * self._settings.draws
        return self._chains.prior_draws(rng, size, self._weights.idxmax())

    def _findings(self) -> dict[str, str]:
        shares = ", ".join(f"{count}: {weight:.0%}" for count, weight in self._weights.items())
        dates = [
            f"{row.median} ({row.lower} to {row.upper})" for row in self.break_dates().itertuples()
        ]
        return {"Regimes": shares, "Breaks": ", ".join(dates) or "none"}
