"""A long backtest's time, compilation and memory, and the gain from a second worker."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import bayesvar as bv
from bayesvar.backtesting.plan import make_plan
from bayesvar.backtesting.run import run_plan
from bayesvar.execution.checkpoint import Checkpoint
from bayesvar.execution.workers import Executor, Jobs, Processes, attempt
from bayesvar.samplers.settings import checked_settings
from benchmarks import measure, release
from benchmarks.measure import Row

SCRIPT = """
import bayesvar as bv
data = bv.datasets.us_quarterly().loc["1960Q1":"2019Q4"]
model = bv.QualVAR(indicator="recession", lags=4)
options = dict(start="1984Q4", end="2018Q4", horizons=[1, 2, 4], label_lag=4, seed=1)
print(bv.backtest(model, data, **options, **{}).fits["min_ess"].median())
"""


def against_the_release() -> Row:
    """Time both from an empty cache, with as many draws for the release as give it our median ESS."""

    def timed(folder: Path, **options: int) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as home:
            printed, seconds = release.as_a_user(folder, home, "-c", SCRIPT.format(options))
        return float(printed), seconds

    with release.current() as ours, release.released() as theirs:
        ess, seconds = timed(ours, draws=500)
        pilot = timed(theirs, draws=500, tune=500, refit_every=12)[0]
        reached, slow = timed(theirs, draws=round(500 * ess / pilot), tune=500)
    return measure.ratio_row(
        "Qual VAR backtest, 137 origins",
        f"seconds to a median ESS of {ess:,.0f}, against release {release.RELEASE} to {reached:,.0f}",
        [(seconds, slow)],
        larger=False,
    )


def run(execute: Executor, end: str, **options: int) -> None:
    """Backtest the Qual VAR from 1984Q4."""
    data = bv.datasets.us_quarterly().loc["1960Q1":"2019Q4"]
    model = bv.QualVAR(indicator="recession", lags=4)
    plan = make_plan(model, data, start="1984Q4", end=end, horizons=[1, 2, 4], label_lag=4)
    run_plan(plan, checked_settings(seed=1, **options), Checkpoint(None), execute, False)


def whole() -> list[float]:
    """Return the peak memory after each of 137 origins; longer runs would compile relatively less."""
    peaks = []

    def watched(jobs: Jobs) -> Iterator:
        for tag, job in jobs:
            yield tag, attempt(job)
            peaks.append(measure.peak_memory())

    run(watched, "2018Q4", draws=500)
    return peaks


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines."""
    yield against_the_release()
    case, cold = "Qual VAR backtest, 137 origins, 500 draws", measure.cold(whole)
    share = f"{cold.compiling / cold.seconds:.0%} of {cold.seconds:.0f} s"
    yield Row(case, "time spent compiling", share, **cold.cells())
    # The third and last size of sample is compiled at the 94th origin.
    yield measure.ratio_row(
        case, "peak MB at origin 137 against origin 100", [(cold.result[-1], cold.result[99])]
    )
    rates = []
    for count in (2, 1):
        workers = Processes(count, threads=1)
        run(workers, "1985Q1", draws=4, tune=4)
        rates.append(60 * 8 / measure.timed(run, workers, "1986Q3", draws=500, tune=500)[1])
        workers.close()
    yield measure.ratio_row(
        "the same, 8 origins", "origins a minute, two one-core workers against one", [tuple(rates)]
    )
