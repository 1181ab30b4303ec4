"""What a backtest found: its tables, its description and its file."""

import html
import os
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bayesvar.backtesting.files import pack_table, unpack_table
from bayesvar.backtesting.rows import AVERAGE, RANDOM_WALK
from bayesvar.data.periods import following
from bayesvar.errors import listing
from bayesvar.results import storage

_SHOWN = "model origin horizon target variable mean actual log_score crps pit kind".split()  # noqa: SIM905


class Record:
    """The part of a `Backtest` that only holds results. Inside, a period is its row in the data."""

    def __init__(
        self,
        models: dict[str, Any],
        data: pd.DataFrame,
        options: dict[str, Any],
        rows: pd.DataFrame,
        fits: pd.DataFrame,
    ) -> None:
        self.models = models
        self._data, self._options, self._rows, self._fits = data, options, rows, fits

    @property
    def seed(self) -> int:
        """The seed that reproduces this backtest, whether it was given or drawn."""
        return self._options["seed"]

    @cached_property
    def _dated(self) -> pd.DataFrame:
        rows, index = self._rows, self._data.index
        index = index.append(following(index, int(rows["horizon"].max())))
        origin = rows["origin"].to_numpy()
        dates = {"origin": index[origin], "target": index[origin + rows["horizon"].to_numpy()]}
        return rows.assign(**dates)[_SHOWN]

    def _of(self, benchmarks: bool) -> pd.DataFrame:
        chosen = self._dated["model"].isin([RANDOM_WALK, AVERAGE]) == benchmarks
        return self._dated[chosen].reset_index(drop=True)

    @property
    def forecasts(self) -> pd.DataFrame:
        """A row for each model, origin, horizon and variable.

        ``mean`` is the predictive mean, or a probability where ``kind`` says so. ``actual``,
        ``log_score``, ``crps`` and ``pit`` are NaN while the ``target`` period's outcome is unknown.
        """
        return self._of(benchmarks=False)

    @property
    def benchmarks(self) -> pd.DataFrame:
        """The same table for the ``"random walk"`` and the ``"historical average"``."""
        return self._of(benchmarks=True)

    @property
    def fits(self) -> pd.DataFrame:
        """A row for each model and origin: when it was ``fitted``, how it converged, any ``error``."""
        dates = {key: self._data.index[self._fits[key].to_numpy()] for key in ("origin", "fitted")}
        return self._fits.assign(**dates)

    def _failures(self) -> str:
        lost = self.fits.query("error != ''")
        if lost.empty:
            return ""
        first = lost.iloc[0]
        return (
            f"{len(lost)} of {len(self._fits)} forecasts failed and are not scored; the table of fits "
            f"has each cause. The first, {first['model']!r} at {first['origin']}: {first['error']}"
        )

    def _doubts(self) -> str:
        made = self._fits.query("error == ''")
        short = (~made["converged"]).groupby(made["model"], sort=False).sum()
        if not short.any():
            return ""
        counts = listing((f"{name}: {count}" for name, count in short.items() if count), limit=12)
        return (
            f"Not converged at {short.sum()} of {len(made)} origins ({counts}). The largest R-hat is "
            f"{made['max_rhat'].max():.3f} and the smallest effective sample size "
            f"{made['min_ess'].min():,.0f}. Raise draws."
        )

    def _facts(self) -> dict[str, str]:
        options, origins = self._options, self.fits["origin"]
        window = f"rolling, {options['window']} periods" if options["window"] else "expanding"
        every = options["refit_every"]
        late = (f"{name} by {lag}" for name, lag in options["publication_lags"].items())
        pools = (f"{name} ({pool['weights']})" for name, pool in options.get("pools", {}).items())
        sampled = self.models.keys() - set(options["ml"])
        facts = {
            "Models": ", ".join(self.models),
            "Pools": ", ".join(pools),
            "Origins": f"{origins.min()} to {origins.max()}: {origins.nunique()} of them",
            "Window": window + f", refitted every {every} origins" * (every > 1),
            "Late": ", ".join(late),
            "Real time": ", ".join(options["vintages"]),
            "By ML": ", ".join(options["ml"]),
            "Draws": "{chains} chains of {draws:,}".format(**options) if sampled else "",
            "Seed": str(self.seed),
            "Failed": self._failures(),
            "Verdict": self._doubts() or "Converged at every origin.",
        }
        return {label: text for label, text in facts.items() if text}

    def __repr__(self) -> str:
        return "\n".join(["Backtest", *(f"  {k:<10} {text}" for k, text in self._facts().items())])

    def _repr_html_(self) -> str:
        return f"<pre style='white-space:pre-wrap'>{html.escape(repr(self))}</pre>"

    def save(self, path: str | os.PathLike) -> Path:
        """Write the models, data, options and forecasts to one NetCDF file, atomically.

        Parameters
        ----------
        path
            Where to write; an existing file is replaced. `bayesvar.load` reads it back.
        """
        tables = {"data": self._data, "forecasts": self._rows, "fits": self._fits}
        packed = {name: pack_table(table) for name, table in tables.items()}
        header = {
            "kind": "backtest",
            "models": {name: storage.describe(model) for name, model in self.models.items()},
            "options": self._options,
            "periods": storage.pack_index(self._data.index),
            "tables": {name: own[0] for name, own in packed.items()},
        }
        storage.write(path, header, {name: own[1] for name, own in packed.items()})
        return Path(path).expanduser()

    @classmethod
    def _restore(cls, models: dict[str, Any], header: dict, groups: storage.Groups) -> Self:
        data, rows, fits = (
            unpack_table(header["tables"][name], groups[name])
            for name in ("data", "forecasts", "fits")
        )
        data = data.set_axis(storage.unpack_index(header["periods"], len(data)))
        return cls(models, data, header["options"], rows, fits)
