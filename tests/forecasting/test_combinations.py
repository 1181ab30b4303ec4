"""Models crossed with their options: each forecast equals a particle filter's, or is refused in words."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesvar as bv
from tests import particles
from tests.examples import MODELS, NAMES, example_data
from tests.monte_carlo import FALSE_ALARM

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

A, B, X, HORIZON = *NAMES, "=1+1", 3
PLAIN = {"variables": NAMES}
KINDS = {
    "plain": bv.BVAR(lags=2, **PLAIN),
    "regressor": bv.BVAR(lags=3, exogenous=X, exclude="1998Q4", **PLAIN),
    "bvar": MODELS["bvar"],
    "student": MODELS["student"],
    "qualvar": MODELS["qualvar"],
    "probvar": bv.ProbVAR(indicator="event", exogenous=X, **PLAIN),
    "lagged": bv.ProbVAR(indicator="event", lagged_indicator=True, **PLAIN),
    "threshold": bv.ThresholdVAR(transition=B, max_delay=2, exogenous=X, trim=0.3, **PLAIN),
}
SLOW = {
    "both": replace(MODELS["qualvar"], errors="student", lags=2, exclude="1998Q4"),
    "volatile": MODELS["volatile"],
    "common": bv.BVAR(lags=2, volatility="common", exclude="1998Q4", **PLAIN),
    "apart": bv.BVAR(errors="student", volatility="separate", exogenous=X, **PLAIN),
    "binary": bv.QualVAR(indicator="event", lags=3, **PLAIN),
}


@cache
def fitted(kind):
    model = (KINDS | SLOW)[kind]
    if kind in ("probvar", "lagged", "threshold"):
        fit = model.fit_ml(example_data(kind), paths=2000)
    else:
        fit = model.fit(example_data(kind), draws=500, tune=60, chains=2, seed=7)
    if "log_variance" in fit.posterior:  # so that it matters, and that where it began does not
        fit.posterior["volatility_persistence"][:], fit.posterior["volatility_deviation"][:] = (
            0.85,
            0.5,
        )
    return fit, particles.pinned(fit)


def check(kind, gaps, first, last, fixed):
    fit, point = fitted(kind)
    model, data = fit.model, fit.data.copy()
    names = [*NAMES, *([model.indicator] if hasattr(model, "indicator") else [])]
    for back, column in gaps:
        data.iloc[last - back, column % len(names)] = np.nan
    known = (
        data[names]
        .iloc[: last + 1]
        .apply(lambda c: c.cat.codes.where(c.notna()) if c.dtype == "category" else c)
    )
    known = known.reindex(pd.period_range(data.index[0], periods=last + 1 + HORIZON)).astype(float)
    conditions = {}
    for step, column in fixed:
        name, period = names[column % len(names)], known.index[last + 1 + step]
        known.loc[period, name] = 1.0
        conditions.setdefault(name, {})[period] = "mid" if name == "grade" else 1.0
    future = np.linspace(0, 1, HORIZON) if model.exogenous else None
    # Data that begin later lean on the fitted ones, which have none of these gaps.
    first = min([first, *(last - back for back, _ in gaps)])
    options = {"data": data.iloc[first:], "origin": data.index[last], "exogenous": future}
    if not (gaps or first) and (last < 39 or (conditions and "log_variance" not in point)):
        del options["data"]

    refusal = None
    if conditions and kind in ("lagged", "threshold"):
        refusal = "cannot forecast under conditions"
    elif kind in ("probvar", "lagged", "threshold") and known[NAMES][: last + 1].isna().any(
        axis=None
    ):
        refusal = "needs complete data"
    if refusal:
        with pytest.raises((bv.ModelError, bv.DataError), match=refusal):
            fit.forecast(HORIZON, conditions=conditions or None, **options)
        return
    ours = fit.forecast(HORIZON, conditions=conditions or None, **options).paths.to_numpy()

    exogenous = np.zeros((len(known), 0))
    if model.exogenous:
        exogenous = np.append(data[X].iloc[: last + 1], future)[:, None]
    ruled = (np.arange(len(known)) >= max(model.lags, 2 * (kind == "threshold"))) & ~(
        known.index.astype(str).isin(model.exclude) & (np.arange(len(known)) <= last)
    )
    centre = (
        known.iloc[: last + 1]
        .reindex(known.index)
        .interpolate(limit_direction="both")
        .to_numpy(copy=True)
    )
    spread = np.append(fit.data[NAMES].drop(list(model.exclude)).std(), 3.0)[: len(names)]
    centre[:, 2:] = 0.0
    theirs = particles.paths(model, point, known.to_numpy(), exogenous, ruled, (centre, spread))
    assert_same(ours.reshape(-1, HORIZON, len(names)), theirs[:, :, -HORIZON:])


def assert_same(ours, theirs):
    """Compare the shares below the oracle's deciles and median, whose runs give its own error."""
    levels = np.quantile(theirs, [0.1, 0.5, 0.9], axis=(0, 1)) + 1e-9
    own, by_run = (ours[:, None] < levels).mean(0), (theirs[:, :, None] < levels).mean(1)
    expected = by_run.mean(0)
    variance = expected * (1 - expected) / len(ours) + by_run.var(0, ddof=1) / len(by_run)
    z = (own - expected) / np.sqrt(variance + 1e-12)
    assert np.abs(z).max() < stats.t.isf(FALSE_ALARM / 2 / z.size, 3 * particles.RUNS), z.round(1)


def cells(rows):
    return st.lists(st.tuples(st.integers(0, rows), st.integers(0, 2)), max_size=4)


CASES = cells(5), st.sampled_from([0, 20, 35]), st.integers(35, 39), cells(HORIZON - 1)


@settings(max_examples=40)
@given(st.sampled_from(list(KINDS)), *CASES)
@example("qualvar", [(0, 2), (1, 2), (0, 1)], 35, 38, [(0, 2), (2, 0)])
@example("student", [(0, 0), (1, 0), (3, 1)], 35, 39, [(1, 0)])
@example("regressor", [(0, 0), (2, 1), (4, 1)], 20, 39, [(0, 1)])
@example("lagged", [(0, 2), (1, 2), (3, 2)], 35, 37, [])
@example("probvar", [(0, 2)], 0, 39, [(1, 2), (2, 2), (0, 0)])
@example("threshold", [], 20, 36, [])
def test_a_forecast_equals_a_particle_filters_or_is_refused(kind, gaps, first, last, fixed):
    check(kind, gaps, first, last, fixed)


@pytest.mark.slow
@settings(max_examples=190)
@given(st.sampled_from([*SLOW, *KINDS]), *CASES)
def test_the_same_for_more_models_and_cases(kind, gaps, first, last, fixed):
    check(kind, gaps, first, last, fixed)
