"""The fit of a threshold model, Bayesian or by least squares."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

from bayesvar.data.periods import ordinals
from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError
from bayesvar.models import laws, least_squares
from bayesvar.models.origins import Start, observed_starts
from bayesvar.models.regimes import RegimeFit
from bayesvar.models.threshold.grid import Choice, Grid
from bayesvar.models.threshold.motion import Switching, threshold_law
from bayesvar.models.threshold.posterior import Posterior
from bayesvar.results.dates import date_table
from bayesvar.results.estimates import Maximum
from bayesvar.results.fit import DRAW_DIMS
from bayesvar.results.forecast import Mixture, equal_mixture
from bayesvar.results.marginal_likelihood import MarginalLikelihood, exact
from bayesvar.samplers.driver import Records, Run
from bayesvar.samplers.steps import regression

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BY_REGIME = (*DRAW_DIMS, "regime")


class ThresholdFit(RegimeFit):
    """The posterior, or least-squares estimate, of a `ThresholdVAR`.

    Regimes are numbered from 1, lowest values of the transition variable first; those after a
    break follow those before it.
    """

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.model, self._sample)

    @cached_property
    def _posteriors(self) -> list[Posterior]:
        return [Posterior(self._grid, block) for block in self._grid.blocks]

    @property
    def _regime_numbers(self) -> NDArray:
        return 1 + np.arange(self._grid.sides * self.model.regimes)

    def _runs(self, done: int, progress: bool, previous: object = None) -> dict[str, Run]:
        settings = self._settings
        drawn = [
            p.draw([self.seed, i], settings.chains, done, settings.draws)
            for i, p in enumerate(self._posteriors)
        ]
        choice, log_tightness, equations = jax.tree.map(
            lambda *arrays: np.stack(arrays, axis=2), *drawn
        )
        return {
            "": Run(
                [()], choice._asdict() | {"log_tightness": log_tightness, "equations": equations}
            )
        }

    def _parameters(self, equations: NDArray) -> xr.Dataset:
        """Label ``equations (chain, draw, block, regime, ...)``."""
        grid, m = self._grid, self._grid.design.m
        shape = (*equations.shape[:2], equations.shape[3])
        coefficients, covariance = np.zeros((*shape, grid.design.k, m)), np.zeros((*shape, m, m))
        for i, block in enumerate(grid.blocks):
            rows, columns = np.flatnonzero(grid.used)[:, None], np.array(block)
            own = regression.reduced_form(equations[:, :, i])
            coefficients[..., rows, columns], covariance[..., columns[:, None], columns] = own
        return grid.design.label(coefficients, covariance, _BY_REGIME).assign_coords(
            regime=self._regime_numbers
        )

    def _points(self, choice: Choice, **by_block: NDArray) -> tuple[xr.Dataset, xr.Dataset]:
        """Return the points ``(chain, draw, block, ...)`` as a user sees them, and whole."""
        model, dims = self.model, (*DRAW_DIMS, "equation", "side", "boundary")
        # NetCDF cannot hold an empty axis, so one regime gets a threshold that nothing exceeds.
        padded = np.concatenate(
            [choice.thresholds, np.full((*choice.delays.shape, 1), np.inf)], axis=-1
        )
        whole = xr.Dataset(
            {
                n: (dims[: a.ndim], a)
                for n, a in choice._replace(thresholds=padded)._asdict().items()
            }
        )
        shown = xr.Dataset({name: (dims[:3], values) for name, values in by_block.items()})
        if model.regimes > 1:
            shown["threshold"] = dims, choice.thresholds
            shown["delay"] = dims[:4], choice.delays
        if model.structural_break:
            shown["break_row"] = dims[:3], choice.break_at + self._sample.lags
        labels = {
            "equation": self._sample.names if model.by_equation else None,
            "side": ["before", "after"]
            if model.structural_break and not model.same_threshold
            else None,
            "boundary": [1, 2] if model.regimes == 3 else None,
        }
        for dim in labels.keys() & shown.dims:
            shown = shown.assign_coords({dim: labels[dim]}) if labels[dim] else shown.isel({dim: 0})
        return shown, whole

    def _label(self, name: str, records: Records) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
        extra = (
            {"tightness": np.exp(records["log_tightness"])} if self._posteriors[0].sampled else {}
        )
        shown, whole = self._points(
            Choice._make(records[field] for field in Choice._fields), **extra
        )
        stats = xr.Dataset({"acceptance_rate": (DRAW_DIMS, np.ones(records["break_at"].shape[:2]))})
        return self._parameters(records["equations"]).merge(shown), stats, whole

    def _maximise(self) -> Maximum:
        grid, maxima, choices, profiles = self._grid, [], [], []
        for block in grid.blocks:
            choice, profile = grid.least_squares(block)
            regimes = grid.regimes(choice) + 1
            members = {f"Regime {r}": grid.fitted * (regimes == r) for r in self._regime_numbers}
            maxima.append(
                [
                    least_squares.estimate(grid.design, rows, name, grid.used, block)
                    for name, rows in members.items()
                ]
            )
            choices.append(choice)
            profiles.append(np.array(profile, float).tolist())
        self._results["profiles"] = profiles

        def joined(part: str) -> xr.Dataset:
            blocks = [
                least_squares.by_regime([getattr(m, part) for m in own], self._regime_numbers)
                for own in maxima
            ]
            return sum(blocks[1:], blocks[0])  # each is zero outside its own equations

        shown, whole = self._points(
            jax.tree.map(lambda *arrays: np.stack(arrays)[None, None], *choices)
        )
        flat = [maximum for own in maxima for maximum in own]
        searched = sum(array.size for name, array in shown.items() if name != "delay")
        log_likelihood, size = sum(m.log_likelihood for m in flat), sum(m.parameters for m in flat)
        return Maximum(
            joined("estimates").merge(shown),
            joined("errors"),
            log_likelihood,
            size + searched,
            whole,
        )

    def log_marginal_likelihood(self, method: str | None = None) -> MarginalLikelihood:
        """Return the log marginal likelihood, which is exact: a sum over the grid."""
        self._require_posterior("marginal likelihood")
        total = sum(logsumexp(posterior.table.log_joint) for posterior in self._posteriors)
        return exact(total + self._grid.design.log_jacobian, method)

    # The regimes.

    @cached_property
    def _choice(self) -> Choice:
        """The points ``(n, m, ...)``, with the chains pooled and one for each equation."""
        arrays = (laws.pooled(self._main.auxiliary[field].to_numpy()) for field in Choice._fields)
        choice = Choice._make(array.repeat(len(self._grid.blocks[0]), axis=1) for array in arrays)
        return choice._replace(thresholds=choice.thresholds[..., :-1])

    def _blocks(self) -> dict[str, int]:
        """Return a name for each set of equations that share their regimes, and one of them."""
        return (
            {name: j for j, name in enumerate(self._sample.names)}
            if self.model.by_equation
            else {"all": 0}
        )

    def regime_probability(self) -> pd.DataFrame:
        """Return the probability of each regime in each fitted period; by equation, if they differ."""
        tables, fitted = {}, self._grid.fitted
        for name, j in self._blocks().items():
            regimes = self._grid.regimes(laws.taken(self._choice, (slice(None), j)))[:, fitted] + 1
            shares = {number: (regimes == number).mean(0) for number in self._regime_numbers}
            tables[name] = pd.DataFrame(
                shares, self._sample.index[self._sample.fitted]
            ).rename_axis(columns="regime")
        return (
            pd.concat(tables, axis=1, names=["equation"])
            if self.model.by_equation
            else tables["all"]
        )

    def break_dates(self, level: float = 0.95) -> pd.DataFrame:
        """Return the first period after the break: its ``median``, and a ``lower`` and ``upper`` bound.

        Parameters
        ----------
        level
            The probability between the bounds. For ``fit_ml`` all three are the estimate.
        """
        if not self.model.structural_break:
            raise ModelError("This model has no break. Fit it with structural_break=True.")
        blocks = self._blocks()
        rows = self._choice.break_at[:, list(blocks.values())] + self._sample.lags
        return date_table(self._sample.index, rows, level).set_axis(
            pd.Index(list(blocks), name="equation")
        )

    def profile(self) -> pd.DataFrame:
        """Return the criterion of ``fit_ml`` along its grid, at the best of everything else.

        Returns
        -------
        pandas.DataFrame
            The log determinant of the residual covariance, a column for each separate search: by
            break date if there is one, else by delay and (lowest) threshold.
        """
        self._require_point("a criterion's profile")
        curves = {}
        for name, rows in zip(self._blocks(), self._results["profiles"], strict=True):
            table = pd.DataFrame(rows, columns=["break", "delay", "threshold", "criterion"])
            if self.model.structural_break:
                dates = self._sample.index[table["break"].astype(int) + self._sample.lags]
                curves[name] = table["criterion"].set_axis(dates.rename("break"))
            elif self.model.regimes > 1:
                curves[name] = (
                    table.astype({"delay": int}).groupby(["delay", "threshold"])["criterion"].min()
                )
            else:
                raise ModelError("With one regime and no break, nothing was searched.")
        return pd.DataFrame(curves)

    def plot_regimes(self) -> "Figure":
        """Draw the probability of each regime through the sample."""
        from bayesvar.plots.regimes import shares_figure

        table = self.regime_probability().reindex(self._sample.index)
        by_block = (
            {name: table[name] for name in self._blocks()}
            if self.model.by_equation
            else {"all": table}
        )
        return shares_figure(
            {
                f"Regime probabilities of {name}"
                if self.model.by_equation
                else "Regime probabilities": own
                for name, own in by_block.items()
            }
        )

    def plot_profile(self) -> "Figure":
        """Draw the `profile` of ``fit_ml``; for ``fit``, the posterior of the break or threshold."""
        from bayesvar.plots.regimes import curves_figure

        if self._is_point:
            return curves_figure(
                self.profile(), "Log determinant of the residual covariance", stems=False
            )
        curves = {}
        for name, j in self._blocks().items():
            break_at, delays, thresholds = laws.taken(self._choice, (slice(None), j))
            if self.model.structural_break:
                dates = self._sample.index[self._sample.lags :]
                curves[name] = pd.Series(
                    np.bincount(break_at, minlength=len(dates)) / len(break_at), dates
                )
            elif self.model.regimes > 1:
                points = pd.DataFrame({"delay": delays[:, 0], "threshold": thresholds[:, 0, 0]})
                curves[name] = points.value_counts(normalize=True).sort_index()
            else:
                raise ModelError("With one regime and no break, there is no grid to draw.")
        return curves_figure(pd.DataFrame(curves), "Posterior probability", stems=True)

    def _findings(self) -> dict[str, str]:
        found: dict[str, list[str]] = {"Break": [], "Threshold": []}
        for name, j in self._blocks().items():
            prefix = f"{name}: " * self.model.by_equation
            if self.model.structural_break:
                found["Break"].append(f"{prefix}{self.break_dates().loc[name, 'median']}")
            for side in range(
                self._grid.sides - self.model.same_threshold if self.model.regimes > 1 else 0
            ):
                delays = self._choice.delays[:, j, side]
                thresholds = self._choice.thresholds[:, j, side]
                delay = np.bincount(delays).argmax()
                levels = " and ".join(
                    f"{level:.4g}" for level in np.median(thresholds[delays == delay], axis=0)
                )
                found["Threshold"].append(f"{prefix}{self.model.transition}(t-{delay}) at {levels}")
        return {label: "; ".join(parts) for label, parts in found.items()}

    # The future, and the past again.

    def _starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        self.model._check_complete(sample)
        shift = ordinals(sample.index)[0] - ordinals(self._sample.index)[0]
        outside = sample.exogenous.get(
            self.model.transition, pd.Series(0.0, sample.index)
        ).to_numpy()
        for row, start in zip(rows, observed_starts(sample, rows, draws), strict=True):
            first = row + 1 - sample.lags
            yield start._replace(context=(first + shift, outside[first : row + 1]))

    def _project(self, start: Start, regressors: NDArray, seed: int) -> tuple[NDArray, Mixture]:
        first_row, past = start.context
        names, n = self._sample.names, len(start.draws)
        column, outside = self.model._source(names, past, regressors)
        choice = laws.taken(self._choice, start.draws)
        break_step = choice.break_at - first_row + (0 if self.model.structural_break else 2**40)
        rule = Switching(
            laws.taken(self._law, start.draws),
            break_step,
            choice.delays,
            choice.thresholds,
            np.full(n, column),
            np.tile(outside, (n, 1)),
        )
        values, mean, sd = laws.run_paths(
            threshold_law, seed, rule, start.history, regressors, linear=False
        )
        return values, equal_mixture(mean, sd)

    def _regime_rows(self) -> NDArray:
        return self._grid.regimes(self._choice).mT

    def _prior_draws(self) -> xr.Dataset:
        self._require_posterior("prior draws")
        rng = np.random.default_rng([self.seed, laws.PRIOR_STREAM])
        size = self._settings.chains * self._settings.draws
        return self._parameters(
            np.stack([p.draw_from_prior(rng, size) for p in self._posteriors], axis=1)[None]
        )
