"""How ProbVAR and the QR-VAR move on from an origin."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, ndtr

from bayesvar.data.sample import Sample
from bayesvar.fitting import least_squares
from bayesvar.forecasting.conditioning import Classes
from bayesvar.forecasting.densities import FirstStep, Students, conjugate_step, next_row
from bayesvar.forecasting.origins import observed_starts
from bayesvar.forecasting.past import require_history
from bayesvar.forecasting.projection import as_projection, project_linear
from bayesvar.forecasting.scenarios import known_lags, under_scenario
from bayesvar.forecasting.simulation import run_paths
from bayesvar.models.probit.equation import draw_noise
from bayesvar.models.probit.history import ProbitHistory
from bayesvar.models.probit.motion import switching_law, with_index, with_label
from bayesvar.priors.moments import conjugate_prior
from bayesvar.protocols import Dynamics, Projection, Start
from bayesvar.results.draws import FORECAST_STREAM, taken
from bayesvar.results.laws import Law
from bayesvar.results.predictive import Mixture
from bayesvar.samplers.runtime import in_threads


def origin_labels(history: ProbitHistory, sample: Sample, draws: NDArray) -> NDArray:
    """Return ``(n, T)``: the label that each path starts from at each origin, drawn if it is unknown."""
    structure, fitted = history.sampler.structure, history.sample
    if structure.autoregressive:
        require_history(sample, fitted, "the autoregressive index")
    elif structure.lagged_indicator and sample.indicator and sample.indicator.labels.max() < 0:
        require_history(sample, fitted, "the unknown labels")
    return history.drawn_labels(sample, draws, history.contents.rng(FORECAST_STREAM, 4))[:, 1:]


class JointDynamics(Dynamics):
    """That of a model which also forecasts its predictors."""

    def __init__(self, history: ProbitHistory) -> None:
        self.history, self.structure = history, history.sampler.structure
        self.reads_labels = self.structure.lagged_indicator

    @cached_property
    def laws(self) -> list[Law]:
        """Each VAR's law ``(n, ...)``, with the index as its last variable."""
        sample, posterior = self.history.sample, self.history.main.posterior
        terms = [(sample.names.index(name), lag) for name, lag in self.structure.terms]
        return [with_index(law, posterior, terms, sample.lags) for law in self.history.var_laws]

    def starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        sample.require_complete(self.history.contents.kind)
        distinct, places = np.unique(draws, return_inverse=True)
        index, labels = (
            self.history.index(sample, distinct),
            origin_labels(self.history, sample, draws),
        )
        for row, start in zip(rows, observed_starts(sample, rows, draws), strict=True):
            own = index[places, row + 1 - sample.lags : row + 1, None]
            yield Start(draws, np.concatenate([start.history, own], axis=2), labels[:, row])

    def forecast(
        self, sample: Sample, draws: NDArray, regressors: NDArray, fixed: NDArray | None, seed: int
    ) -> Projection:
        made, history = super().forecast(sample, draws, regressors, fixed, seed), self.history
        # Labels that were sampled leave it open which periods each VAR was fitted to.
        sampled = history.sampler.switches and history.unknown.any() and not self.reads_labels
        if history.contents.is_point or sampled:
            return made
        assert made.mixture.log_classes is not None
        return made.refined(
            FirstStep(partial(self._first_step, sample, regressors, made.mixture.log_classes[0]))
        )

    def _first_step(self, sample: Sample, regressors: NDArray, log_labels: NDArray) -> Students:
        sampler, tightness = self.history.sampler, self.history.main.posterior.get("tightness")
        steps = []
        for regime, design in enumerate(sampler.designs):
            prior, weights, own = (
                conjugate_prior(self.structure.var_prior, design),
                design.weights,
                tightness,
            )
            if sampler.switches:
                weights = least_squares.regime_weights(sampler.sample, regime)[0]
                own = None if tightness is None else tightness.sel(regime=regime)
            step = conjugate_step(design, prior, weights, own, next_row(design, sample, regressors))
            steps.append(
                step._replace(log_weights=step.log_weights + sampler.switches * log_labels[regime])
            )
        return Students._make(map(np.vstack, zip(*steps, strict=True)))


class ProbVARDynamics(JointDynamics):
    """A linear VAR, one of whose variables is the latent one."""

    takes_conditions = is_linear = True

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        # With its shock the index is one more variable of a linear VAR, whose exact moments are
        # the paper's equation 2.11.
        return project_linear(
            self._law(start), start.history, regressors, seed, np.zeros((len(start.draws), 1))
        )

    def _law(self, start: Start) -> Law:
        law = taken(self.laws[0], start.draws)
        law.root[:, -1, -1] = 1.0
        return law

    def forecast(
        self, sample: Sample, draws: NDArray, regressors: NDArray, fixed: NDArray | None, seed: int
    ) -> Projection:
        if fixed is None:
            return super().forecast(sample, draws, regressors, fixed, seed)
        (start,) = self.starts(sample, [len(sample.index) - 1], draws)
        law, past = (
            taken(self._law(start), (slice(None), None)),
            known_lags(start.history, regressors.shape[1]),
        )
        classes = Classes(np.full(sample.lags, -1), np.zeros((len(draws), 1)))
        return as_projection(
            under_scenario(past, law, regressors, fixed, seed, classes).paths, classes.cuts
        )


class SwitchingDynamics(JointDynamics):
    """Each period's label is drawn from the index, and picks that period's law."""

    def project(self, start: Start, regressors: NDArray, seed: int) -> Projection:
        link, n, horizon = self.structure.link, len(start.draws), len(regressors)
        noise = draw_noise(np.random.default_rng([seed, FORECAST_STREAM]), link, (horizon, n)).T
        both, history, jump = taken([self.laws[0], self.laws[-1]], start.draws), start.history, None
        simulated = both
        if self.structure.lagged_indicator:
            simulated, jump = with_label(both), self.history.jump(start.draws)
            history = np.insert(history, -1, start.context[:, None], axis=2)
        values = run_paths(
            switching_law, seed, (simulated, noise, jump), history, regressors, False
        ).values
        index = values[..., -1]
        if jump is not None:
            index = index + jump[:, None] * np.column_stack([start.context, values[:, :-1, -2]])
            values = np.delete(values, -2, axis=2)

        # Each period is a mixture over both regimes, given the path before it (equations 16, 17).
        means = np.concatenate(
            in_threads(partial(_means, _inputs(start.history, values, regressors)), both)
        )
        means[..., -1] = np.tile(index, (2, 1))
        sd = np.linalg.norm(np.concatenate([law.root for law in both]), axis=2)
        sd[:, -1] = 1.0 if link == "probit" else np.pi / np.sqrt(3)
        weights = np.stack(in_threads(ndtr if link == "probit" else expit, [-index, index])) / n
        mixture = Mixture(
            means,
            np.broadcast_to(sd[:, None], means.shape),
            np.concatenate(weights),
            np.log(np.maximum(weights.sum(1).T, 1e-300)),
            n * weights[1],
        )
        return Projection(np.dstack([values[..., :-1], index + noise]), mixture)

    def at_rest(self, start: Start, values: pd.Series) -> Start:
        history, law = super().at_rest(start, values).history, taken(self.laws[0], start.draws)
        history[..., -1] = 0.0
        push = (law.slopes[:, -1] * history.reshape(len(history), -1)).sum(1)
        push += (
            law.intercept[:, -1]
            + law.exogenous[:, -1] @ self.history.sample.exogenous.mean().to_numpy()
        )
        history[..., -1] = (push / (1 - law.slopes[:, -1, len(values)]))[:, None]
        return Start(start.draws, history, np.zeros(len(history), bool))


def _inputs(history: NDArray, values: NDArray, regressors: NDArray) -> NDArray:
    """Return each period's lags, exogenous values and constant, ``(n, horizon, ...)``."""
    p, series = history.shape[1], np.concatenate([history, values], axis=1)
    fixed = np.column_stack([regressors, np.ones(len(regressors))])
    lags = [series[:, p - lag : -lag] for lag in range(1, p + 1)]
    return np.concatenate([*lags, np.broadcast_to(fixed, (len(values), *fixed.shape))], axis=2)


def _means(inputs: NDArray, law: Law) -> NDArray:
    effects = [law.slopes.mT, law.exogenous.mT, law.intercept[:, None]]
    return inputs @ np.ascontiguousarray(np.concatenate(effects, axis=1))
