"""The chains of a change-point VAR, one set for each number of regimes, and their labels."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesvar.data.design import Design, padded
from bayesvar.data.sample import Sample
from bayesvar.fitting.regimes import RegimeHistory
from bayesvar.models.changepoint.dynamics import ChangePointDynamics
from bayesvar.models.changepoint.posterior import ChangePointPosterior, suffix
from bayesvar.priors import FixedHierarchy
from bayesvar.priors.hierarchy import hierarchy_prior, to_data_units
from bayesvar.protocols import Parts, Sampler
from bayesvar.results.draws import DRAW_DIMS, Contents, Labelled
from bayesvar.samplers.changepoint import partitions
from bayesvar.samplers.changepoint.kernel import ChangePointKernel, State
from bayesvar.samplers.changepoint.problem import Problem
from bayesvar.samplers.driver import Records, Target
from bayesvar.samplers.runtime import double_precision
from bayesvar.samplers.steps.exact import draw_equations

if TYPE_CHECKING:
    from bayesvar.models.changepoint.model import ChangePointVAR


_BY_REGIME = (*DRAW_DIMS, "regime")
_WINDOW_ENDS = (0.2, 0.7, 1.0)  # few, because each but the last makes a new table


def covariances(roots: NDArray) -> NDArray:
    """Return the covariances whose precisions have these roots."""
    inverse = np.linalg.inv(roots)
    return inverse.mT @ inverse


class ChangePointSampler(Sampler):
    """A `ChangePointVAR` bound to a sample."""

    def __init__(self, model: "ChangePointVAR", sample: Sample, spare: int = 0) -> None:
        self.model, self.sample, self._spare = model, sample, spare
        self.hierarchical = not isinstance(model.prior, FixedHierarchy)
        self.counts = [model.regimes] if model.regimes else [*range(1, model.max_regimes + 1)]
        # The regression's rows that the kernel sees, and so counts in a regime's length.
        self.rows = np.arange(len(sample.index) - sample.lags)
        if model.min_regime_length > 1 and sample.edition > 1:
            self.rows = self.rows[sample.fitted[sample.lags :]]
        self._tables: dict[bytes, partitions.Table] = {}

    @cached_property
    def design(self) -> Design:
        """The standardised regression."""
        return Design(self.sample)

    @property
    def breaking(self) -> int:
        """How many coefficients a break changes."""
        return self.design.m * (self.design.k if self.model.breaks == "all" else 1)

    @cached_property
    def problem(self) -> Problem:
        """The problem in which the chain may take any number of regimes."""
        design, b = self.design, self.breaking
        # An excluded period may be missing, and is then no row's lag.
        rows = padded(
            (np.nan_to_num(design.rows) * design.weights[:, None])[self.rows], self._spare
        )
        prefix = np.pad(
            np.cumsum(rows[:, :, None] * rows[:, None], axis=0), ((1, 0), (0, 0), (0, 0))
        )
        prior = hierarchy_prior(self.model.prior, design, b, len(self.rows))
        shortest, log_counts = self.model.min_regime_length, np.zeros(self.model.max_regimes)
        to_units, size = to_data_units(design)[:b, :b], len(self.rows)
        return jax.tree.map(
            np.asarray, Problem(rows, prefix, prior, shortest, log_counts, to_units, size)
        )

    def with_table(self, problem: Problem, state: State) -> Problem:
        """Return the problem with the table of a chain's guide."""
        key = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(state.guide))
        if problem.log_counts[1:].max(initial=-np.inf) < 0 and self._tables:
            # One regime needs none.
            return problem._replace(table=next(iter(self._tables.values())))
        if key not in self._tables:
            with double_precision():
                table = partitions.tabulate(
                    problem.prefix, state.guide, problem.shortest, problem.log_counts
                )
                self._tables[key] = jax.device_get(table)
        return problem._replace(table=self._tables[key])

    def target(self, count: int | None) -> Target:
        """Return the chains for this many regimes, or those that move between all numbers."""
        problem = self.problem
        if count is not None:
            allowed = np.arange(1, self.model.max_regimes + 1) == count
            problem = problem._replace(log_counts=np.where(allowed, 0.0, -np.inf))
        return Target(
            ChangePointKernel(self.hierarchical), problem, count or 0, _WINDOW_ENDS, self.with_table
        )

    def regimes(self, coefficients: NDArray, roots: NDArray) -> xr.Dataset:
        """Label standardised parameters ``(chain, draw, regime, ...)``."""
        labelled = self.design.label(coefficients, covariances(roots), _BY_REGIME)
        return labelled.assign_coords(regime=1 + np.arange(roots.shape[2]))

    def targets(self) -> dict[str, Target]:
        return {suffix(count): self.target(count) for count in self.counts}

    def parts(self, contents: Contents) -> Parts[ChangePointPosterior]:
        posterior = ChangePointPosterior(self, contents)
        history = RegimeHistory(posterior, posterior.regimes)
        return Parts(posterior, history, ChangePointDynamics(posterior, history))

    def label(self, name: str, records: Records) -> Labelled:
        count = int(name.removeprefix("_"))
        posterior = self.regimes(
            *(records[name][:, :, :count] for name in ("coefficients", "roots"))
        )
        posterior["stay_probability"] = _BY_REGIME, 1 - records["leave"][..., :count]
        if count > 1:
            posterior["break_row"] = (
                (*DRAW_DIMS, "break"),
                self.rows[records["edges"][..., 1:count]] + self.design.p,
            )
            posterior.coords["break"] = np.arange(1, count)
        if self.hierarchical:
            posterior.update(self._hierarchy(records))
        reported = records.keys() & {"acceptance_rate", "step_size", "partition_acceptance_rate"}
        stats = xr.Dataset({name: (DRAW_DIMS, records[name]) for name in sorted(reported)})
        kept = records.keys() & {"edges", "coefficients", "roots", "leave", "position", "gram"}
        auxiliary = xr.Dataset()
        for name in sorted(kept):
            dims = (f"{name}_{axis}" for axis in range(2, records[name].ndim))
            auxiliary[name] = (*DRAW_DIMS, *dims), records[name]
        return posterior, stats, auxiliary

    def _hierarchy(self, records: Records) -> dict[str, Any]:
        design, shape = self.design, (*records["mean"].shape[:2], -1, self.design.m)
        centre = design.label(records["mean"].reshape(shape), records["scale"], DRAW_DIMS)
        padding = ((0, 0), (0, 0), (0, design.k * design.m - self.breaking))
        spread = design.name(np.pad(records["spread_sd"], padding).reshape(shape), DRAW_DIMS)
        names = list(spread) if self.model.breaks == "all" else ["intercept"]
        gammas = np.moveaxis(np.exp(records["position"][..., -3:]), 2, 0)
        scalars = zip(["meta_degrees_of_freedom", "stay_alpha", "stay_beta"], gammas, strict=True)
        return (
            {f"meta_{name}": centre[name] for name in names}
            | {f"meta_{name}_sd": spread[name] for name in names}
            | {"meta_scale": centre["covariance"]}
            | {name: (DRAW_DIMS, values) for name, values in scalars}
        )

    def prior_draws(self, rng: np.random.Generator, size: int, count: int) -> xr.Dataset:
        """Draw the parameters of ``count`` regimes from the prior."""
        prior, m, b = self.problem.prior, self.design.m, self.breaking
        deviations = (
            rng.standard_normal((size, count, b)) @ np.linalg.cholesky(prior.spread_scale).T
        )
        scale = np.tile(prior.covariance_scale, (size, 1, 1))
        excess = np.full(size, prior.gamma_shapes[0])
        if self.hierarchical:
            between = draw_equations(
                rng, np.tile(np.eye(count), (size, 1, 1)), prior.spread_degrees - b + count
            )
            deviations = np.linalg.solve(between.mT, deviations)
            scale = covariances(draw_equations(rng, scale, prior.covariance_degrees))
            excess = rng.gamma(excess, prior.gamma_scales[0])
        common = (
            prior.mean
            + rng.standard_normal((size, 1, prior.mean_root.shape[1])) @ prior.mean_root.T
        )
        coefficients = common + np.pad(deviations, ((0, 0), (0, 0), (0, len(prior.mean) - b)))
        roots = draw_equations(rng, np.repeat(scale[:, None], count, axis=1), excess[:, None] + m)
        return self.regimes(coefficients.reshape(1, size, count, -1, m), roots[None])
