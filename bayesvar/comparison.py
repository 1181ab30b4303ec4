"""Posterior probabilities of models, from their marginal likelihoods."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesvar.errors import ModelError, listing
from bayesvar.fitting.fit import Fit, core_of
from bayesvar.fitting.model import default_names


def compare(fits: Mapping[str, Fit] | Iterable[Fit], *, method: str | None = None) -> pd.DataFrame:
    """Tabulate marginal likelihoods, and the models' probabilities at equal prior odds.

    Parameters
    ----------
    fits
        The fits by name, or a list of them. All must explain the same variables in the same periods.
    method
        ``"gelfand-dey"`` or ``"bridge"``, where there is no closed form.

    Returns
    -------
    pandas.DataFrame
        ``log_marginal_likelihood``, ``standard_error``, ``method`` and ``probability``, best first.

    Raises
    ------
    ModelError
        If the effective samples differ, as they do when only the lags are changed.
    """
    named = _named(fits)
    (first, reference), *others = ((name, _explained(fit)) for name, fit in named.items())
    for name, explained in others:
        if difference := _difference(reference, explained):
            raise ModelError(
                f"{first!r} and {name!r} have different effective samples: {difference}"
            )
    estimates = [fit.log_marginal_likelihood(method) for fit in named.values()]
    table = pd.DataFrame(estimates, pd.Index(list(named), name="model"))
    table = table.rename(columns={"value": "log_marginal_likelihood"})
    table["probability"] = softmax(table["log_marginal_likelihood"])
    return table.sort_values("log_marginal_likelihood", ascending=False)


def _named(fits: Mapping[str, Fit] | Iterable[Fit]) -> dict[str, Fit]:
    items = (
        list(fits.values() if isinstance(fits, Mapping) else fits)
        if isinstance(fits, Iterable)
        else []
    )
    if not items or not all(isinstance(item, Fit) for item in items):
        raise ModelError("compare takes a list or a {name: fit} mapping of fitted models.")
    if isinstance(fits, Mapping):
        return dict(fits)
    return dict(zip(default_names([fit.model for fit in items]), items, strict=True))


def _explained(fit: Fit) -> pd.DataFrame:
    """Return the numbers whose density the marginal likelihood is."""
    sample = core_of(fit).parts.explained
    table = sample.numbers()[sample.fitted]
    if sample.indicator:  # a probability cannot be set beside a density
        table = table.rename(
            columns={sample.indicator.name: f"{sample.indicator.name} (as an indicator)"}
        )
    return table.sort_index(axis=1)


def _difference(first: pd.DataFrame, second: pd.DataFrame) -> str | None:
    if not first.columns.equals(second.columns):
        only = listing(map(repr, first.columns.symmetric_difference(second.columns)))
        return f"only one of them explains {only}. Give them the same variables."
    if not first.index.equals(second.index):
        spans = (f"{len(t)} periods from {t.index[0]} to {t.index[-1]}" for t in (first, second))
        return (
            f"{' against '.join(spans)}. The first periods serve only as lags, so start the data "
            "later for the model with fewer lags, and exclude the same periods from both."
        )
    unequal = np.argwhere(~np.isclose(first, second, rtol=1e-9, atol=0, equal_nan=True))
    if len(unequal):
        row, column = unequal[0]
        return (
            f"{first.columns[column]!r} differs at {first.index[row]}. Use the same data and units."
        )
    return None
