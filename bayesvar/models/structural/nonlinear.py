"""Responses by simulation: the same random numbers, with and without a shock to the starting state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.exogenous import exogenous_values
from bayesvar.data.periods import following
from bayesvar.errors import DataError, one_of, real_number, whole_number
from bayesvar.models.origins import Start, origin_row
from bayesvar.models.structural.identification import from_covariance
from bayesvar.models.structural.linear import DecomposingFit
from bayesvar.results.memory import require_room
from bayesvar.results.responses import Responses

_PATHS, _DRAWS = 40_000, 400  # where the response itself needs averaging over paths


class StructuralFit(DecomposingFit):
    """A fit that can also trace a shock through its own, perhaps nonlinear, law of motion."""

    _is_linear = False  # whether a shock moves every path alike

    def _at_rest(self, start: Start, values: pd.Series) -> NDArray:
        """Return the lags ``(n, p, ...)`` of a state in which the variables have stayed at ``values``."""
        history = start.history.copy()
        history[..., : len(values)] = values.to_numpy()
        return history

    def response(
        self,
        shock: str,
        horizon: int,
        *,
        size: float = 1.0,
        unit: str = "sd",
        start: Any = None,
        identification: str = "generalised",
        ordering: Sequence[str] | None = None,
        exogenous: Any = None,
        seed: int | None = None,
    ) -> Responses:
        """Return the response to one shock, which may depend on its size, its sign and the state.

        The shock is added to the state, and later regimes follow the simulated paths. If there is
        an indicator, the last variable is its probability, ``P(name)``.

        Parameters
        ----------
        shock
            The variable whose shock it is.
        horizon
            The last period after the shock, which falls at horizon 0.
        size, unit
            The shock is ``size`` standard deviations (``"sd"``) or units of its variable
            (``"variable"``), and may be negative.
        start
            The state that it hits: a period of the sample (by default the last); ``"mean"``, with
            all lags at their sample means; or a mapping that replaces some of those means.
        identification, ordering
            As for `irf`, but generalised by default. The covariance is that of the period's regime,
            or without a period the average over the sample.
        exogenous
            The exogenous regressors after the shock; by default, their sample means.
        seed
            By default the fit's own.
        """
        sample, names = self._sample, self._var_names
        column, m = names.index(one_of("shock", shock, names)), len(names)
        undated = isinstance(start, Mapping | pd.Series) or (
            isinstance(start, str) and start == "mean"
        )
        row = origin_row(sample, None if undated else start)
        index = following(sample.index[: row + 1], whole_number("horizon", horizon, 1))
        regressors = np.tile(sample.exogenous.mean().to_numpy(), (horizon, 1))
        if exogenous is not None:
            regressors = exogenous_values(list(sample.exogenous), index, exogenous)

        draws = self._path_draws(1 if self._is_point else None if self._is_linear else _DRAWS)
        draws = draws if self._is_linear else draws.repeat(_PATHS // len(draws))
        require_room("These paths", (len(draws), horizon, m), "Use a shorter horizon.", copies=12)
        (state,) = self._starts(sample, [row], draws)
        if undated:
            means = pd.Series(np.nanmean(self._var_values(), axis=(0, 1)), names)
            for name, value in ({} if isinstance(start, str) else start).items():
                means[one_of("variable in start", name, names)] = real_number(
                    f"start[{name!r}]", value
                )
            state = state._replace(history=self._at_rest(state, means))
        if np.isnan(state.history).any():
            raise DataError(
                f"The data have a gap just before {sample.index[row]}. Choose another start."
            )

        shocks = from_covariance(
            self._root_at(None if undated else row), names, identification, ordering
        )
        impulse = shocks.impact[state.draws, :, column] * real_number("size", size)
        if one_of("unit", unit, ["sd", "variable"]) == "variable":
            impulse /= shocks.impact[state.draws, column, column, None]
        hit = state.history.copy()
        hit[:, -1:, :m] += impulse[:, None]
        seed = self._seed_for(seed)
        (calm, before), (moved, after) = (
            self._project(s, regressors, seed) for s in (state, state._replace(history=hit))
        )
        changes = np.concatenate([impulse[:, None], (moved - calm)[..., :m]], axis=1)
        if sample.indicator:
            crossed = (hit[:, -1, -1] > 0) * 1.0 - (state.history[:, -1, -1] > 0)
            chances = np.column_stack([crossed, np.subtract(after.chances, before.chances)])  # type: ignore[arg-type]
            changes, names = np.dstack([changes, chances]), [*names, f"P({sample.indicator.name})"]

        by_draw = (
            pd.DataFrame(changes.reshape(len(changes), -1)).groupby(state.draws).mean().to_numpy()
        )
        averages = by_draw.reshape(len(by_draw), *changes.shape[1:])
        coords = {
            "horizon": pd.RangeIndex(horizon + 1),
            "variable": pd.Index(names),
            "shock": pd.Index([shock]),
        }
        return Responses("Responses", lambda _: averages, self._draw_shape(len(averages)), coords)

    def _root_at(self, row: int | None) -> NDArray:
        """Return the covariance's factor ``(n, m, m)`` in a row's regime, or averaged over the sample."""
        root, lags = self._regime_laws().root, self._sample.lags
        n, regimes, m = root.shape[:3]
        path = np.broadcast_to(self._regime_rows(), (n, len(self._sample.index) - lags, m))
        path = path if row is None else path[:, [max(row - lags, 0)]]
        shares = np.stack([(path == regime).mean(1) for regime in range(regimes)], axis=1)
        return np.linalg.cholesky((shares[..., None] * (root @ root.mT)).sum(1))
