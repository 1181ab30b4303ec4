"""Opening a saved fit or backtest."""

import os
from typing import Any

from bayesvar import priors
from bayesvar.backtesting.record import Record
from bayesvar.backtesting.result import Backtest
from bayesvar.catalogue import MODELS
from bayesvar.fitting.model import assembled
from bayesvar.priors.hierarchical import HeLitterman
from bayesvar.results import storage

# A file can name only these classes; nothing in it is run.
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*MODELS.values(), HeLitterman)}
_CLASSES |= {name: kind for name, kind in vars(priors).items() if isinstance(kind, type)}


def load(path: str | os.PathLike) -> Any:
    """Open a fit or backtest written by its ``save``, in this release or an earlier one.

    Parameters
    ----------
    path
        The NetCDF file.

    Returns
    -------
    Fit or Backtest
        A fit is of the same kind, and forecasts and extends exactly as the original.

    Raises
    ------
    DataError
        If the file is damaged, was not saved by bayesvar, or comes from a newer release.
    """
    header, groups = storage.read(path)

    def rebuild(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        kind = _CLASSES.get(value["class"])
        if kind is None:
            raise storage.newer(path, f"it holds a {value['class']}")
        for name in value["arguments"].keys() - kind.__dataclass_fields__.keys():
            raise storage.newer(path, f"its {value['class']} has the argument {name!r}")
        return kind(**{name: rebuild(item) for name, item in value["arguments"].items()})

    try:
        if header["kind"] == "backtest":
            models = {name: rebuild(model) for name, model in header["models"].items()}
            return Backtest(Record.unpack(models, header, groups))
        if header["kind"] != "fit":
            raise storage.newer(path, f"it holds a {header['kind']}")
        return assembled(rebuild(header["model"]), storage.unpack_contents(header, groups))
    except (KeyError, TypeError) as error:
        raise storage.damaged(path, error) from None
