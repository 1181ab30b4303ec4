"""Impulse responses and decompositions: draws by variable and shock, computed a shock at a time."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesvar.errors import one_of, probabilities
from bayesvar.results.memory import require_room

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Responses:
    """Made by a fit's ``irf``, ``fevd``, ``historical_decomposition`` and ``response``.

    `mean`, `quantiles` and `plot` hold only one shock's draws at a time, so they work where `draws`
    would not fit in memory.

    Attributes
    ----------
    acceptance_rate : float or None
        Under sign restrictions, the share of the rotations tried that met them.
    """

    def __init__(
        self,
        title: str,
        compute: Callable[[int], NDArray],
        shape: tuple[int, int],
        coords: dict[str, pd.Index],
        acceptance_rate: float | None = None,
    ) -> None:
        """Wrap ``compute(shock)``, which gives ``(chain * draw, ...)`` over the other ``coords``."""
        self._title, self._compute, self._coords = title, compute, coords
        self._shape = (*shape, *(len(index) for index in coords.values()))
        self.acceptance_rate = acceptance_rate
        require_room(
            f"One shock's {title.lower()}",
            self._shape[:-1],
            "Use a shorter horizon or fewer draws.",
            4,
        )

    def _by_shock(self, reduce: Callable[[NDArray], NDArray], lead: dict) -> xr.DataArray:
        shape = tuple(len(index) for index in (lead | self._coords).values())
        values = np.empty(shape)
        for shock in range(shape[-1]):
            values[..., shock] = reduce(self._compute(shock))
        return xr.DataArray(values, lead | self._coords, [*lead, *self._coords])

    @cached_property
    def draws(self) -> xr.DataArray:
        """Every draw: ``chain, draw``, any ``regime``, ``horizon`` or ``time``, ``variable, shock``."""
        require_room(
            f"All draws of the {self._title.lower()}",
            self._shape,
            "Use mean(), quantiles() or plot().",
        )
        lead = {"chain": np.arange(self._shape[0]), "draw": np.arange(self._shape[1])}
        return self._by_shock(lambda values: values.reshape(self._shape[:-1]), lead)

    def mean(self) -> xr.DataArray:
        """Return the posterior mean."""
        return self._by_shock(lambda values: values.mean(0), {})

    def quantiles(self, q: Sequence[float] | float = (0.05, 0.5, 0.95)) -> xr.DataArray:
        """Return pointwise credible bands, along a first dim ``quantile`` if ``q`` is a list."""
        levels = probabilities("q", q)
        lead = {"quantile": levels} if levels.ndim else {}
        return self._by_shock(lambda values: np.quantile(values, levels, axis=0), lead)

    def plot(
        self,
        variables: Sequence[str] | str | None = None,
        shocks: Sequence[str] | str | None = None,
    ) -> "Figure":
        """Draw the median and bands, a row a variable and a column a shock.

        Parameters
        ----------
        variables, shocks
            Which to draw; by default all.
        """
        from bayesvar.plots.responses import responses_figure
        from bayesvar.plots.series import FAN

        chosen = {}
        for dim, given in (("variable", variables), ("shock", shocks)):
            names = list(self._coords[dim])
            wanted = [given] if isinstance(given, str) else given or names
            chosen[dim] = [one_of(dim, name, names) for name in wanted]
        return responses_figure(self.quantiles(FAN).sel(chosen), self._title)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {len(index)}" for dim, index in self._coords.items())
        return f"{self._title} ({sizes}) from {self._shape[0] * self._shape[1]:,} draws"
