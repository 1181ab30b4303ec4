"""First guesses of a sample's unknown cells, and the priors of those that have no equation."""

import numpy as np
import scipy
from numpy.typing import NDArray

from bayesvar.data.sample import Sample

LATENT_ANCHOR_SD = 3.0  # about the spread of a persistent latent variable with unit shocks


def anchors(sample: Sample) -> NDArray:
    """Return ``(2, m)``: the mean and the deviation of each variable's path."""
    spread = sample.numbers()[~sample.excluded].agg(["mean", "std"]).to_numpy(copy=True)
    for column, slow in sample.slow_columns.items():
        spread[:, column] /= slow.weights.sum(), np.linalg.norm(slow.weights)
    if sample.indicator:
        spread[:, -1] = 0.0, LATENT_ANCHOR_SD
    return spread


def first_guess(sample: Sample, middle: NDArray) -> NDArray:
    """Return ``(T, m)``: the data, interpolated so as to meet their figures; else at their ``middle``."""
    guess = np.tile(middle, (len(sample.index), 1))
    for j, (name, column) in enumerate(sample.observed.items()):
        if slow := sample.slow.get(str(name)):
            guess[:, j] = slow.guess(column.to_numpy(), middle[j])
        elif column.count():
            guess[:, j] = column.interpolate(limit_direction="both") if column.hasnans else column
    return guess


def anchor_spread(sample: Sample, middle: NDArray, spread: NDArray) -> NDArray:
    """Return ``(T, m)``: the prior deviation that each cell has if it has no equation.

    An extreme figure widens that of its cells. Otherwise the part of it that excluded periods could not
    plausibly take would fall on their neighbours, which are fitted.
    """
    wide = np.tile(spread, (len(sample.index), 1))
    for j, (name, column) in enumerate(sample.observed.items()):
        if slow := sample.slow.get(str(name)):
            far = np.nan_to_num(np.abs(column.to_numpy() / slow.weights.sum() - middle[j]))
            size = slow.reach + 1
            covering = scipy.ndimage.maximum_filter1d(
                far, size, mode="constant", origin=-(size // 2)
            )
            wide[:, j] = np.maximum(spread[j], 2 * covering)
    return wide


def tied_rows(sample: Sample) -> NDArray:
    """Mark ``(T, m)`` the figures that the observed variables' paths must meet."""
    tied = np.zeros((len(sample.index), len(sample.names)), bool)
    for j, (name, column) in enumerate(sample.observed.items()):
        if slow := sample.slow.get(str(name)):
            tied[slow.rows_of(column.to_numpy()), j] = True
    return tied
