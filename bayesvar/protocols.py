"""What a model supplies. Everything else that a fit can do is written once, on these.

A `Sampler` makes draws, and from them the fit's other `Parts`. A class lists a protocol among its
bases to take the defaults, and one class may serve as several.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.results.draws import Contents, Draws, Labelled, pooled
from bayesvar.results.estimates import Maximum
from bayesvar.results.marginal_likelihood import Evidence
from bayesvar.results.predictive import Density, Lead, Mixture
from bayesvar.results.storage import unpack_states
from bayesvar.samplers.driver import Target, start_states
from bayesvar.samplers.settings import Settings
from bayesvar.samplers.sweeps import Records


class Sampler(Protocol):
    """A model bound to a sample, before there are any draws."""

    sample: Sample

    def suits_one_program(self) -> bool:
        """Return whether many of its chains were measured to be quicker vectorized even on a CPU."""
        return False

    def targets(self) -> dict[str, Target]:
        """Return the sets of chains to run, under the suffixes of their groups in a file."""
        return {}

    def exact_records(self, settings: Settings, done: int) -> Records | None:
        """Return independent draws after the first ``done``, if no chains are needed."""
        return None

    def resumed(self, old: Contents) -> dict[str, tuple[Target, list]]:
        """Return the sets of chains that extend a fit, each with the states that it goes on from."""
        return {
            name: (
                target,
                unpack_states(old.draws[name].states, start_states(target, old.settings)),
            )
            for name, target in self.targets().items()
        }

    def supplement(self, contents: Contents, progress: bool) -> None:
        """Add to new contents any draws or results that follow from the first ones."""
        return

    @abstractmethod
    def label(self, name: str, records: Records) -> Labelled:
        """Put one set's records into the user's names and units."""

    @abstractmethod
    def parts(self, contents: Contents) -> "Parts[Posterior]":
        """Return the parts of a fit with these draws. It must be cheap: they work on demand."""


class Maximiser(Sampler, Protocol):
    """A `Sampler` that also serves ``fit_ml``."""

    @abstractmethod
    def maximise(self) -> Maximum:
        """Return the maximum likelihood estimates."""


Program = Callable[[], dict[str, Any]]  # a NumPyro model, which returns its named quantities


class Posterior(Protocol):
    """What the draws say of the parameters, and of the model."""

    contents: Contents
    remedy: str = ""  # what to try, besides more draws, when the chains disagree
    independent: bool = False  # whether the draws are so surely independent as to need no check
    meets_outliers: bool = True  # whether its errors have no way to discount one

    @property
    def main(self) -> Draws:
        """The set of chains that the user sees."""
        return self.contents.draws[""]

    def rivals(self) -> dict[str, xr.Dataset]:
        """Return any other posteriors that must have converged, under words for each."""
        return {}

    @abstractmethod
    def prior_draws(self) -> xr.Dataset:
        """Return draws from the prior, labelled like the posterior's."""

    @abstractmethod
    def evidence(self, method: str | None) -> Evidence:
        """Return the marginal likelihood."""

    def findings(self) -> dict[str, str]:
        """Return the model's own lines of a fit's description."""
        return {}

    def doubts(self) -> list[Warning]:
        """Return what is wrong besides the chains' convergence."""
        return []


class History(Protocol):
    """The sample as each of ``n`` draws sees it."""

    contents: Contents
    knows_dates: bool = False  # whether a draw holds the dates of breaks, which no forecaster had

    @property
    def is_filtered(self) -> bool:
        """Whether the `log_likelihood` is a filter's one-step predictive density."""
        return False

    def values(self) -> NDArray:
        """Return the VAR's variables, unknown ones included, to broadcast to ``(n, T, m)``."""
        return self.contents.sample.observed.to_numpy()[None]

    def regimes(self) -> NDArray:
        """Return each equation's regime after the first lags, to broadcast to ``(n, rows, m)``."""
        return np.zeros((1, 1, 1), int)

    def spreads(self, row: int | None) -> NDArray:
        """Return the recursive shocks' factors in a row, or on average, to broadcast to ``(n, m)``."""
        return np.ones((1, 1))

    @abstractmethod
    def log_likelihood(self) -> xr.DataArray:
        """Return the pointwise log likelihood, ``chain, draw, time``."""

    def one_step(self) -> pd.DataFrame:
        """Return the log density of each period given those before, with a row for each of some draws."""
        logs = self.log_likelihood()
        return pd.DataFrame(pooled(logs.to_numpy()), columns=logs.indexes["time"])

    @abstractmethod
    def replicates(self) -> NDArray:
        """Return ``(chain, draw, fitted periods, m)``, each period given the actual past."""

    def predictions(self) -> NDArray:
        """Return `replicates` that know no more of their periods than the `log_likelihood` does."""
        return self.replicates()


class Nowcaster(Protocol):
    """What a model of an indicator says of the periods that have no label."""

    @abstractmethod
    def nowcast(self, sample: Sample) -> tuple[NDArray, NDArray]:
        """Mark those of any sample that it speaks of; give their log probabilities ``(periods, class)``."""


class Start(NamedTuple):
    """Where ``n`` paths begin."""

    draws: NDArray  # (n,): each path's posterior draw, with the chains pooled
    history: NDArray  # (n, ...): its lags (n, p, m), as a rule
    context: Any = None  # whatever else the model needs to know of the origin


class Projection(NamedTuple):
    """Paths ``(n, horizon, m)`` and the distribution that they are drawn from; see `Predictive`."""

    values: NDArray
    mixture: Mixture
    joint: bool = True
    broken: NDArray | None = None
    caveats: tuple[str, ...] = ()
    lead: Lead | None = None
    regimes: NDArray | None = None

    def refined(self, density: Density | None) -> "Projection":
        """Return this projection, with densities that are more precise than its mixture's."""
        return self._replace(mixture=self.mixture._replace(density=density))


class Dynamics(Protocol):
    """How the model moves on from any origin, with its parameters held."""

    takes_conditions: bool = False
    is_linear: bool = False  # whether a shock moves every path alike
    reads_labels: bool = False  # whether a forecast depends on the indicator's past

    @abstractmethod
    def starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        """Yield a start for each of the rising ``rows``, from the data up to that row alone."""

    @abstractmethod
    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        """Simulate as many periods as ``regressors (horizon, q)`` has."""

    def forecast(
        self,
        sample: Sample,
        draws: NDArray,
        regressors: NDArray,
        fixed: NDArray | None,
        seed: int,
    ) -> Projection:
        """Project from the end of a sample, under any ``fixed`` scenario; see `read_conditions`."""
        (start,) = self.starts(sample, [len(sample.index) - 1], draws)
        return self.project(start, regressors, seed)

    def without_breaks(self) -> Self:
        """Return the dynamics in which no new regime can begin after the sample."""
        return self

    def at_rest(self, start: Start, values: pd.Series) -> Start:
        """Return a state in which the variables, and any `steering`, have stayed at ``values``."""
        history = start.history.copy()
        variables = values.drop(list(self.steering))
        history[..., : len(variables)] = variables.to_numpy()
        return start._replace(history=history)

    def with_hindsight(self, start: Start, row: int) -> Start:
        """Return a start in a fitted row, in the regime that `History.regimes` gives that row."""
        return start

    @property
    def steering(self) -> tuple[str, ...]:
        """The exogenous columns that pick the regime, and so belong to the state."""
        return ()

    def explained(self, sample: Sample) -> Sample:
        """Return the part of a sample that the model gives a distribution for."""
        return sample


Own = TypeVar("Own", bound=Posterior, covariant=True)


@dataclass(frozen=True, eq=False)
class Parts(Generic[Own]):
    """What a fit is made of."""

    posterior: Own
    history: History
    dynamics: Dynamics
    nowcaster: Nowcaster | None = None

    @property
    def contents(self) -> Contents:
        """The sample, the settings and all the draws."""
        return self.posterior.contents

    @property
    def sample(self) -> Sample:
        """The sample that was fitted."""
        return self.contents.sample

    @property
    def explained(self) -> Sample:
        """The part of it that the model gives a distribution for."""
        return self.dynamics.explained(self.sample)
