"""Bayesian latent-variable and change-point VARs.

The public interface is ``__all__`` here and in ``priors``, ``events`` and ``datasets``. Names
are imported when first used, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesvar._version import __version__
from bayesvar.errors import ConvergenceWarning, DataError, ModelError

if TYPE_CHECKING:
    from bayesvar import datasets, events, priors
    from bayesvar.backtesting.result import Backtest
    from bayesvar.backtesting.run import backtest
    from bayesvar.batch.run import run_batch
    from bayesvar.comparison import compare
    from bayesvar.data.preparation import prepare
    from bayesvar.data.reading.table import read_table
    from bayesvar.fitting.fit import Fit
    from bayesvar.loading import load
    from bayesvar.models.bvar.model import BVAR
    from bayesvar.models.changepoint.model import ChangePointVAR
    from bayesvar.models.markov.model import MarkovSwitchingVAR
    from bayesvar.models.probit.direct import DirectProbit
    from bayesvar.models.probit.probvar import ProbVAR
    from bayesvar.models.probit.qrvar import QRVAR
    from bayesvar.models.qualvar.model import QualVAR
    from bayesvar.models.threshold.model import ThresholdVAR
    from bayesvar.nonlinearity.tests import break_test, threshold_test
    from bayesvar.reporting.page import report
    from bayesvar.results.forecast import Forecast
    from bayesvar.results.news import News
    from bayesvar.results.responses import Responses

__all__ = [
    "BVAR",
    "QRVAR",
    "Backtest",
    "ChangePointVAR",
    "ConvergenceWarning",
    "DataError",
    "DirectProbit",
    "Fit",
    "Forecast",
    "MarkovSwitchingVAR",
    "ModelError",
    "News",
    "ProbVAR",
    "QualVAR",
    "Responses",
    "ThresholdVAR",
    "__version__",
    "backtest",
    "break_test",
    "compare",
    "datasets",
    "events",
    "load",
    "prepare",
    "priors",
    "read_table",
    "report",
    "run_batch",
    "threshold_test",
]

_HOMES = {
    "BVAR": "models.bvar.model",
    "ChangePointVAR": "models.changepoint.model",
    "compare": "comparison",
    "DirectProbit": "models.probit.direct",
    "MarkovSwitchingVAR": "models.markov.model",
    "ProbVAR": "models.probit.probvar",
    "QRVAR": "models.probit.qrvar",
    "ThresholdVAR": "models.threshold.model",
    "break_test": "nonlinearity.tests",
    "threshold_test": "nonlinearity.tests",
    "Responses": "results.responses",
    "Fit": "fitting.fit",
    "News": "results.news",
    "Forecast": "results.forecast",
    "QualVAR": "models.qualvar.model",
    "load": "loading",
    "backtest": "backtesting.run",
    "prepare": "data.preparation",
    "read_table": "data.reading.table",
    "report": "reporting.page",
    "run_batch": "batch.run",
    "Backtest": "backtesting.result",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"bayesvar.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"bayesvar.{name}")
    raise AttributeError(f"module 'bayesvar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
