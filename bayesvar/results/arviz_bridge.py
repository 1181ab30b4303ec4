"""The one place that knows how ArviZ 0.x and 1.x differ."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesvar._version import __version__
from bayesvar.data.sample import Sample
from bayesvar.results.draws import DRAW_DIMS, numbered
from bayesvar.results.storage import Groups, periods_as_text

_SEEN = ("observed_data", "posterior_predictive")


def to_arviz(
    sample: Sample,
    posterior: xr.Dataset,
    sample_stats: xr.Dataset,
    log_likelihood: xr.DataArray | None,
    prior: xr.Dataset | None,
    replicates: NDArray | None,
    variable: str | None,
) -> Any:
    """Return an ``InferenceData`` for ArviZ 0.x and an ``xarray.DataTree`` for 1.x."""
    coords = {"time": sample.index[sample.fitted], "variable": sample.names}
    observed = xr.Dataset({"y": (list(coords), sample.numbers().to_numpy()[sample.fitted])}, coords)
    groups = {"posterior": posterior, "sample_stats": sample_stats, "observed_data": observed}
    if log_likelihood is not None:
        groups["log_likelihood"] = log_likelihood.to_dataset(name="y")
    if prior is not None:
        groups["prior"] = prior
    if replicates is not None:
        groups["posterior_predictive"] = xr.Dataset(
            {"y": ([*DRAW_DIMS, *coords], replicates)}, coords
        )
        # A slow series' replicates are of its hidden path, and cannot be set beside its figures.
        for name in _SEEN:
            groups[name] = groups[name].drop_sel(variable=list(sample.slow))
    if variable is not None:
        groups |= _for_loo_pit(groups, variable, variable not in sample.observed)
    return _container({name: numbered(group) for name, group in groups.items() if group})


def _is_old() -> bool:
    import arviz  # slow, and most fits never need it

    return arviz.__version__.startswith("0.")


def _for_loo_pit(groups: Groups, variable: str, classed: bool) -> Groups:
    """Keep one series, where it has a value and a weight. ArviZ cannot spread a weight over several."""
    periods, rng = groups["log_likelihood"].indexes["time"], np.random.default_rng(0)
    seen = (
        groups["observed_data"].sel(variable=variable, time=periods).dropna("time").indexes["time"]
    )
    own = {name: groups[name].sel(variable=variable, time=seen, drop=True) for name in _SEEN}
    if (
        classed and _is_old()
    ):  # which does not break ties, so that a class would have no uniform PIT
        own = {
            name: group + rng.uniform(-0.01, 0.01, group["y"].shape) for name, group in own.items()
        }
    return own | {"log_likelihood": groups["log_likelihood"].sel(time=seen)}


def _container(groups: Groups) -> Any:
    import arviz

    made_by = {"inference_library": "bayesvar", "inference_library_version": __version__}
    plain: dict[str, Any] = {
        name: periods_as_text(group).assign_attrs(made_by) for name, group in groups.items()
    }
    if _is_old():
        return arviz.InferenceData(**plain)
    # 1.x stacks its tables along a dim of its own called "variable", and fails if there is another.
    renamed = {
        n: g.rename(variable="series") if "variable" in g.dims else g for n, g in plain.items()
    }
    return _Tree.from_dict({name: _stackable(group) for name, group in renamed.items()})


def _stackable(group: xr.Dataset) -> xr.Dataset:
    """Order a group so that ArviZ 1.x puts each label on its own number.

    Its tables stack the dims in the order in which a dataset first meets them, but label them in
    each variable's own order. With the largest first these agree as a rule; else, transposing does.
    """
    names = sorted(group.data_vars, key=lambda name: -group[name].ndim)
    dims = dict.fromkeys(dim for name in names for dim in group[name].dims)
    return xr.Dataset.__getitem__(group, names).transpose(*dims, ...)


class _Group(xr.Dataset):
    """A group that stays `_stackable` when ``var_names=`` picks variables in another order."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return _stackable(found) if isinstance(found, xr.Dataset) else found


class _Tree(xr.DataTree):
    """A tree that hands ArviZ such groups."""

    __slots__ = ()

    def to_dataset(self, *arguments: Any, **options: Any) -> xr.Dataset:
        group = super().to_dataset(*arguments, **options)
        return _Group(group.data_vars, group.coords, group.attrs)
