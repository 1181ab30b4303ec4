"""A fit's VAR, or its VAR for each regime, with shocks identified by a `Scheme`."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesvar.data.periods import matching
from bayesvar.errors import DataError, ModelError, one_of, real_number
from bayesvar.protocols import Parts, Posterior
from bayesvar.results import laws
from bayesvar.results.draws import ROTATION_STREAM, taken
from bayesvar.results.laws import Law, regime_laws
from bayesvar.structural.identification import (
    MAX_ROTATIONS,
    Scheme,
    Shocks,
    from_covariance,
    from_signs,
)

_ROTATIONS_OF_A_POINT = 1000


def shock_variables(parts: Parts[Posterior]) -> list[str]:
    """Return the variables that have an equation, and so a shock."""
    posterior = parts.posterior.main.posterior
    if "equation" not in posterior.dims:
        raise ModelError(f"{parts.contents.kind} has no VAR, and so no shocks. Use ProbVAR.")
    return [str(name) for name in posterior.indexes["equation"]]


def shock_row(parts: Parts[Posterior], period: Any) -> int | None:
    """Return the row whose volatility the shocks have, if it changes; by default the last."""
    index = parts.sample.index[parts.sample.lags :]
    if "log_variance" not in parts.posterior.main.posterior:
        if period is None:
            return None
        raise ModelError(
            "period= picks a volatility, and this model's does not change. Leave it out; or, for a "
            "regime's responses, use regime=."
        )
    (found,) = np.nonzero(matching(index, [str(index[-1] if period is None else period)], "period"))
    if len(found) != 1:
        raise DataError(f"period={period} must name one period from {index[0]} to {index[-1]}.")
    return parts.sample.lags + int(found[0])


def identify(parts: Parts[Posterior], scheme: Scheme, regime: Any = None) -> tuple[Law, Shocks]:
    """Return the laws ``(n, regime, ...)`` of the draws that have such shocks, and the shocks."""
    identification, ordering, signs, sign_horizon, seed, _ = scheme
    names = shock_variables(parts)
    law = regime_laws(parts.posterior.main.posterior, parts.sample.lags, regime)
    if (row := shock_row(parts, scheme.period)) is not None:
        law = law._replace(root=law.root * parts.history.spreads(row)[:, None, None])
    if signs is None:
        return law, from_covariance(law.root, names, identification, ordering)
    if law.root.shape[1] > 1:
        raise ModelError("Sign restrictions apply to one regime at a time. Name it with regime=.")
    if ordering is not None or identification != "recursive":
        raise ModelError("Give signs, or an identification and ordering, not both.")
    draws = (
        np.zeros(_ROTATIONS_OF_A_POINT, int)
        if parts.contents.is_point
        else np.arange(len(law.root))
    )
    rng = np.random.default_rng([parts.contents.seed(seed), ROTATION_STREAM])
    shocks = from_signs(rng, law.slopes[draws, 0], law.root[draws, 0], names, signs, sign_horizon)
    if len(shocks.kept) < len(draws):
        warnings.warn(
            f"{len(draws) - len(shocks.kept):,} of {len(draws):,} draws met the signs in none of "
            f"{MAX_ROTATIONS} rotations, and are left out. The acceptance rate was "
            f"{shocks.acceptance_rate:.2g}.",
            stacklevel=4,
        )
    shocks = shocks._replace(kept=draws[shocks.kept])
    return taken(law, shocks.kept), shocks


def sized(parts: Parts[Posterior], law: Law, shocks: Shocks, size: float, unit: str) -> NDArray:
    """Return the impact of shocks that are ``size`` times a ``unit``."""
    impact = shocks.impact * real_number("size", size)
    if one_of("unit", unit, ["sd", "variable", "event"]) == "variable":
        own = np.abs(shocks.impact[..., shocks.own, np.arange(len(shocks.own))])
        return impact / np.where(shocks.own >= 0, own, 1.0)[..., None, :]
    if unit == "event":
        sample = parts.sample
        if sample.indicator is None or sample.indicator.name not in shock_variables(parts):
            raise ModelError("unit='event' needs a latent variable, which only a QualVAR has.")
        events = sample.indicator.labels[sample.fitted] == len(sample.indicator.classes) - 1
        values = parts.history.values()[shocks.kept]
        errors = (
            values[:, sample.fitted]
            - laws.one_step_means(sample, taken(law, (slice(None), 0)), values)
        )[:, events]
        average = errors.mean(1)[:, None, :, None]
        if shocks.orthogonal:
            return impact * np.linalg.solve(shocks.impact, average).mT
        return impact * average.mT / np.diagonal(shocks.impact, axis1=2, axis2=3)[..., None, :]
    return impact
