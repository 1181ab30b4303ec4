"""Impulse responses and decompositions on the moving-average form of each regime."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.errors import ModelError, one_of, real_number, switch, whole_number
from bayesvar.models import laws
from bayesvar.models.origins import ProjectingFit
from bayesvar.models.structural.identification import (
    MAX_ROTATIONS,
    Shocks,
    from_covariance,
    from_signs,
    propagate,
)
from bayesvar.results.responses import Responses
from bayesvar.samplers.runtime import one_blas_thread
from bayesvar.samplers.simulation import Law

Signs = Mapping[str, Mapping[str, Any]]
_ROTATIONS_OF_A_POINT = 1000


class DecomposingFit(ProjectingFit):
    """A fit whose posterior holds a VAR, or one for each regime."""

    def _regime_rows(self) -> NDArray:
        """Return each equation's regime after the first lags, to broadcast to ``(n, rows, m)``."""
        return np.zeros((1, 1, 1), int)

    def _var_values(self) -> NDArray:
        """Return the VAR's variables, to broadcast to ``(n, T, m)``."""
        return self._sample.observed.to_numpy()[None]

    @property
    def _var_names(self) -> list[str]:
        if "equation" not in self.posterior.dims:
            raise ModelError(
                f"{type(self.model).__name__} has no VAR, and so no shocks. Use ProbVAR."
            )
        return [str(name) for name in self.posterior.indexes["equation"]]

    def _regime_laws(self, regime: Any = None) -> Law:
        """Return ``(n, regime, ...)``, for all regimes or the one given."""
        posterior = (
            self.posterior.reindex(lag=1 + np.arange(self._sample.lags), fill_value=0.0)
            if self._sample.lags
            else self.posterior
        )
        labels = posterior.indexes.get("regime")
        if regime is not None and (labels is None or regime not in labels):
            choices = "this model has none" if labels is None else f"choose from {labels.tolist()}"
            raise ModelError(f"There is no regime {regime!r}: {choices}.")
        law = laws.pooled(
            laws.law_of(posterior if regime is None else posterior.sel(regime=regime))
        )
        return (
            law if labels is not None and regime is None else laws.taken(law, (slice(None), None))
        )

    def _identify(
        self,
        regime: Any,
        identification: str,
        ordering: Sequence[str] | None,
        signs: Signs | None,
        sign_horizon: int,
        seed: int | None,
    ) -> tuple[Law, Shocks]:
        names, law = self._var_names, self._regime_laws(regime)
        if signs is None:
            return law, from_covariance(law.root, names, identification, ordering)
        if law.root.shape[1] > 1:
            raise ModelError(
                "Sign restrictions apply to one regime at a time. Name it with regime=."
            )
        if ordering is not None or identification != "recursive":
            raise ModelError("Give signs, or an identification and ordering, not both.")
        draws = np.zeros(_ROTATIONS_OF_A_POINT, int) if self._is_point else np.arange(len(law.root))
        rng = np.random.default_rng([self._seed_for(seed), laws.ROTATION_STREAM])
        shocks = from_signs(
            rng, law.slopes[draws, 0], law.root[draws, 0], names, signs, sign_horizon
        )
        if len(shocks.kept) < len(draws):
            warnings.warn(
                f"{len(draws) - len(shocks.kept):,} of {len(draws):,} draws met the signs in none of "
                f"{MAX_ROTATIONS} rotations, and are left out. The acceptance rate was "
                f"{shocks.acceptance_rate:.2g}.",
                stacklevel=3,
            )
        shocks = shocks._replace(kept=draws[shocks.kept])
        return laws.taken(law, shocks.kept), shocks

    def _responses(
        self,
        title: str,
        compute: Any,
        shocks: Shocks,
        along: pd.Index,
        names: list[str] | None = None,
    ) -> Responses:
        """Wrap ``compute(shock) -> (n, regime, along, variable)``."""
        several = shocks.impact.shape[1] > 1 and along.name == "horizon"
        coords = {"regime": self.posterior.indexes["regime"]} if several else {}
        coords |= {
            str(along.name): along,
            "variable": pd.Index(self._var_names),
            "shock": pd.Index(names or shocks.names),
        }

        def one_shock(shock: int) -> NDArray:
            with one_blas_thread():
                return compute(shock) if several else compute(shock)[:, 0]

        return Responses(
            title, one_shock, self._draw_shape(len(shocks.kept)), coords, shocks.acceptance_rate
        )

    def _draw_shape(self, count: int) -> tuple[int, int]:
        """Keep the chains apart if all their draws are there."""
        chains, draws = self._settings.chains, self._settings.draws
        return (chains, draws) if count == chains * draws else (1, count)

    def irf(
        self,
        horizon: int,
        *,
        identification: str = "recursive",
        ordering: Sequence[str] | None = None,
        signs: Signs | None = None,
        sign_horizon: int = 0,
        size: float = 1.0,
        unit: str = "sd",
        cumulative: bool = False,
        regime: Any = None,
        seed: int | None = None,
    ) -> Responses:
        """Return linear impulse responses, from impact (horizon 0) to ``horizon``.

        Parameters
        ----------
        horizon
            The last period after the shock.
        identification
            ``"recursive"`` (or ``"cholesky"``), or ``"generalised"`` (Pesaran and Shin 1998).
        ordering
            For recursive shocks, every variable from the first to move to the last. By default,
            the posterior's order, in which a latent variable is last.
        signs, sign_horizon
            Identify by sign restrictions instead, such as ``{"policy": {"rate": 1, "inflation":
            -1}}``, that hold from impact through ``sign_horizon``.
        size, unit
            The shock is ``size`` times: one standard deviation (``"sd"``); one unit of its own
            variable on impact (``"variable"``); or its average in the periods when the indicator
            is 1 (``"event"``).
        cumulative
            Add the responses up, as for the level of a growth rate.
        regime
            In a regime model, the one that is assumed to last; by default all, along a dim.
        seed
            For the rotations; by default the fit's own.
        """
        horizons = pd.RangeIndex(whole_number("horizon", horizon, 0) + 1, name="horizon")
        law, shocks = self._identify(regime, identification, ordering, signs, sign_horizon, seed)
        impact, summed = self._sized(law, shocks, size, unit), switch("cumulative", cumulative)

        def compute(shock: int) -> NDArray:
            responses = propagate(law.slopes, impact[..., [shock]], horizon)[..., 0]
            return responses.cumsum(2) if summed else responses

        return self._responses(
            "Cumulative responses" if summed else "Impulse responses", compute, shocks, horizons
        )

    def _sized(self, law: Law, shocks: Shocks, size: float, unit: str) -> NDArray:
        impact = shocks.impact * real_number("size", size)
        if one_of("unit", unit, ["sd", "variable", "event"]) == "variable":
            own = np.abs(shocks.impact[..., shocks.own, np.arange(len(shocks.own))])
            return impact / np.where(shocks.own >= 0, own, 1.0)[..., None, :]
        if unit == "event":
            sample = self._sample
            if sample.indicator is None or sample.indicator.name not in self._var_names:
                raise ModelError("unit='event' needs a latent variable, which only a QualVAR has.")
            events = sample.indicator.labels[sample.fitted] == len(sample.indicator.classes) - 1
            values = self._var_values()[shocks.kept]
            errors = (
                values[:, sample.fitted]
                - laws.one_step_means(sample, laws.taken(law, (slice(None), 0)), values)
            )[:, events]
            average = errors.mean(1)[:, None, :, None]
            if shocks.orthogonal:
                return impact * np.linalg.solve(shocks.impact, average).mT
            return impact * average.mT / np.diagonal(shocks.impact, axis1=2, axis2=3)[..., None, :]
        return impact

    def fevd(
        self,
        horizon: int,
        *,
        identification: str = "recursive",
        ordering: Sequence[str] | None = None,
        signs: Signs | None = None,
        sign_horizon: int = 0,
        regime: Any = None,
        seed: int | None = None,
    ) -> Responses:
        """Return each shock's share of the forecast error variance, from impact to ``horizon``.

        The arguments are those of `irf`. Generalised shares are rescaled to add up to one.
        """
        horizons = pd.RangeIndex(whole_number("horizon", horizon, 0) + 1, name="horizon")
        law, shocks = self._identify(regime, identification, ordering, signs, sign_horizon, seed)

        def variance(shock: int) -> NDArray:
            return (
                propagate(law.slopes, shocks.impact[..., [shock]], horizon)[..., 0] ** 2
            ).cumsum(2)

        total = cache(lambda: sum(map(variance, range(len(shocks.names)))))
        return self._responses(
            "Variance shares", lambda shock: variance(shock) / total(), shocks, horizons
        )

    def historical_decomposition(
        self,
        *,
        ordering: Sequence[str] | None = None,
        signs: Signs | None = None,
        sign_horizon: int = 0,
        seed: int | None = None,
    ) -> Responses:
        """Split each period's values into the shocks that led to them.

        The last "shock", ``baseline``, is what the first lags, the intercept and any exogenous
        regressors alone would give, so that the parts add up to the data. In a regime model each
        period follows its own regime. The arguments are those of `irf`.
        """
        law, shocks = self._identify(None, "recursive", ordering, signs, sign_horizon, seed)
        sample, values = self._sample, self._var_values()
        p, (n, regimes, m) = sample.lags, law.intercept.shape
        exogenous, rows = sample.exogenous.to_numpy()[p:], len(sample.index) - p
        if np.isnan(values).any() or np.isnan(exogenous).any():
            raise ModelError(
                "A historical decomposition needs values in the excluded periods too. Fill them in."
            )
        values = values if len(values) == 1 else values[shocks.kept]
        path = np.broadcast_to(self._regime_rows(), (n, rows, m))
        unmix, every = np.linalg.inv(shocks.impact), np.arange(n)[:, None]

        def at(array: NDArray, row: int) -> NDArray:
            return array[:, 0] if regimes == 1 else array[every, path[:, row], np.arange(m)]

        def compute(shock: int) -> NDArray:
            backwards, data = np.zeros((n, rows + p, m)), values[:, ::-1]
            baseline = shock == len(shocks.names)
            backwards[:, rows:] = baseline * data[:, rows:]
            for row in range(rows):
                place, slopes = rows - 1 - row, at(law.slopes, row)
                push = at(law.intercept, row) + at(law.exogenous, row) @ exogenous[row]
                if not baseline:
                    errors = data[:, place] - push - _times_lags(slopes, data, place, p)
                    push = at(shocks.impact, row)[..., shock] * (
                        at(unmix, row)[:, shock] * errors
                    ).sum(1, keepdims=True)
                backwards[:, place] = push + _times_lags(slopes, backwards, place, p)
            return backwards[:, None, :rows][:, :, ::-1]

        return self._responses(
            "Historical decomposition",
            compute,
            shocks,
            sample.index[p:],
            [*shocks.names, "baseline"],
        )


def _times_lags(slopes: NDArray, backwards: NDArray, place: int, p: int) -> NDArray:
    lags = backwards[:, place + 1 : place + 1 + p]
    return (slopes @ lags.reshape(len(lags), slopes.shape[2], 1))[..., 0]
