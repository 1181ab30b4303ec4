"""Commands and their options. Nothing heavy is imported until one runs."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bayesvar._version import __version__
from bayesvar.cli.process import use_compilation_cache
from bayesvar.errors import DataError, ModelError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_NAMES = "Repeat the option, or separate with commas."


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bayesvar {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian VARs for recession probabilities and structural change."""


@app.command()
def forecast(
    file: Annotated[
        Path | None,
        Argument(help="A CSV file with dates in its first column. Default: the bundled US data."),
    ] = None,
    model: Annotated[
        str, Option(help="qualvar, changepoint, probvar, qrvar, probit, threshold or bvar.")
    ] = "qualvar",
    indicator: Annotated[
        str | None, Option(help="The binary or ordered column. Default: recession.")
    ] = None,
    lags: Annotated[
        str | None,
        Option(
            help="The number of lags: by default 4 for qualvar and bvar, else 1. "
            "qrvar also takes 4,3, and threshold growth:2,spread:3."
        ),
    ] = None,
    horizon: Annotated[int, Option(help="Periods to forecast.")] = 8,
    variables: Annotated[
        list[str] | None, Option(help=f"Columns to model. Default: all. {_NAMES}")
    ] = None,
    exogenous: Annotated[
        list[str] | None,
        Option(help=f"Regressors, with their future values in the file's last rows. {_NAMES}"),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        Option(help=f"Periods to leave out. Default: 2020Q2,2020Q3 in the bundled data. {_NAMES}"),
    ] = None,
    tightness: Annotated[
        float | None, Option(help="The Minnesota prior's tightness. Default: sampled.")
    ] = None,
    errors: Annotated[
        str | None, Option(help="qualvar, bvar: normal (the default) or student.")
    ] = None,
    max_regimes: Annotated[
        int | None,
        Option(help="changepoint: the cap on regimes, future ones included. Default: 5."),
    ] = None,
    regimes: Annotated[
        int | None,
        Option(help="changepoint: fix their number. threshold: 1, 2 (the default) or 3."),
    ] = None,
    breaks: Annotated[
        str | None, Option(help="changepoint: all (the default) or intercept_and_covariance.")
    ] = None,
    min_regime_length: Annotated[
        int | None, Option(help="changepoint: the fewest periods in a regime.")
    ] = None,
    probit_lags: Annotated[
        list[str] | None, Option(help="probvar, qrvar, probit: such as 1,2,3,4 or spread:3,rate:1.")
    ] = None,
    link: Annotated[str | None, Option(help="qrvar: probit (the default) or logit.")] = None,
    autoregressive: Annotated[
        bool, Option("--autoregressive", help="probit: let the index follow its own lag.")
    ] = False,
    transition: Annotated[
        str | None, Option(help="threshold: the column that picks the regime.")
    ] = None,
    max_delay: Annotated[
        int | None, Option(help="threshold: its longest delay. Default: 1.")
    ] = None,
    trim: Annotated[
        float | None, Option(help="threshold: a regime's least share. Default: 0.1.")
    ] = None,
    structural_break: Annotated[
        bool, Option("--structural-break", help="threshold: allow a break.")
    ] = False,
    break_trim: Annotated[float | None, Option(help="threshold: a side's least share.")] = None,
    same_threshold: Annotated[
        bool, Option("--same-threshold", help="threshold: keep it across the break.")
    ] = False,
    by_equation: Annotated[
        bool, Option("--by-equation", help="threshold: regimes for each equation.")
    ] = False,
    ml: Annotated[
        bool, Option("--ml", help="Estimate by maximum likelihood instead of sampling.")
    ] = False,
    draws: Annotated[int, Option(help="Draws kept from each chain.")] = 1000,
    tune: Annotated[int, Option(help="Tuning sweeps of each chain.")] = 1000,
    chains: Annotated[int, Option(help="Number of chains.")] = 4,
    thin: Annotated[int, Option(help="Keep one sweep in this many.")] = 1,
    seed: Annotated[int | None, Option(help="Makes the run repeatable. Default: drawn.")] = None,
    output: Annotated[Path, Option("--output", "-o", help="Folder for the results.")] = Path(
        "output"
    ),
    force: Annotated[bool, Option("--force", help="Replace earlier results.")] = False,
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")] = False,
) -> None:
    """Fit a model, print its forecast, and write fit.nc, forecast.csv and forecast.png.

    \b
    Examples:
      bayesvar forecast
      bayesvar forecast germany.csv --indicator recession --lags 6 --horizon 12
      bayesvar forecast --model changepoint --variables gdp_growth
    """  # noqa: D301
    use_compilation_cache()
    from bayesvar.cli import forecasting

    options = {
        "indicator": indicator,
        "lags": lags,
        "variables": variables,
        "exogenous": exogenous,
        "exclude": exclude,
        "tightness": tightness,
        "max_regimes": max_regimes,
        "regimes": regimes,
        "breaks": breaks,
        "probit_lags": probit_lags,
        "link": link,
        "errors": errors,
        "transition": transition,
        "max_delay": max_delay,
        "trim": trim,
        "structural_break": structural_break or None,
        "break_trim": break_trim,
        "same_threshold": same_threshold or None,
        "by_equation": by_equation or None,
        "autoregressive": autoregressive or None,
        "min_regime_length": min_regime_length,
    }
    sampling = {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "thin": thin,
        "seed": seed,
        "ml": ml,
    }
    try:
        forecasting.run(file, model, options, sampling, horizon, output, force=force, quiet=quiet)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(130)  # a compilation cannot be cancelled, and a normal exit would wait for it


def main() -> None:
    """Run the command line, turning the user's mistakes into one line each."""
    try:
        app(prog_name="bayesvar")
    except (DataError, ModelError, OSError) as error:
        sys.exit(f"error: {error}")
