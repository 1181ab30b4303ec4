"""What the fits of all three models share: binary equations, beside zero, one or two VARs."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import log_softmax, logsumexp

from bayesvar.data.design import Design, padded
from bayesvar.data.sample import Sample
from bayesvar.models import laws, least_squares
from bayesvar.models.indicator import IndicatorFit
from bayesvar.models.probit.equation import LOG_CDF, Coefficients, Equation, labelled
from bayesvar.models.probit.structure import Structure
from bayesvar.priors.moments import conjugate_prior, samples_tightness
from bayesvar.results.estimates import Maximum
from bayesvar.results.fit import DRAW_DIMS
from bayesvar.results.marginal_likelihood import Estimates, Normal, estimate
from bayesvar.samplers.driver import Records, Target
from bayesvar.samplers.probit import kernel as probit
from bayesvar.samplers.runtime import double_precision, make_key, one_blas_thread
from bayesvar.samplers.simulation import Law
from bayesvar.samplers.steps import regression


def log_labels(index: NDArray, link: str) -> NDArray:
    """Return the log probabilities of 0 and 1, along a new last axis."""
    return LOG_CDF[link](np.stack([-index, index], axis=-1))


def draw_noise(rng: np.random.Generator, link: str, shape: tuple[int, ...]) -> NDArray:
    """Draw the shocks that turn an index into a latent variable."""
    return rng.standard_normal(shape) if link == "probit" else rng.logistic(size=shape)


class ProbitFit(IndicatorFit):
    """The model says how many equations and VARs there are, through its ``_structure``."""

    _remedy = (
        "If the chains still disagree, use fewer predictors or a smaller priors.Probit(scale=)."
    )

    @cached_property
    def _structure(self) -> Structure:
        return self.model._structure(list(self._sample.observed))

    @cached_property
    def _equations(self) -> list[Equation]:
        horizons = range(1, self._structure.horizons + 1)
        return [Equation(self._sample, self._structure.terms, horizon) for horizon in horizons]

    @cached_property
    def _designs(self) -> list[Design]:
        return [least_squares.shorter(self._sample, lags) for lags in self._structure.var_lags]

    @property
    def _switches(self) -> bool:
        return len(self._designs) > 1

    @cached_property
    def _target(self) -> Target:
        sample, structure, prior = self._sample, self._structure, self._structure.prior
        predictors = np.stack([equation.predictors(sample).T for equation in self._equations])
        weights = np.array([equation.weights for equation in self._equations], float)
        problem = probit.Problem(
            predictors=padded(predictors, self._spare, axis=2),
            weights=padded(weights, self._spare, axis=1),
            labels=padded(self._equations[0].labels, self._spare),
            prior_sd=np.array([prior.intercept_scale] + [prior.scale] * predictors.shape[1]),
            regressions=tuple(
                (padded(np.nan_to_num(d.rows), self._spare), conjugate_prior(self.model.prior, d))
                for d in self._designs
            ),
        )
        sampled = bool(self._designs) and samples_tightness(self.model.prior, 1)
        kernel = probit.ProbitKernel(
            structure.link, structure.autoregressive, sample.observed.shape[1], sampled
        )
        return Target(kernel, jax.tree.map(np.asarray, problem))

    def _targets(self) -> dict[str, Target]:
        return {"": self._target}

    def _standing(self, origin: Any, data: pd.DataFrame | None) -> Sample:
        # An autoregressive index remembers much more than the lags, so newer rows alone will not do.
        if data is not None and self._structure.autoregressive:
            newer = self._sample.like(data, self.model.exclude)
            if self._sample.index[0] < newer.index[0] <= self._sample.index[-1] + 1:
                data = pd.concat([self.data.loc[: newer.index[0] - 1], newer.frame()])
        return super()._standing(origin, data)

    # Labels.

    def _join(self, binary: Coefficients, parts: list[xr.Dataset]) -> xr.Dataset:
        """Put the VARs' and the binary equations' named arrays into one dataset."""
        structure = self._structure
        names = [f"{name}(t-{lag})" for name, lag in structure.terms] + list(self.model.exogenous)
        dataset = labelled(binary, names, structure.autoregressive, by_horizon=not parts)
        if self._switches:
            parts = [least_squares.by_regime(parts, [0, 1])]
        return xr.merge([*parts, dataset])

    def _in_data_units(self, standard: Coefficients) -> Coefficients:
        own = (
            e.in_data_units(Coefficients(*(a[:, :, i] for a in standard)))
            for i, e in enumerate(self._equations)
        )
        constants, slopes = (np.stack(arrays, axis=2) for arrays in zip(*own, strict=True))
        return Coefficients(constants, slopes, standard.persistence)

    def _label(self, name: str, records: Records) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
        position, autoregressive = records["position"], self._structure.autoregressive
        turn = position[..., -1] * autoregressive
        slopes = position[..., 1 : position.shape[-1] - autoregressive] / np.cosh(turn)[..., None]
        standard = Coefficients(position[..., 0], slopes, np.tanh(turn))
        parts = []
        for regime, design in enumerate(self._designs):
            parts.append(
                design.label(*regression.reduced_form(records[f"equations_{regime}"]), DRAW_DIMS)
            )
            if samples_tightness(self.model.prior, 1):
                parts[-1]["tightness"] = DRAW_DIMS, np.exp(records["log_tightness"][..., regime])
        stats = xr.Dataset({"acceptance_rate": (DRAW_DIMS, records["acceptance_rate"])})
        return self._join(self._in_data_units(standard), parts), stats, _auxiliary(standard)

    def _var_maxima(self) -> list[Maximum]:
        if not self._switches:
            return [least_squares.estimate(d, d.weights, "The sample") for d in self._designs]
        rows = (least_squares.regime_weights(self._sample, regime) for regime in (0, 1))
        return [least_squares.estimate(d, *own) for d, own in zip(self._designs, rows, strict=True)]

    def _maximise(self) -> Maximum:
        structure, maxima = self._structure, self._var_maxima()
        found = [
            e.maximise(self._sample, structure.link, structure.autoregressive)
            for e in self._equations
        ]
        standard, errors = (
            jax.tree.map(lambda *a: np.stack(a)[None, None], *[f[i] for f in found]) for i in (0, 1)
        )
        return Maximum(
            self._join(self._in_data_units(standard), [m.estimates for m in maxima]),
            self._join(errors, [m.errors for m in maxima]),
            found[0][2] + sum(m.log_likelihood for m in maxima),
            1
            + standard.slopes.shape[-1]
            + structure.autoregressive
            + sum(m.parameters for m in maxima),
            _auxiliary(standard),
        )

    # Within the sample, with the chains pooled.

    @cached_property
    def _standard(self) -> Coefficients:
        return Coefficients(
            *(laws.pooled(self._main.auxiliary[name].to_numpy()) for name in Coefficients._fields)
        )

    def _index(
        self, sample: Sample, draws: NDArray | slice = slice(None), horizon: int = 1
    ) -> NDArray:
        return self._equations[horizon - 1].index(
            sample, laws.taken(self._standard, (draws, horizon - 1))
        )

    @cached_property
    def _var_laws(self) -> list[Law]:
        """Each VAR's law, with zeros out to the longest lag of the model."""
        if not self._designs:
            return []
        law = self._regime_laws()
        return [laws.taken(law, (slice(None), regime)) for regime in range(len(self._designs))]

    def _var_means(self, sample: Sample) -> list[NDArray]:
        return [
            laws.one_step_means(sample, law, sample.observed.to_numpy()) for law in self._var_laws
        ]

    def _log_joint(self, sample: Sample) -> NDArray:
        """Return ``(n, fitted periods, 2)``: the log density of each label with the period's values."""
        logs = log_labels(self._index(sample)[:, sample.fitted], self._structure.link)
        actual = sample.observed.to_numpy()[sample.fitted]
        pairs = zip(self._var_means(sample), self._var_laws, strict=True)
        densities = [laws.log_normal(actual - means, law.root) for means, law in pairs]
        return logs + np.stack(densities, axis=-1) if densities else logs

    def _unknown(self) -> NDArray:
        return super()._unknown() & self._sample.fitted

    def _log_nowcast(self) -> NDArray:
        logs = log_softmax(
            self._log_joint(replace(self._sample, excluded=~self._unknown())), axis=2
        )
        return logsumexp(logs, axis=0) - np.log(len(logs))

    def _log_likelihood(self) -> xr.DataArray:
        sample, logs = self._sample, self._log_joint(self._sample)
        labels = self._indicator.labels[sample.fitted]
        own = np.where(
            labels < 0, logsumexp(logs, axis=2), np.where(labels == 1, logs[..., 1], logs[..., 0])
        )
        kept = (labels >= 0) | bool(self._designs)
        coords = {"time": sample.index[sample.fitted][kept]}
        return xr.DataArray(self._by_chain(own[:, kept]), coords, (*DRAW_DIMS, "time"))

    def _replicates(self) -> NDArray:
        sample, rng = self._sample, np.random.default_rng([self.seed, laws.REPLICATE_STREAM])
        index = self._index(sample)[:, sample.fitted, None]
        labels = index + draw_noise(rng, self._structure.link, index.shape) > 0
        pairs = zip(self._var_means(sample), self._var_laws, strict=True)
        drawn = [means + rng.standard_normal(means.shape) @ law.root.mT for means, law in pairs]
        values = [np.where(labels, drawn[-1], drawn[0])] if drawn else []
        return self._by_chain(np.concatenate([*values, labels], axis=2, dtype=float))

    def _prior_draws(self) -> xr.Dataset:
        self._require_posterior("prior draws")
        problem = self._target.problem
        rng = np.random.default_rng([self.seed, laws.PRIOR_STREAM])
        shape = 1, self._settings.chains * self._settings.draws, len(self._equations)
        position = problem.prior_sd * rng.standard_normal((*shape, len(problem.prior_sd)))
        if self._structure.autoregressive:
            position = np.concatenate(
                [position, np.arctanh(rng.uniform(-1, 1, (*shape, 1)))], axis=3
            )
        records = {"position": position, "acceptance_rate": np.ones(shape[:2])}
        records["log_tightness"] = np.zeros((*shape[:2], len(self._designs)))
        for regime, (_, prior) in enumerate(problem.regressions):
            with double_precision():
                drawn = regression.draw_from_prior(
                    make_key(self.seed, laws.PRIOR_STREAM, regime),
                    prior,
                    count=shape[1],
                    m=self._designs[0].m,
                    unit_first=False,
                    sample_tightness=samples_tightness(self.model.prior, 1),
                )
            records[f"equations_{regime}"] = np.asarray(drawn["equations"])[None]
            records["log_tightness"][0, :, regime] = drawn["log_tightness"]
        return self._label("", records)[0]

    @cached_property
    def _evidence(self) -> Estimates:
        """Integrate over the binary equation, the tightnesses, and labels that pick a VAR."""
        kernel, problem = self._target[:2]
        rng = np.random.default_rng([self.seed, laws.EVIDENCE_STREAM])
        mean, slopes, persistence = laws.taken(self._standard, (slice(None), 0))
        turn = np.arctanh(persistence)[:, None]
        parts = [mean[:, None], slopes * np.cosh(turn), turn[:, : self._structure.autoregressive]]
        size = sum(part.shape[1] for part in parts)
        if "tightness" in self.posterior:
            parts.append(np.log(self.posterior["tightness"].to_numpy()).reshape(len(mean), -1))
        smooth = sum(part.shape[1] for part in parts)
        unknown = self._unknown()[self._sample.lags :] & self._switches
        if unknown.any():
            logs = log_softmax(
                self._log_joint(replace(self._sample, excluded=~self._unknown())), axis=2
            )
            parts.append(rng.random(logs.shape[:2]) < np.exp(logs[..., 1]))

        def ratios(
            train: NDArray, test: NDArray, rng: np.random.Generator
        ) -> tuple[NDArray, NDArray]:
            normal = Normal.fit(train[:, :smooth])
            share = (train[:, smooth:].sum(0) + 1) / (len(train) + 2)

            def log_ratio(points: NDArray) -> NDArray:
                labels, drawn = np.tile(problem.labels, (len(points), 1)), points[:, smooth:]
                labels[:, unknown] = drawn
                logs = probit.log_densities(
                    kernel, (points[:, :size], points[:, size:smooth], labels), problem
                )
                weighting = np.log(np.where(drawn, share, 1 - share)).sum(1)
                return np.asarray(logs) - weighting - normal.log_density(points[:, :smooth])

            fresh = np.hstack(
                [normal.draw(rng, len(test)), rng.random((len(test), len(share))) < share]
            )
            return log_ratio(test), log_ratio(fresh)

        with double_precision(), one_blas_thread():
            values, errors = estimate(self._by_chain(np.hstack(parts)), ratios, rng)
        return Estimates(values + sum(design.log_jacobian for design in self._designs[:1]), errors)


def _auxiliary(standard: Coefficients) -> xr.Dataset:
    dims = (*DRAW_DIMS, "horizon", "predictor")
    return xr.Dataset(
        {name: (dims[: array.ndim], array) for name, array in standard._asdict().items()}
    )
