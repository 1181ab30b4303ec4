"""One forecast under two sets of data, and the share of each difference between them in its change.

Given the parameters a mean is linear in the data, and a release's share is its weight times its surprise
(Banbura and Modugno 2014). Labels and changing errors bend that a little; what the weights then miss is
shared in proportion to their shares' sizes. A probability also moves with its variance, which releases
lower. Each cause gets its part of the changes of mean and of variance, at the probability's average slope
along each, as if all the causes had come together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from bayesvar.data.mixed import published
from bayesvar.data.sample import Sample
from bayesvar.forecasting.banded import BandedNormal, Equations
from bayesvar.forecasting.conditioning import Settled
from bayesvar.forecasting.linear import Conditioner
from bayesvar.forecasting.past import Window

_LEAST_SD = 1e-9


class Cause(NamedTuple):
    """Some cells of one variable, or of a regressor after those."""

    rows: NDArray
    column: int


class View(NamedTuple):
    """A target's normal under one set of data, draw by draw. Tables are in the data's layout."""

    mean: NDArray  # (n,)
    sd: NDArray
    table: NDArray  # (n, W, m + q): each cell's mean, and the regressors
    spread: NDArray  # (W, m + q): its variance, averaged over the draws
    weights: (
        NDArray  # (1 or 2, n, W, m + q): of the mean on each known cell; then were no label known
    )
    cut: NDArray | None  # (n,): above which the target is, if its probability is asked for

    def chance(self, mean: NDArray, sd: NDArray) -> NDArray:
        """Return what is asked for, of other normals."""
        return mean if self.cut is None else ndtr((mean - self.cut) / sd)

    @property
    def answer(self) -> float:
        """The forecast."""
        return float(self.chance(self.mean, self.sd).mean())

    def expected(self, cause: Cause) -> float:
        """Return the forecast of one cell."""
        return float(self.table[:, cause.rows[0], cause.column].mean())


@dataclass(frozen=True, eq=False)
class Question:
    """One cell or figure of a window, which may go on into the future."""

    conditioner: Conditioner
    draws: NDArray
    window: Window
    regressors: NDArray  # (periods after the sample, q)
    row: int
    column: int

    def view(self, sample: Sample) -> View:
        """Answer it from a sample."""
        seed, m = self.conditioner.contents.seed(), len(sample.names)
        past = self.conditioner.past(sample, self.draws, self.window)
        path, classes = self.conditioner.continued(
            sample, past, self.regressors, np.full((len(self.regressors), m), np.nan)
        )
        settled, target = (
            self.conditioner.settled(path, classes, self.draws, seed),
            path.figure(np.array([self.row]), self.column),
        )

        def work(own: Settled, part: slice) -> tuple[NDArray, ...]:
            means = drawn = own.path.values
            normal = own.normal() if own.path.unknown.any() else None
            sd, direct = _weights(own, normal, target)
            weights = [direct]
            if normal:
                noise = np.random.default_rng([seed, part.start]).standard_normal(normal.mean.shape)
                means, drawn = (
                    normal.filled(normal.mean),
                    normal.filled(normal.draw(noise)),
                )
            if classes:
                free = own._replace(path=path._replace(values=own.path.values))
                weights.append(_weights(free, free.normal(), target)[1])
            means, drawn = (
                np.nan_to_num(published(values, path.slow)) for values in (means, drawn)
            )
            return sd, means, ((drawn - means) ** 2).sum(0, keepdims=True), np.stack(weights, 1)

        sd, means, squares, weights = settled.in_chunks(work, 2 * m)
        regressors = np.broadcast_to(path.regressors, (len(means), *path.regressors.shape))
        spread = np.pad(squares.sum(0) / len(means), ((0, 0), (0, regressors.shape[2])))
        cut = classes.cuts[:, -1] if classes and self.column == m - 1 else None
        sd = np.maximum(sd * (not settled.path.ties[self.row, self.column]), _LEAST_SD)
        table = np.concatenate([means, regressors], axis=2)
        return View(means[:, self.row, self.column], sd, table, spread, weights.swapaxes(0, 1), cut)


def _weights(own: Settled, normal: BandedNormal | None, target: NDArray) -> tuple[NDArray, NDArray]:
    """Return a target's deviation, and its mean's weights on what is known."""
    path, with_target = own.path, np.zeros(own.path.values.shape)
    sd = np.zeros(len(with_target))
    if normal:
        halves = normal.halves(target)
        sd = np.linalg.norm(halves[..., 0], axis=1)
        with_target[:, normal.rows, normal.columns] = normal.covariance_with(halves)[..., 0]
    weights = np.pad(target, ((0, 0), (0, 0), (0, path.regressors.shape[1])))
    weights = weights - Equations(own.law).pulled_back(with_target, path, own.weights)
    for column, slow in path.slow.items():  # a figure acts through its pivot
        (rows,) = np.nonzero(path.ties[:, column])
        of_figures = weights[:, rows - slow.pivot, column] / slow.weights[slow.pivot]
        weights[..., column] = 0.0
        weights[:, rows, column] = of_figures
    return sd, weights


def _shared(total: NDArray, sizes: NDArray) -> NDArray:
    """Split each draw's ``total (n,)`` in proportion to ``sizes (n, causes)``, or else evenly."""
    sizes = np.where(sizes.any(1, keepdims=True), sizes, 1.0)
    return total[:, None] * sizes / sizes.sum(1, keepdims=True)


def impacts(old: View, new: View, causes: Sequence[Cause], releases: bool) -> NDArray:
    """Split the change from one view to the next, whose data are more if ``releases``, and else no more."""
    fuller, change = new if releases else old, new.mean - old.mean
    moves = new.table - old.table
    direct, *loose = np.stack(
        [(fuller.weights[..., rows, j] * moves[:, rows, j]).sum(2) for rows, j in causes], axis=2
    )
    if loose:  # labels hold the latent values, but not fast: fit how far those give way
        more = loose[0] - direct
        given = more.sum(1) @ (change - direct.sum(1)) / max(more.sum(1) @ more.sum(1), 1e-300)
        direct = direct + np.clip(given, 0, 1) * more
    of_mean = direct + _shared(change - direct.sum(1), np.abs(direct))

    sparser = old if releases else new
    told = np.column_stack(
        [fuller.weights[0][:, rows, j] ** 2 @ sparser.spread[rows, j] for rows, j in causes]
    )
    corners = [[old.chance(mean, sd) for sd in (old.sd, new.sd)] for mean in (old.mean, new.mean)]
    by_mean = (np.sum(corners[1], 0) - np.sum(corners[0], 0)) / 2
    by_variance = corners[1][1] - corners[0][0] - by_mean
    slope = np.divide(by_mean, change, out=np.zeros(len(change)), where=change != 0)
    sizes = np.where(told.any(1, keepdims=True), told, np.abs(of_mean))
    return (slope[:, None] * of_mean + _shared(by_variance, sizes)).mean(0)
