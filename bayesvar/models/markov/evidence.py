"""The marginal likelihood of a Markov-switching VAR, with its regimes summed out by the filter.

The draws cover only the parameters whose regimes are in order. Each of the ``K!`` orders has the same
mass, so the whole integral is that many times theirs.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bayesvar.models.markov.filtering import Switching, filtered
from bayesvar.models.markov.prior import log_prior
from bayesvar.results.draws import EVIDENCE_STREAM, Contents
from bayesvar.results.laws import regime_laws
from bayesvar.results.marginal_likelihood import Estimates, estimate, normal_ratios
from bayesvar.samplers.markov.density import Draw, coordinates, placed
from bayesvar.samplers.runtime import one_blas_thread

if TYPE_CHECKING:
    from bayesvar.models.markov.sampler import MarkovSampler


def integrate(sampler: "MarkovSampler", contents: Contents) -> Estimates:
    """Estimate it, for the data in their own units."""
    main, prior, sampled = contents.draws[""], sampler.prior, sampler.kernel.sample_tightness
    arrays = main.auxiliary["free"], main.auxiliary["roots"], main.posterior["transition"]
    like, count = Draw._make([*(own.to_numpy() for own in arrays), None, None]), len(prior.counts)
    points = coordinates(like)
    size = points.shape[2]
    if sampled:
        points = np.dstack(
            [points, prior.conjugate.coordinate(main.posterior["tightness"].to_numpy())]
        )

    def log_density(points: NDArray, from_posterior: bool) -> NDArray:
        logs = (
            points[:, -1] if sampled else np.full(len(points), prior.conjugate.log_tightness_mean)
        )
        draws = placed(points[:, :size], like._replace(log_tightness=logs, cells=points[:, :0]))
        law = regime_laws(sampler.named(draws), sampler.sample.lags)
        total = filtered(sampler.sample, Switching(law, draws.transition)).log_density.sum(1)
        total += log_prior(prior, draws, sampled) + math.lgamma(count + 1)
        return np.where(
            from_posterior | (sampler.order(draws) == np.arange(count)).all(1), total, -np.inf
        )

    with one_blas_thread():
        return estimate(points, normal_ratios(log_density), contents.rng(EVIDENCE_STREAM))
