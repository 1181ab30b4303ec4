"""A latent variable's classes in the periods of other data that have no label."""

import numpy as np
from numpy.typing import NDArray

from bayesvar.data.mixed import PLAIN
from bayesvar.data.sample import Sample
from bayesvar.forecasting.linear import WEIGHED_DRAWS, Conditioner
from bayesvar.forecasting.past import MEMORY
from bayesvar.results.classes import log_class_probabilities


def memory_of(sample: Sample) -> int:
    """Return for how many rows a label bears on the latent variable."""
    return MEMORY * sample.slow.get(sample.names[-1], PLAIN).span * bool(sample.indicator)


def nowcast_of(conditioner: Conditioner, sample: Sample, rows: NDArray) -> NDArray:
    """Return the log probabilities ``(rows, class)``. Rows that are far apart are worked on apart."""
    contents, reach, found = conditioner.contents, memory_of(sample), []
    draws = contents.path_draws(WEIGHED_DRAWS if conditioner.scales.vary else None)
    for own in np.split(rows, 1 + np.flatnonzero(np.diff(rows) > 2 * reach)):
        near = sample.through(min(own[-1] + reach, len(sample.index) - 1))
        window = conditioner.window(near, max(own[0] - reach, 0))
        path, classes = conditioner.past(near, draws, window)
        assert classes is not None
        sums = path.figure(own - window.first, len(sample.names) - 1)
        mean, sd = conditioner.settled(path, classes, draws, contents.seed()).moments(sums)
        found.append(log_class_probabilities(mean, sd, classes.cuts))
    return np.concatenate(found)
