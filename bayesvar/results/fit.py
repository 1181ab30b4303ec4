"""What every fitted model can do."""

import dataclasses
import html
import os
import reprlib
import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.errors import ConvergenceWarning, ModelError, whole_number
from bayesvar.priors import Flat
from bayesvar.results import arviz_bridge, storage
from bayesvar.results.diagnostics import Diagnostics, convergence_table, judge, moments_table
from bayesvar.results.forecast import Forecast
from bayesvar.results.marginal_likelihood import Estimates, MarginalLikelihood, unreliable
from bayesvar.results.memory import require_room
from bayesvar.samplers import driver
from bayesvar.samplers.driver import Records, Run, Settings, Target
from bayesvar.samplers.runtime import devices, one_blas_thread

DRAW_DIMS = ("chain", "draw")


class Draws(NamedTuple):
    """The labelled output of one set of chains."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    auxiliary: xr.Dataset  # further draws that the fit's own methods need
    states: xr.Dataset  # as `storage.pack_states` gives them


class Fit(ABC):
    """A model's posterior given some data: made by a model's ``fit``, or by `bayesvar.load`.

    Attributes
    ----------
    model
        The description that was fitted.
    """

    _remedy = ""  # what to try, besides more draws, when the chains disagree

    def __init__(self, model: Any, sample: Sample, settings: Settings, spare: int = 0) -> None:
        self.model = model
        self._sample, self._settings = sample, settings
        # Empty rows that kernels see after the sample, so that a backtest's fits share compilations.
        # Such a fit only forecasts: it is never saved or handed to a user.
        self._spare = spare
        self._parts: dict[str, Draws] = {}
        self._results: dict[str, Any] = {}  # what is costly to derive, and so is saved too

    # What a model supplies.

    def _targets(self) -> dict[str, Target]:
        """Return the sets of chains to run, under the suffixes of their groups in a file."""
        return {}

    def _runs(self, done: int, progress: bool, previous: Any = None) -> dict[str, Run]:
        """Return the draws after the first ``done``, which the fit ``previous`` made.

        A model that needs no chains overrides this instead of `_targets`.
        """
        targets = self._targets()
        if previous is None:
            runs = driver.sample(list(targets.values()), self._settings, progress)
        else:
            states = [
                storage.unpack_states(
                    previous._parts[name].states, driver.start_states(target, self._settings)
                )
                for name, target in targets.items()
            ]
            more = self._settings.draws - done
            runs = driver.resume(list(targets.values()), states, previous._settings, more, progress)
        return dict(zip(targets, runs, strict=True))

    @abstractmethod
    def _label(self, name: str, records: Records) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
        """Turn a kernel's records into the first three groups of `Draws`."""

    @abstractmethod
    def _log_likelihood(self) -> xr.DataArray:
        """Return the pointwise log likelihood, ``chain, draw, time``."""

    @abstractmethod
    def _prior_draws(self) -> xr.Dataset:
        """Return draws from the prior, labelled like the posterior's."""

    @abstractmethod
    def _replicates(self) -> NDArray:
        """Return ``(chain, draw, fitted periods, m)``, each period given the actual past."""

    @abstractmethod
    def forecast(
        self,
        horizon: int,
        *,
        conditions: Any = None,
        exogenous: Any = None,
        seed: int | None = None,
    ) -> Forecast:
        """Simulate the periods after the data end, one path for each posterior draw."""

    def log_marginal_likelihood(self, method: str | None = None) -> MarginalLikelihood:
        """Return the log marginal likelihood, with its standard error.

        Parameters
        ----------
        method
            ``"gelfand-dey"`` or ``"bridge"``, for where there is no closed form. Both are always
            computed, as a check on each other; the first is reported by default.

        Warns
        -----
        ConvergenceWarning
            If the standard error is above 0.5, or the two methods disagree.
        """
        self._require_posterior("marginal likelihood")
        if doubt := self._evidence.doubt():
            warnings.warn(unreliable("The marginal likelihood", doubt), stacklevel=2)
        return self._evidence.by(method)

    @cached_property
    def _evidence(self) -> Estimates:
        """The estimates of the marginal likelihood, where it has no closed form."""
        raise TypeError(f"{type(self).__name__} computes its marginal likelihood itself")

    def _require_posterior(self, wanted: str) -> None:
        """Refuse what needs a proper prior."""
        if isinstance(self.model.prior, Flat):
            raise ModelError(f"A flat prior has no {wanted}. Use priors.Minnesota() instead.")

    @property
    def _explained(self) -> Sample:
        """The part of the sample that the model gives a distribution for."""
        return self._sample

    # What all models share.

    @property
    def _main(self) -> Draws:
        return self._parts[""]

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, in the data's units, with dims ``chain, draw`` first."""
        return self._main.posterior

    @property
    def sample_stats(self) -> xr.Dataset:
        """What the sampler did at each draw, such as its acceptance rates."""
        return self._main.sample_stats

    @property
    def data(self) -> pd.DataFrame:
        """The columns that were fitted, by period."""
        return self._sample.frame()

    @property
    def seed(self) -> int:
        """The seed that reproduces this fit, whether it was given or drawn."""
        return self._settings.seed

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence_table(self.posterior)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Whether the chains have converged, and what to do if not."""
        return judge(self._convergence, self._settings.draws, self._remedy)

    def summary(self) -> pd.DataFrame:
        """Return each sampled quantity's mean, deviation, 90% interval, ESS and R-hat.

        Constants, such as a latent variable's unit variance, are left out.
        """
        moments = moments_table(self.posterior)
        return moments.assign(**{name: c.to_numpy() for name, c in self._convergence.items()})

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        prior: bool = False,
        posterior_predictive: bool = False,
    ) -> Any:
        """Return the fit as the installed ArviZ takes it.

        Parameters
        ----------
        log_likelihood
            Add each period's log likelihood, for ``arviz.loo``.
        prior
            Add draws of the parameters from the prior.
        posterior_predictive
            Add a replicate of each period, given the periods before it as they happened.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first for ArviZ 0.x, the second for 1.x. Periods are labelled by their text. In 1.x,
            which reserves the name, the dim ``variable`` is called ``series``.
        """
        sample = self._explained
        coords = {"time": sample.index[sample.fitted], "variable": sample.names}
        observed = xr.Dataset(
            {"y": (list(coords), sample.numbers().to_numpy()[sample.fitted])}, coords
        )
        groups = {
            "posterior": self.posterior,
            "sample_stats": self.sample_stats,
            "observed_data": observed,
        }
        groups = {name: group for name, group in groups.items() if group}
        if log_likelihood:
            groups["log_likelihood"] = numbered(self._log_likelihood().to_dataset(name="y"))
        if prior:
            groups["prior"] = numbered(self._prior_draws())
        if posterior_predictive:
            replicates = xr.Dataset({"y": ([*DRAW_DIMS, *coords], self._replicates())}, coords)
            groups["posterior_predictive"] = numbered(replicates)
        return arviz_bridge.to_arviz(groups)

    def extend(self, draws: int, *, progress: bool = True) -> Self:
        """Return a longer fit, continuing the chains; this one is left as it is.

        Parameters
        ----------
        draws
            How many more to draw in each chain.
        progress
            Show a progress bar in a terminal or notebook.
        """
        more = whole_number("draws", draws, 1)
        settings = dataclasses.replace(self._settings, draws=self._settings.draws + more)
        longer = type(self)(self.model, self._sample, settings)
        for name, run in longer._runs(self._settings.draws, progress, self).items():
            old, new = self._parts[name], self._labelled(name, run)
            joined = [_joined(*pair) for pair in zip(old[:3], new[:3], strict=True)]
            longer._parts[name] = Draws._make([*joined, new.states])
        longer._check()
        return longer

    def save(self, path: str | os.PathLike) -> Path:
        """Write the model, data, seed, draws and sampler state to one NetCDF file, atomically.

        Parameters
        ----------
        path
            Where to write; an existing file is replaced. `bayesvar.load` reads it back.
        """
        sample_header, data = storage.pack_sample(self._sample)
        header = {
            "kind": "fit",
            "model": storage.describe(self.model),
            "settings": self._settings.recorded(),
            "data": sample_header,
            "parts": list(self._parts),
            "results": self._results,
        }
        groups = {"data": data}
        for name, part in self._parts.items():
            groups |= {field + name: group for field, group in part._asdict().items()}
        storage.write(path, header, groups)
        return Path(path).expanduser()

    @classmethod
    def _restore(cls, model: Any, header: dict, groups: storage.Groups) -> Self:
        sample = storage.unpack_sample(header["data"], groups["data"])
        fit = cls(model, sample, Settings(**header["settings"]))
        fit._results = header["results"]
        for name in header["parts"]:
            stored = (groups[field + name] for field in Draws._fields)
            fit._parts[name] = Draws(*(storage.restore_periods(g, sample.index) for g in stored))
        return fit

    def _run(self, progress: bool) -> Self:
        sample, m = self._sample, len(self._sample.names)
        each = m * m * (sample.lags + 1) + len(sample.index) * bool(sample.indicator)
        shape = self._settings.chains, self._settings.draws, each
        require_room("The draws", shape, "Use fewer draws, variables or lags.", copies=4)
        with one_blas_thread(), jax.default_device(devices(self._settings.device)[0]):
            self._parts = {
                name: self._labelled(name, run) for name, run in self._runs(0, progress).items()
            }
        return self

    def _by_chain(self, array: NDArray) -> NDArray:
        """Split the first axis into ``chain, draw``."""
        return array.reshape(self._settings.chains, self._settings.draws, *array.shape[1:])

    def _labelled(self, name: str, run: Run) -> Draws:
        if not all(np.isfinite(values).all() for values in run.records.values()):
            raise ModelError(
                "The sampler met a singular covariance, so the data do not pin this model down. "
                "Use a tighter prior, fewer lags or fewer near-identical columns."
            )
        groups = map(numbered, self._label(name, run.records))
        return Draws._make([*groups, storage.pack_states(run.states)])

    def _check(self) -> None:
        """Warn, on behalf of the user's call, about whatever should not be trusted."""
        for warning in self._warnings():
            warnings.warn(warning, stacklevel=3)

    def _warnings(self) -> list[Warning]:
        return [] if self.diagnostics.ok else [ConvergenceWarning(self.diagnostics.advice)]

    @property
    def _converged(self) -> bool:
        """Whether every Monte Carlo result can be trusted, estimates of evidence included."""
        return not any(isinstance(doubt, ConvergenceWarning) for doubt in self._warnings())

    def _findings(self) -> dict[str, str]:
        """Return a model's own lines of the description."""
        return {}

    def _facts(self) -> dict[str, str]:
        sample, settings = self._sample, self._settings
        fitted = sample.index[sample.fitted]
        thinned = f", one in {settings.thin} kept" if settings.thin > 1 else ""
        facts = {
            "Variables": ", ".join(sample.names),
            "Exogenous": ", ".join(sample.exogenous.columns),
            "Sample": f"{fitted[0]} to {fitted[-1]}: {len(fitted)} periods, after {sample.lags} for lags",
            "Excluded": ", ".join(map(str, sample.index[sample.excluded])),
            "Prior": _brief(self.model.prior),
            "Draws": f"{settings.chains} chains of {settings.draws:,}{thinned}, seed {settings.seed}",
            **self._findings(),
            "Verdict": self.diagnostics.advice,
        }
        return {label: text for label, text in facts.items() if text}

    def __repr__(self) -> str:
        lines = (f"  {label:<10} {text}" for label, text in self._facts().items())
        return "\n".join([f"{type(self.model).__name__} fit", *lines])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{label}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._facts().items()
        )
        return f"<p><strong>{type(self.model).__name__} fit</strong></p><table>{rows}</table>"


def _brief(prior: Any) -> str:
    """Describe a prior by the arguments that differ from its defaults."""
    changed = (f for f in dataclasses.fields(prior) if getattr(prior, f.name) != f.default)
    arguments = ", ".join(f"{f.name}={reprlib.repr(getattr(prior, f.name))}" for f in changed)
    return f"{type(prior).__name__}({arguments})"


def numbered(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset with its chains and draws numbered from zero."""
    numbers = {dim: np.arange(size) for dim, size in dataset.sizes.items() if dim in DRAW_DIMS}
    return dataset.assign_coords(numbers)


def _joined(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    return numbered(xr.concat([first, second], "draw")) if first else first
