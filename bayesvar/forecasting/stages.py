"""The way from the fitted data to newer ones: revisions, releases, exclusions and then labels."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesvar.data.design import padded
from bayesvar.data.sample import Sample
from bayesvar.errors import DataError

_ROUNDING = 1e-9  # of a series' deviation: a smaller change is no revision


def _table(sample: Sample) -> pd.DataFrame:
    return pd.concat([sample.observed, sample.exogenous], axis=1)


class Stages:
    """A sample after each step, all on the newer data's rows, with masks of what each step changes."""

    def __init__(self, fitted: Sample, newer: Sample) -> None:
        if newer.index[0] > fitted.index[-1] + 1 or newer.index[-1] < fitted.index[-1]:
            raise DataError(
                f"The newer data, {newer.index[0]} to {newer.index[-1]}, must go on from the fitted ones, "
                f"which end in {fitted.index[-1]}. Give the periods since, or fit the older data."
            )
        newer = newer.part(slice(int((newer.index < fitted.index[0]).sum()), None))
        observed, exogenous = list(newer.observed), list(newer.exogenous)
        then, now = _table(fitted).reindex(newer.index), _table(newer)
        then[exogenous] = then[exogenous].fillna(newer.exogenous)
        now = now.mask((now - then).abs() <= _ROUNDING * then.std(), then)
        self.revisions, self.releases = then.notna() & then.ne(now), then.isna() & now.notna()
        # The fit's forecast ran through any new periods that are excluded, so those are left out late.
        self.exclusions = newer.excluded & (newer.index > fitted.index[-1])
        self.labels, indicator = np.zeros(len(newer.index), bool), newer.indicator
        if indicator and fitted.indicator:
            old = padded(fitted.indicator.labels, len(newer.index) - len(fitted.index), -1)
            self.labels, indicator = old != indicator.labels, replace(indicator, labels=old)

        early = replace(newer, indicator=indicator, excluded=newer.excluded & ~self.exclusions)
        self.fitted, self.revised, self.released = (
            replace(early, observed=table[observed], exogenous=table[exogenous])
            for table in (then, now.mask(self.releases), now)
        )
        self.excluded = replace(self.released, excluded=newer.excluded)
        self.newest, self.values = replace(self.excluded, indicator=newer.indicator), now
