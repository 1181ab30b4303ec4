"""The change in a forecast between the fitted data and newer ones, split among its causes.

The data change in stages: revisions, releases, exclusions, labels. Each stage is conditioned on with the
same draws and random numbers, and `attribution` splits its change among its own causes, so the parts
add up and none depends on the order of the columns.
"""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesvar.data.columns import dated_frame
from bayesvar.data.design import padded
from bayesvar.data.exogenous import exogenous_values
from bayesvar.data.mixed import PLAIN, longest_reach, spans_of
from bayesvar.data.periods import following, matching
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError, one_of
from bayesvar.forecasting.attribution import Cause, Question, impacts
from bayesvar.forecasting.linear import Conditioner
from bayesvar.forecasting.nowcasts import memory_of
from bayesvar.forecasting.origins import standing_in
from bayesvar.forecasting.past import Window, from_the_prior, window_of
from bayesvar.protocols import Parts, Posterior
from bayesvar.results.news import News

_DRAWS = 2000  # at most, where each needs Gibbs steps
_FURTHEST = 400  # periods after the data
_ROUNDING = 1e-9  # of a series' deviation: a smaller change is no revision
_COLUMNS = ["kind", "variable", "period", "actual", "expected", "impact"]


def _table(sample: Sample) -> pd.DataFrame:
    return pd.concat([sample.observed, sample.exogenous], axis=1)


def _stages(fitted: Sample, newer: Sample) -> list[Sample]:
    """Return the fitted data, the revised, those with the releases, and the newer, on the same rows."""
    if newer.index[0] > fitted.index[-1] + 1 or newer.index[-1] < fitted.index[-1]:
        raise DataError(
            f"The newer data, {newer.index[0]} to {newer.index[-1]}, must go on from the fitted ones, "
            f"which end in {fitted.index[-1]}. Give the periods since, or fit the older data."
        )
    newer = newer.part(slice(int((newer.index < fitted.index[0]).sum()), None))
    then, now = _table(fitted).reindex(newer.index), _table(newer)
    then[list(newer.exogenous)] = then[list(newer.exogenous)].fillna(newer.exogenous)
    now = now.mask((now - then).abs() <= _ROUNDING * then.std(), then)
    labels = newer.indicator
    if labels and fitted.indicator:
        spare = len(newer.index) - len(fitted.index)
        labels = replace(labels, labels=padded(fitted.indicator.labels, spare, -1))
    return [
        replace(
            newer,
            observed=table[list(newer.observed)],
            exogenous=table[list(newer.exogenous)],
            indicator=own,
        )
        for table, own in (
            (then, labels),
            (now.where(then.notna()), labels),
            (now, labels),
            (now, newer.indicator),
        )
    ]


def _target(sample: Sample, variable: Any, period: Any) -> tuple[int, int]:
    """Return the row, which may be after the sample, and the column of what is asked about."""
    if variable is None:
        variable = sample.indicator.name if sample.indicator else [*sample.slow, *sample.names][0]
    name, last = one_of("variable", str(variable), sample.names), len(sample.index) - 1
    index, slow = (
        sample.index.append(following(sample.index, _FURTHEST)),
        sample.slow.get(name, PLAIN),
    )
    rows = np.arange(len(index))
    possible = slow.ends(index) & (rows >= max(slow.reach, sample.lags))
    if period is None:
        known = np.flatnonzero(sample.numbers()[name].notna()).max(initial=-1)
        possible &= rows > (known if name in sample.observed else max(known, last - 1))
        return int(possible.argmax()), sample.names.index(name)
    (found,) = np.nonzero(possible & matching(index, [str(period)], "period"))
    if len(found) != 1:
        kind = f"figure of {name!r}" if name in sample.slow else "period"
        raise DataError(
            f"period={period} must name one {kind}, within the data or soon after them, such as "
            f"{str(index[(possible & (rows > last)).argmax()])!r}."
        )
    return int(found[0]), sample.names.index(name)


def _span(periods: pd.Index) -> str:
    return str(periods[0]) if len(periods) == 1 else f"{periods[0]}..{periods[-1]}"


class Asked(NamedTuple):
    """The arguments of a fit's ``news``."""

    data: object
    variable: Any
    period: Any
    exogenous: Any


def explained(
    parts: Parts[Posterior], conditioner: Conditioner, asked: Asked, exclude: Sequence[str]
) -> News:
    """Explain the change in one forecast, with any warnings on behalf of the user's call."""
    newer, caveats = standing_in(parts, dated_frame(asked.data), exclude)
    found = _news(conditioner, newer, *asked[1:])
    for caveat in dict.fromkeys([*caveats, *from_the_prior(parts.sample), *from_the_prior(newer)]):
        warnings.warn(caveat, stacklevel=3)
    return found


def _news(
    conditioner: Conditioner, newer: Sample, variable: Any, period: Any, exogenous: Any
) -> News:
    contents = conditioner.contents
    stages = _stages(contents.sample, newer)
    newest, (row, column) = stages[-1], _target(stages[-1], variable, period)
    # The fit's forecast ran through any new periods that are excluded, so those are left out only later.
    left_out = newest.excluded & (newest.index > contents.sample.index[-1])
    stages = [*(replace(own, excluded=own.excluded & ~left_out) for own in stages[:3]), *stages[2:]]
    index, m = newest.index, len(newest.names)
    ahead = following(index, max(row + 1 - len(index), 0))
    regressors = np.zeros((0, newest.exogenous.shape[1]))
    if len(ahead):
        regressors = exogenous_values(list(newest.exogenous), ahead, exogenous)

    tables = [_table(stage) for stage in stages[:3]]
    revised, released = (a.ne(b) & (a.notna() | b.notna()) for a, b in itertools.pairwise(tables))
    relabelled = (stages[0].numbers().fillna(-1) != newest.numbers().fillna(-1)).iloc[:, -1] & bool(
        newest.indicator
    )
    # The window takes in the target and every release, so that each has its expected value.
    first_release = np.flatnonzero(released.any(axis=1)).min(initial=len(index))
    since = min(
        row - memory_of(newest),
        first_release - longest_reach(newest.slow, 0),
        row - longest_reach(newest.slow, 0),
        len(index),
    )
    window = Window(
        *np.min(
            [window_of(stage, max(since, 0)) for stage in (stages[0], stages[1], newest)], axis=0
        )
    )
    draws = contents.path_draws(None if conditioner.is_normal else _DRAWS)
    question = Question(conditioner, draws, window, regressors, row - window.first, column)

    def cause(name: str, rows: NDArray) -> Cause:
        place = [*newest.names, *newest.exogenous].index(name)
        return Cause(rows[rows >= window.first] - window.first, place)

    lines, view = [], question.view(stages[0])
    before = view.answer
    if revised.any(axis=None):
        names, later = list(revised.columns[revised.any()]), question.view(stages[1])
        parts = impacts(
            view, later, [cause(name, np.flatnonzero(revised[name])) for name in names], False
        )
        lines += [
            ["revision", name, _span(index[revised[name]]), np.nan, np.nan, part]
            for name, part in zip(names, parts, strict=True)
        ]
        view = later
    if released.any(axis=None):
        cells, later = (
            [(at, released.columns[j]) for at, j in np.argwhere(released)],
            question.view(stages[2]),
        )
        causes = [cause(name, np.array([at])) for at, name in cells]
        lines += [
            [
                "release",
                name,
                _dated(newest, name, index[at]),
                tables[2][name].iloc[at],
                view.expected(own),
                part,
            ]
            for (at, name), own, part in zip(
                cells, causes, impacts(view, later, causes, True), strict=True
            )
        ]
        view = later
    for kind, name, rows, stage in (
        ("excluded", "", left_out, stages[3]),
        ("labels", newest.names[-1], relabelled, newest),
    ):
        if rows.any():
            later = question.view(stage)
            lines.append(
                [kind, name, _span(index[rows]), np.nan, np.nan, later.answer - view.answer]
            )
            view = later
    name, when = (
        newest.names[column],
        _dated(newest, newest.names[column], index.append(ahead)[row]),
    )
    if newest.indicator and column == m - 1:
        name = f"P({newest.indicator.highest})"
    table = pd.DataFrame(lines, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[3:], float))
    return News(f"{name} in {when}", before, view.answer, table)


def _dated(sample: Sample, name: str, period: Any) -> str:
    """Name a period, or the span that ends in it."""
    code = sample.slow.get(name, PLAIN).frequency(sample.index)
    return str(spans_of(pd.PeriodIndex([period]), code)[0] if code else period)
