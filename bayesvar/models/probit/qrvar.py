"""The QR-VAR (Nyberg 2018): an observed regime picks the VAR, and a dynamic probit predicts it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import chdtrc, expit, ndtr

from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError, one_of, whole_number
from bayesvar.models import laws, least_squares
from bayesvar.models.origins import Start
from bayesvar.models.probit.fit import draw_noise
from bayesvar.models.probit.joint import JointFit, JointModel, switching_law
from bayesvar.models.probit.structure import Structure
from bayesvar.results.forecast import Mixture
from bayesvar.samplers.runtime import in_threads
from bayesvar.samplers.simulation import Law


class QRVARFit(JointFit):
    """The posterior, or maximum likelihood estimate, of a `QRVAR`."""

    def _project(self, start: Start, regressors: NDArray, seed: int) -> tuple[NDArray, Mixture]:
        link, n, horizon = self.model.link, len(start.draws), len(regressors)
        noise = draw_noise(
            np.random.default_rng([seed, laws.FORECAST_STREAM]), link, (horizon, n)
        ).T
        both = laws.taken(self._joint_laws, start.draws)
        values = laws.run_paths(
            switching_law, seed, (both, noise), start.history, regressors, linear=False
        ).values

        # Each period is a mixture over both regimes, given the path before it (equations 16, 17).
        p = start.history.shape[1]
        series = np.concatenate([start.history, values], axis=1)
        inputs = [series[:, p - lag : -lag] for lag in range(1, p + 1)]
        inputs += [
            np.broadcast_to(
                np.column_stack([regressors, np.ones(horizon)]),
                (n, horizon, regressors.shape[1] + 1),
            )
        ]
        stacked = np.concatenate(inputs, axis=2)

        def in_regime(law: Law) -> NDArray:
            effects = [law.slopes.mT, law.exogenous.mT, law.intercept[:, None]]
            return stacked @ np.ascontiguousarray(np.concatenate(effects, axis=1))

        means = np.concatenate(in_threads(in_regime, both))
        sd = np.linalg.norm(np.concatenate([law.root for law in both]), axis=2)
        sd[:, -1] = 1.0 if link == "probit" else np.pi / np.sqrt(3)
        index = values[..., -1]
        weights = np.stack(in_threads(ndtr if link == "probit" else expit, [-index, index])) / n
        log_classes = np.log(np.maximum(weights.sum(1).T, 1e-300))
        mixture = Mixture(
            means,
            np.broadcast_to(sd[:, None], means.shape),
            np.concatenate(weights),
            log_classes,
            n * weights[1],
        )
        return np.dstack([values[..., :-1], index + noise]), mixture

    def _regime_rows(self) -> NDArray:
        labels = self._indicator.labels.copy()
        labels[self._unknown()] = self.nowcast() > 0.5
        return np.maximum(labels, 0)[None, self._sample.lags :, None]

    def _at_rest(self, start: Start, values: pd.Series) -> NDArray:
        history, law = super()._at_rest(start, values), laws.taken(self._joint_laws[0], start.draws)
        history[..., -1] = 0.0
        push = (law.slopes[:, -1] * history.reshape(len(history), -1)).sum(1)
        push += (
            law.intercept[:, -1] + law.exogenous[:, -1] @ self._sample.exogenous.mean().to_numpy()
        )
        history[..., -1] = (push / (1 - law.slopes[:, -1, len(values)]))[:, None]
        return history

    def likelihood_ratio_test(self) -> pd.Series:
        """Test the two VARs against one, with the smaller of their lag orders.

        Returns
        -------
        pandas.Series
            The ``statistic``, its ``degrees_of_freedom`` and its chi-square ``p_value``, by least
            squares on the periods whose regime is known.
        """
        apart, design = self._var_maxima(), min(self._designs, key=lambda design: design.p)
        known = design.weights * (self._equations[0].labels >= 0)
        together = least_squares.estimate(design, known, "The sample")
        statistic = 2 * (sum(m.log_likelihood for m in apart) - together.log_likelihood)
        degrees = sum(m.parameters for m in apart) - together.parameters
        return pd.Series(
            {
                "statistic": statistic,
                "degrees_of_freedom": degrees,
                "p_value": chdtrc(degrees, statistic),
            }
        )


@dataclass(frozen=True, kw_only=True)
class QRVAR(JointModel[QRVARFit]):
    """A VAR for each value of a binary indicator, which an autoregressive probit or logit predicts.

    Parameters
    ----------
    indicator
        The binary column. Where it is unknown, `fit` samples it; `fit_ml` estimates from the other
        periods.
    lags
        The VARs' order: one number, or those of regimes 0 and 1.
    probit_lags
        The lags that enter the binary equation, as for `ProbVAR`.
    link
        ``"probit"`` or ``"logit"``.
    prior, probit_prior
        Each VAR's prior, as for `BVAR`; and the binary equation's, a `priors.Probit`.
    variables, exogenous, exclude
        As for `BVAR`. Exogenous regressors enter the binary equation too.
    """

    link: str = "probit"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("link", self.link, ["probit", "logit"])

    def _checked_lags(self) -> Any:
        orders = tuple(self.lags) if isinstance(self.lags, list | tuple) else (self.lags,) * 2
        if len(orders) != 2:
            raise ModelError(
                f"lags must be one number or one for each of two regimes, not {self.lags!r}."
            )
        return tuple(whole_number("lags", order, 1) for order in orders)

    def _fit_type(self) -> type[QRVARFit]:
        return QRVARFit

    def _structure(self, names: list[str]) -> Structure:
        return Structure(
            self._terms(names), self.probit_prior, self.lags, self.link, autoregressive=True
        )

    def _prepare(self, data: object) -> Sample:
        sample = super()._prepare(data)
        for regime, lags in enumerate(self.lags):
            weights, subject = least_squares.regime_weights(sample, regime)
            needed = lags * sample.observed.shape[1] + len(self.exogenous) + 2
            if weights.sum() < needed:
                raise ModelError(
                    f"{subject} has too few observations for {lags} lags: {weights.sum():.0f}, where at "
                    f"least {needed} are needed. Give that regime fewer lags, or use fewer variables."
                )
        return sample

    def select_lags(self, data: pd.DataFrame, max_lags: int) -> pd.DataFrame:
        """Tabulate the VARs' AIC and BIC for each pair of orders, as `BVAR.select_lags` does."""
        return least_squares.lag_table(self, data, max_lags, by_regime=True)
