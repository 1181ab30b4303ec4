"""The one place that knows how ArviZ 0.x and 1.x differ."""

from typing import Any

import xarray as xr

from bayesvar._version import __version__
from bayesvar.results.storage import Groups, periods_as_text


def to_arviz(groups: Groups) -> Any:
    """Return an ``InferenceData`` for ArviZ 0.x and an ``xarray.DataTree`` for 1.x."""
    import arviz  # slow, and most fits never need it

    made_by = {"inference_library": "bayesvar", "inference_library_version": __version__}
    plain: dict[str, Any] = {
        name: periods_as_text(group).assign_attrs(made_by) for name, group in groups.items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**plain)
    # 1.x stacks its tables along a dim of its own called "variable", and fails if there is another.
    return xr.DataTree.from_dict(
        {n: g.rename(variable="series") if "variable" in g.dims else g for n, g in plain.items()}
    )
