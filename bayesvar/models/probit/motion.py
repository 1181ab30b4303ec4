"""A VAR and a binary equation as one law of motion, with the index as its last variable."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from bayesvar.results.laws import Law


def with_index(
    var: Law, parameters: Mapping[Any, Any], terms: list[tuple[int, int]], lags: int
) -> Law:
    """Append the index, without its shock, to laws ``(n, ...)``; ``terms`` are (column, lag)."""
    n, m = var.intercept.shape
    slopes = np.zeros((n, m + 1, lags, m + 1))
    slopes[:, :m, : var.slopes.shape[2] // m, :m] = var.slopes.reshape(n, m, -1, m)
    coefficients = np.reshape(np.asarray(parameters["probit_coefficients"]), (n, -1))
    columns, distances = np.transpose(terms)
    slopes[:, m, distances - 1, columns] = coefficients[:, : len(terms)]
    slopes[:, m, 0, m] = np.ravel(parameters.get("probit_persistence", 0.0))
    return Law(
        np.column_stack([var.intercept, np.ravel(parameters["probit_intercept"])]),
        slopes.reshape(n, m + 1, -1),
        np.concatenate(
            [var.exogenous, coefficients[:, None, len(terms) :][..., : var.exogenous.shape[2]]],
            axis=1,
        ),
        np.pad(var.root, ((0, 0), (0, 1), (0, 1))),
    )


def with_label(joint: list[Law]) -> list[Law]:
    """Return laws ``(n, ...)`` for the labels 0 and 1, with the label as the last variable but one."""

    def widened(law: Law, label: int) -> Law:
        n, m = law.intercept.shape
        slopes = np.insert(law.slopes.reshape(n, m, -1, m), -1, 0.0, axis=3).reshape(n, m, -1)
        law = law._replace(slopes=slopes, root=np.insert(law.root, -1, 0.0, axis=2))
        return Law._make(np.insert(a, -1, label * (a is law.intercept), axis=1) for a in law)

    return [widened(joint[0], 0), widened(joint[-1], 1)]


def switching_law(
    parameters: tuple[list[Law], Array, Array | None], step: Array, lags: Array, regressors: Array
) -> Law:
    """Return the last of the laws if the index plus its given shock is positive, else the first.

    If a lagged label makes the index jump, the laws are those of `with_label`.
    """
    (first, *_), noise, jump = parameters
    index = first.intercept[-1] + first.slopes[-1] @ lags + first.exogenous[-1] @ regressors
    if jump is not None:
        index += jump * lags[len(first.intercept) - 2]
    above = index + noise[step] > 0
    return jax.tree.map(
        lambda one, zero: jax.numpy.where(above, one, zero), parameters[0][-1], first
    )
