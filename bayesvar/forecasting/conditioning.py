"""One routine for all that is known of a path: gaps, a ragged end, an indicator's classes, a scenario.

Given the parameters, the Student-t weights and the latent values whose class is known, the other
cells are exactly a `BandedNormal`. Gibbs steps on that same normal draw those two, draw by draw.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from bayesvar.forecasting.banded import BandedNormal, Equations, Stretch
from bayesvar.forecasting.simulation import Paths
from bayesvar.results.classes import class_edges, draw_in_box
from bayesvar.results.draws import CONDITION_STREAM, taken
from bayesvar.results.laws import Law
from bayesvar.samplers.runtime import in_threads

_CHUNK_NUMBERS = 1_500_000  # of a band held at once
_SWEEPS = 24  # over the latent values whose class is known
_ROUNDS, _WEIGHT_SWEEPS = 8, 4  # Student-t weights are drawn so often, so many times over


class Classes(NamedTuple):
    """What is known of the last variable, if it is latent."""

    labels: NDArray  # (W,): its class, or -1
    cuts: NDArray  # (n, classes - 1)


class Conditioned(NamedTuple):
    """Paths ``(n, W, m)``, with each cell's normal given the weights and the classed latent values."""

    paths: Paths
    log_density: NDArray  # (n,): of the known cells given those, but for the laws' determinants


def condition(
    path: Stretch,
    law: Law,
    noise: NDArray,
    seed: int,
    classes: Classes | None = None,
    degrees: NDArray | None = None,
    moments: bool = True,
) -> Conditioned:
    """Draw a path's unknown cells, under laws ``(n, 1 or W, ...)`` and with ``noise (n, W, m)``.

    The errors are Student-t if there are ``degrees (n,)``. Without ``moments``, deviations are zero.
    """
    n, length, m = path.values.shape
    each = max(path.unknown.sum() * 2 * (law.slopes.shape[-1] + m), length * m)
    size = int(np.clip(_CHUNK_NUMBERS // each, 1, 1000))

    def chunk(first: int) -> Conditioned:
        part, rng = (
            slice(first, first + size),
            np.random.default_rng([seed, CONDITION_STREAM, first]),
        )
        own, equations = path._replace(values=path.values[part].copy()), Equations(taken(law, part))
        weights = np.ones(own.values.shape[:2])
        if degrees is not None:
            weights = rng.chisquare(degrees[part, None], weights.shape) / degrees[part, None]
        own_classes = classes and classes._replace(cuts=classes.cuts[part])
        own = _settle(rng, own, equations, weights, own_classes, taken(degrees, part))
        values, mean, sd = own.values, own.values.copy(), np.zeros(own.values.shape)
        if not own.unknown.any():
            squares = sum(
                ((equations.shocks(own, row) ** 2).sum(1) for row in own.ruled_rows),
                0 * weights[:, 0],
            )
            return Conditioned(Paths(values, mean, sd), -squares / 2)
        normal = BandedNormal(own, equations, weights)
        cells = slice(None), normal.rows, normal.columns
        values[cells], mean[cells] = normal.draw(noise[part][cells]), normal.mean
        sd[cells] = normal.sd() if moments else 0.0
        return Conditioned(Paths(values, mean, sd), normal.log_density)

    return jax.tree.map(lambda *parts: np.concatenate(parts), *in_threads(chunk, range(0, n, size)))


def _settle(
    rng: np.random.Generator,
    path: Stretch,
    equations: Equations,
    weights: NDArray,
    classes: Classes | None,
    degrees: NDArray | None,
) -> Stretch:
    """Draw the weights and the classed latent values in place; return the path with those known."""
    classed = np.zeros_like(path.unknown)
    if classes:
        classed[:, -1] = path.unknown[:, -1] & (classes.labels >= 0)
    settled = path._replace(unknown=path.unknown & ~classed)
    # What comes after the last thing that is known says nothing of what came before.
    end = 1 + np.flatnonzero((~settled.unknown).any(1)).max(initial=-1)
    rounds = 1 if degrees is None else _ROUNDS
    for done in range(rounds):
        if classes and classed.any():
            normal = BandedNormal(path.until(end), equations, weights)
            (cells,) = np.nonzero(classed[normal.rows, normal.columns])
            rows, edges = normal.rows[cells], class_edges(classes.cuts)
            path.values[:, rows, -1] = draw_in_box(
                rng,
                normal.mean[:, cells],
                normal.covariance(cells),
                (edges[:, classes.labels[rows]], edges[:, classes.labels[rows] + 1]),
                path.values[:, rows, -1] if done else None,
                _SWEEPS // rounds if len(cells) > 1 else 0,
            )
        for _ in range(0 if degrees is None else _WEIGHT_SWEEPS):
            _reweigh(rng, settled.until(end), equations, weights, np.asarray(degrees))
    return settled


def _reweigh(
    rng: np.random.Generator,
    path: Stretch,
    equations: Equations,
    weights: NDArray,
    degrees: NDArray,
) -> None:
    """Draw the unknown cells given the weights, then the weights given them, both in place."""
    n, _, m = path.values.shape
    if path.unknown.any():
        normal = BandedNormal(path, equations, weights)
        noise = rng.standard_normal(normal.mean.shape)
        drawn = normal.draw(noise)
        # One large shock can explain a far-off value, in any of several periods. Gibbs steps seldom
        # hand it from one to another, so offer to exchange two periods' weights.
        if len(rows := np.flatnonzero(path.ruled & path.unknown.any(1))) > 1:
            every, pairs = np.arange(n)[:, None], rng.permuted(np.tile(rows, (n, 1)), axis=1)[:, :2]
            exchanged = weights.copy()
            exchanged[every, pairs] = weights[every, pairs[:, ::-1]]
            other = BandedNormal(path, equations, exchanged)
            accepted = rng.exponential(size=n) > normal.log_density - other.log_density
            drawn = np.where(accepted[:, None], other.draw(noise), drawn)
        path.values[:, normal.rows, normal.columns] = drawn
    for row in path.ruled_rows:
        distance = (equations.shocks(path, row) ** 2).sum(1)
        weights[:, row] = rng.chisquare(degrees + m) / (degrees + distance)
