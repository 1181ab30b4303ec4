"""Regressors that a backtest's window cannot estimate, such as a dummy for a later period."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesvar.data import columns
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError
from bayesvar.fitting.model import Model, needs_of, prepared
from bayesvar.priors import FixedHierarchy, Hierarchical, NormalInverseWishart


def estimable(model: Model, data: pd.DataFrame, ml: bool) -> tuple[Model, list[str]]:
    """Return the model without the regressors that add nothing in ``data``, and their names.

    Of several that are collinear, the first stay. The caller drops the others' columns.
    """
    # A transition variable picks the regime, so it stays even if it is a regressor too.
    optional = [name for name in model.exogenous if name != getattr(model, "transition", None)]
    if not optional:
        return model, []
    sample = prepared(_without(model, optional), data.drop(columns=optional))
    kept = pd.concat([sample.numbers(), sample.exogenous], axis=1)[sample.fitted]
    # Without a prior, the indicator's equation learns only from the rows that have a label.
    labelled = kept[name].notna() if ml and (name := needs_of(model).indicator) else slice(None)
    idle: list[str] = []
    for name in optional:
        wider = kept.assign(**{name: data[name]})
        regressors = wider[[column for column in wider if column in optional]]
        if wider[name].hasnans or (_varies(wider) and _varies(regressors.loc[labelled])):
            kept = wider  # a gap is for the fit to refuse
        else:
            idle.append(name)
    if not idle:
        return model, []
    prior = _prior_without(model, idle, sample)
    return replace(_without(model, idle), prior=prior), idle


def _without(model: Model, dropped: list[str]) -> Model:
    return replace(model, exogenous=[name for name in model.exogenous if name not in dropped])


def _varies(table: pd.DataFrame) -> bool:
    try:
        columns.check_variation(table)
    except DataError:
        return False
    return True


def _prior_without(model: Model, idle: list[str], sample: Sample) -> Any:
    """Return the marginal of a prior whose arrays have a place for each regressor, exogenous last."""
    prior: Any = model.prior
    own = [name not in idle for name in (*needs_of(model).exogenous, *sample.calendar_names)]
    m = len(sample.names)
    if not isinstance(prior, NormalInverseWishart | Hierarchical | FixedHierarchy):
        return prior
    changes = {}
    for field in ("mean", "variance", "spread_scale"):
        array = np.asarray(getattr(prior, field, None))
        # A hierarchy's variances run over one equation's coefficients after another's.
        times = 1 if field == "mean" or isinstance(prior, NormalInverseWishart) else m
        if array.ndim and len(array) % times == 0 and (k := len(array) // times) > len(own):
            keep = np.tile(np.append(np.ones(k - len(own), bool), own), times)
            changes[field] = array[keep] if field == "mean" else array[np.ix_(*[keep] * array.ndim)]
    return replace(prior, **changes)
