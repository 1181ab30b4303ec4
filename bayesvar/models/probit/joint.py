"""A VAR and a binary equation as one law of motion, with the index as its last variable."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.errors import ModelError
from bayesvar.models import laws, synthetic
from bayesvar.models.base import resolve_seed
from bayesvar.models.estimation import FitType
from bayesvar.models.origins import Start, observed_starts
from bayesvar.models.probit.fit import ProbitFit, draw_noise
from bayesvar.models.probit.structure import BinaryModel
from bayesvar.priors import Flat, Minnesota, NormalInverseWishart, Probit
from bayesvar.samplers.simulation import Law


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
        np.concatenate([var.exogenous, coefficients[:, None, len(terms) :]], axis=1),
        np.pad(var.root, ((0, 0), (0, 1), (0, 1))),
    )


def switching_law(
    parameters: tuple[list[Law], Array], step: Array, lags: Array, regressors: Array
) -> Law:
    """Return the last of the laws if the index plus its given shock is positive, else the first."""
    (first, *_), noise = parameters
    index = first.intercept[-1] + first.slopes[-1] @ lags + first.exogenous[-1] @ regressors
    above = index + noise[step] > 0
    return jax.tree.map(
        lambda one, zero: jax.numpy.where(above, one, zero), parameters[0][-1], first
    )


class JointFit(ProbitFit):
    """The fit of a model that also forecasts its predictors."""

    @cached_property
    def _joint_laws(self) -> list[Law]:
        names = list(self._sample.observed)
        terms = [(names.index(name), lag) for name, lag in self._structure.terms]
        return [with_index(law, self.posterior, terms, self._sample.lags) for law in self._var_laws]

    def _starts(self, sample: Sample, rows: Sequence[int], draws: NDArray) -> Iterator[Start]:
        sample.require_complete(type(self.model).__name__)
        distinct, places = np.unique(draws, return_inverse=True)
        index = self._index(sample, distinct)
        for row, start in zip(rows, observed_starts(sample, rows, draws), strict=True):
            own = index[places, row + 1 - sample.lags : row + 1, None]
            yield Start(draws, np.concatenate([start.history, own], axis=2))


@dataclass(frozen=True, kw_only=True)
class JointModel(BinaryModel[FitType]):
    """A `BinaryModel` with a VAR for its predictors."""

    probit_prior: Probit = field(default=Probit())

    _priors = (Minnesota, NormalInverseWishart, Flat)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.probit_prior, Probit):
            raise ModelError(f"probit_prior must be a priors.Probit(), not {self.probit_prior!r}.")

    def _memory(self) -> int:
        return max(super()._memory(), int(np.max(self.lags)))

    def simulate(
        self,
        parameters: Mapping[Any, Any],
        periods: int | pd.Index,
        *,
        exogenous: Any = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Make data from the model.

        Parameters
        ----------
        parameters
            As for `BVAR.simulate`, with a first axis for the regime if there are two; and
            ``probit_intercept``, ``probit_coefficients`` (variable by variable, then lag by lag)
            and any ``probit_persistence``.
        periods, exogenous, seed
            As for `BVAR.simulate`.
        """
        orders = np.ravel(self.lags)
        var = synthetic.checked_law(
            self, parameters, 2 if len(orders) > 1 else None, int(orders.max())
        )
        var = var if len(orders) > 1 else laws.taken(var, None)
        names = synthetic.variable_names(self, parameters, var.intercept.shape[1] + 1)
        structure = self._structure(names[:-1])
        shapes: dict[str, tuple[int, ...]] = {"probit_intercept": ()}
        shapes["probit_coefficients"] = (len(structure.terms) + len(self.exogenous),)
        shapes |= {"probit_persistence": ()} if structure.autoregressive else {}
        binary = {
            name: synthetic.parameter(parameters, name, shape, "predictor" * len(shape))
            for name, shape in shapes.items()
        }
        terms = [(names.index(name), lag) for name, lag in structure.terms]
        joint = [
            laws.taken(with_index(laws.taken(var, [regime]), binary, terms, self._memory()), 0)
            for regime in range(len(orders))
        ]
        index, seed = synthetic.time_index(periods), resolve_seed(seed)
        noise = draw_noise(np.random.default_rng(seed), structure.link, (len(index),))
        frame = synthetic.simulate_frame(
            self,
            parameters,
            index,
            exogenous,
            seed,
            first=joint[0],
            transition=switching_law,
            arguments=(joint, noise),
        )
        frame[self.indicator] = (frame[self.indicator] + noise > 0).astype(int)
        return frame
