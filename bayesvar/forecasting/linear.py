"""One linear VAR's draws, conditioned on any sample: the way into `conditioning` for all who ask."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayesvar.data.sample import Sample
from bayesvar.forecasting.banded import Stretch
from bayesvar.forecasting.conditioning import Classes, Settled, settle
from bayesvar.forecasting.past import Window, recent_past, window_of
from bayesvar.forecasting.scenarios import continued
from bayesvar.results.draws import Contents, taken
from bayesvar.results.laws import Law


@dataclass(frozen=True, eq=False)
class Conditioner:
    """The parameters of ``n`` draws, and the fit that they are from."""

    contents: Contents
    law: Law
    cuts: NDArray | None  # (n, classes - 1), if the last variable is latent
    degrees: NDArray | None  # (n,), if the errors are Student-t

    @property
    def is_normal(self) -> bool:
        """Whether the unknown cells are normal given the parameters, so that no Gibbs step is needed."""
        return self.cuts is None and self.degrees is None

    def past(
        self, sample: Sample, draws: NDArray, window: Window
    ) -> tuple[Stretch, Classes | None]:
        """Return a window of a sample, as some draws see it."""
        posterior = self.contents.draws[""].posterior
        past, labels = recent_past(sample, self.contents.sample, posterior, draws, window)
        return past, None if self.cuts is None else Classes(labels, self.cuts[draws])

    def lead(self, sample: Sample, draws: NDArray) -> tuple[Stretch, Classes | None]:
        """Return the `past` that a forecast needs."""
        brief = sample is self.contents.sample and not self.is_normal
        return self.past(
            sample, draws, window_of(sample, len(sample.index) - sample.lead_rows, brief)
        )

    def settled(self, path: Stretch, classes: Classes | None, draws: NDArray, seed: int) -> Settled:
        """Draw all that keeps a path from being normal."""
        return settle(
            path, taken(self.law, (draws, None)), seed, classes, taken(self.degrees, draws)
        )

    def moments(
        self,
        sample: Sample,
        draws: NDArray,
        scenario: tuple[NDArray, NDArray],
        seed: int,
        sums: NDArray,
    ) -> tuple[NDArray, NDArray]:
        """Return those of some sums of a sample's last rows and a scenario's; see `Lead`."""
        past, classes = self.lead(sample, draws)
        path, classes = continued(past, *scenario, classes)
        sums = np.pad(sums, ((0, 0), (len(path.unknown) - sums.shape[1], 0), (0, 0)))
        return self.settled(path, classes, draws, seed).moments(sums)
