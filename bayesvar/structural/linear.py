"""Impulse responses and decompositions on the moving-average form of each regime."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.errors import ModelError, switch, whole_number
from bayesvar.protocols import Parts, Posterior
from bayesvar.results.laws import Law, propagate
from bayesvar.results.responses import Responses
from bayesvar.samplers.runtime import one_blas_thread
from bayesvar.structural.identification import Scheme, Shocks
from bayesvar.structural.residuals import equations_of
from bayesvar.structural.shocks import (
    has_separate_volatilities,
    identify,
    of_regressors,
    shock_row,
    sized,
)

_DIVIDED_BY_ZERO = (
    "a shock that is identified this way can move its own variable by almost nothing, so with "
    "unit='variable' no mean exists"
)


def _one_shock(compute: Callable[[int], NDArray], several: bool, shock: int) -> NDArray:
    with one_blas_thread():
        return compute(shock) if several else compute(shock)[:, 0]


def _responses(
    parts: Parts[Posterior],
    title: str,
    compute: Callable[[int], NDArray],
    shocks: Shocks,
    along: pd.Index,
    names: list[str] | None = None,
    no_mean: str = "",
) -> Responses:
    """Wrap ``compute(shock) -> (n, regime, along, variable)``, which must not be a closure, to pickle."""
    several = shocks.impact.shape[1] > 1 and along.name == "horizon"
    coords = {"regime": parts.posterior.main.posterior.indexes["regime"]} if several else {}
    coords |= {
        str(along.name): along,
        "variable": pd.Index(equations_of(parts)),
        "shock": pd.Index(names or shocks.names),
    }

    return Responses(
        title,
        partial(_one_shock, compute, several),
        parts.contents.draw_shape(len(shocks.kept)),
        coords,
        shocks.acceptance_rate,
        no_mean,
        shocks.first_stage_f,
    )


def _dated(title: str, parts: Parts[Posterior], scheme: Scheme) -> str:
    row = shock_row(parts, scheme.period)
    return title if row is None else f"{title}, at the volatility of {parts.sample.index[row]}"


def _propagated(
    slopes: NDArray, impact: NDArray, horizon: int, summed: bool, shock: int
) -> NDArray:
    responses = propagate(slopes, impact[..., [shock]], horizon)[..., 0]
    return responses.cumsum(2) if summed else responses


@dataclass(eq=False)
class _Shares:
    slopes: NDArray
    impact: NDArray
    horizon: int

    def _variance(self, shock: int) -> NDArray:
        return (_propagated(self.slopes, self.impact, self.horizon, False, shock) ** 2).cumsum(2)

    @cached_property
    def _total(self) -> NDArray | int:
        return sum(map(self._variance, range(self.impact.shape[-1])))

    def __call__(self, shock: int) -> NDArray:
        return self._variance(shock) / self._total


def irf(
    parts: Parts[Posterior],
    horizon: int,
    scheme: Scheme,
    regime: Any,
    size: float,
    unit: str,
    cumulative: bool,
    exogenous: Any = None,
) -> Responses:
    """Return the responses from impact to ``horizon``; see `Fit.irf`."""
    horizons = pd.RangeIndex(whole_number("horizon", horizon, 0) + 1, name="horizon")
    law, shocks = identify(parts, scheme, regime)
    if exogenous is None:
        impact = sized(parts, law, shocks, size, unit)
    elif scheme.is_plain:
        impact = (shocks := of_regressors(parts, law, exogenous, size, unit)).impact
    else:
        raise ModelError(
            "The response to an exogenous regressor needs no identification. Leave that out."
        )
    summed = switch("cumulative", cumulative)
    compute = partial(_propagated, law.slopes, impact, horizon, summed)
    title = "Cumulative responses" if summed else "Impulse responses"
    no_mean = _DIVIDED_BY_ZERO * (
        unit == "variable"
        and (scheme.rotates or scheme.name == "long_run" or scheme.target is not None)
    )
    return _responses(
        parts, _dated(title, parts, scheme), compute, shocks, horizons, no_mean=no_mean
    )


def fevd(parts: Parts[Posterior], horizon: int, scheme: Scheme, regime: Any) -> Responses:
    """Return each shock's share of the forecast error variance."""
    horizons = pd.RangeIndex(whole_number("horizon", horizon, 0) + 1, name="horizon")
    law, shocks = identify(parts, scheme, regime)
    shares = _Shares(law.slopes, shocks.impact, horizon)
    return _responses(parts, _dated("Variance shares", parts, scheme), shares, shocks, horizons)


def historical_decomposition(parts: Parts[Posterior], scheme: Scheme) -> Responses:
    """Split each period's values into the shocks that led to them, and a baseline."""
    drawn = scheme.rotates or scheme.instrument is not None
    if drawn and parts.posterior.main.posterior.sizes.get("regime", 1) > 1:
        raise ModelError(
            "Signs, zeros and instruments apply to one regime at a time, and a historical "
            "decomposition runs through all. Use an ordering, or irf and fevd with regime=."
        )
    law, shocks = identify(parts, scheme)
    if not shocks.orthogonal:
        raise ModelError(
            "Generalised shocks overlap, so they do not add up to the data. Choose another identification."
        )
    if np.triu(shocks.impact, 1).any() and has_separate_volatilities(parts):
        raise ModelError(
            "Under separate volatilities, only the shocks in the variables' own order are alike in every "
            "period. Leave out ordering and signs, or fit the model with variables= in another order."
        )
    sample, values = parts.sample, parts.history.values()
    p, (n, _, m) = sample.lags, law.intercept.shape
    exogenous, rows = sample.exogenous.to_numpy()[p:], len(sample.index) - p
    if np.isnan(values).any() or np.isnan(exogenous).any():
        raise ModelError(
            "A historical decomposition needs values in the excluded periods too. Fill them in."
        )
    values = values if len(values) == 1 else values[shocks.kept]
    path = parts.history.regimes()
    path = np.broadcast_to(path if len(path) == 1 else path[shocks.kept], (n, rows, m))
    groups = {name: [j] for j, name in enumerate(shocks.names)}
    groups |= {"others": list(range(len(groups), m))} if len(groups) < m else {}
    compute = partial(
        _contribution, law, shocks.impact, values, exogenous, path, list(groups.values())
    )
    return _responses(
        parts,
        "Historical decomposition",
        compute,
        shocks,
        sample.index[p:],
        [*groups, "baseline"],
    )


def _contribution(
    law: Law,
    impact: NDArray,
    values: NDArray,
    exogenous: NDArray,
    path: NDArray,
    groups: list[list[int]],
    group: int,
) -> NDArray:
    """Return one group of shocks' part of the values under a ``path`` of regimes, or the baseline."""
    (n, rows, m), p = path.shape, values.shape[1] - path.shape[1]
    unmix, every = np.linalg.inv(impact), np.arange(n)[:, None]

    def at(array: NDArray, row: int) -> NDArray:
        return array[:, 0] if array.shape[1] == 1 else array[every, path[:, row], np.arange(m)]

    backwards, data = np.zeros((n, rows + p, m)), values[:, ::-1]
    baseline = group == len(groups)
    backwards[:, rows:] = baseline * data[:, rows:]
    for row in range(rows):
        place, slopes = rows - 1 - row, at(law.slopes, row)
        push = at(law.intercept, row) + at(law.exogenous, row) @ exogenous[row]
        if not baseline:
            errors = data[:, place] - push - _times_lags(slopes, data, place, p)
            own = groups[group]
            push = (at(impact, row)[..., own] @ (at(unmix, row)[:, own] @ errors[..., None]))[
                ..., 0
            ]
        backwards[:, place] = push + _times_lags(slopes, backwards, place, p)
    return backwards[:, None, :rows][:, :, ::-1]


def _times_lags(slopes: NDArray, backwards: NDArray, place: int, p: int) -> NDArray:
    lags = backwards[:, place + 1 : place + 1 + p]
    return (slopes @ lags.reshape(len(lags), slopes.shape[2], 1))[..., 0]
