"""The waits that a person meets: a first fit, a new process, a new row, and the command line."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import bayesvar as bv
from benchmarks import measure, qualvar, release
from benchmarks.measure import Row

AGAINST = f"seconds, against release {release.RELEASE}"
FIT = """
import time, bayesvar as bv
model, data = bv.%s, bv.datasets.us_quarterly(convention="midpoint").loc[%s]
began = time.perf_counter()
model.fit(data, seed={seed})
print(time.perf_counter() - began)
"""
QUAL_VAR = FIT % ('QualVAR(indicator="recession", lags=5)', '"1968Q1":"2000Q3"')
CHANGE_POINT = FIT % ('ChangePointVAR(variables=["gdp_growth"], lags=2)', ':"2019Q4"')
COMMAND = "-m", "bayesvar", "forecast", "--quiet", "--force", "--seed", "{seed}"
# The release's default model, which today's command fits only when asked.
PLAIN = "--errors", "normal", "--volatility", "constant", "--exclude", "2020Q1..2020Q4"


def runs(folder: Path, seed: int, count: int, *arguments: str) -> list[tuple[float, float]]:
    """Run some processes in turn, from an empty cache; return the seconds that each prints, and takes."""
    with tempfile.TemporaryDirectory() as home:
        given = [argument.format(seed=seed) for argument in arguments]
        made = [release.as_a_user(folder, home, *given) for _ in range(count)]
    return [(float(printed or "nan"), seconds) for printed, seconds in made]


def one_more_row(seeds: Sequence[int]) -> Row:
    """Time lengths that this process has not met against one that it has."""
    data, pairs = bv.datasets.us_quarterly(convention="midpoint").loc["1968Q1":], []
    model, length = bv.QualVAR(indicator="recession", lags=5), len(qualvar.quarterly())
    model.fit(data[:length], seed=0, progress=False)
    for more, seed in enumerate(seeds):
        pairs.append(
            tuple(
                measure.timed(model.fit, data[: length + rows], seed=seed, progress=False)[1]
                for rows in (more + 1, more)
            )
        )
    return measure.ratio_row("Qual VAR, with one more row", "seconds, over a warm fit's", pairs)


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines."""
    yield one_more_row(seeds)
    with release.current() as ours, release.released() as theirs:

        def race(count: int, *arguments: str) -> np.ndarray:
            return np.array(
                [[runs(own, s, count, *arguments) for own in (ours, theirs)] for s in seeds]
            )

        def row(case: str, pairs: np.ndarray) -> Row:
            return measure.ratio_row(case, AGAINST, pairs.tolist(), larger=False)

        times = race(2, "-c", QUAL_VAR)  # (seed, side, process, fit or whole)
        yield row("Qual VAR: import and fit, in a second process", times[..., 1, 1])
        yield row("Qual VAR: a first fit, with an empty cache", times[..., 0, 0])
        yield row("the same, with the import", times[..., 0, 1])
        yield row("Change-point AR(2): a first fit", race(1, "-c", CHANGE_POINT)[..., 0, 0])
        second = race(2, *COMMAND)[..., 1, 1]
        yield row("A second `bayesvar forecast`, each with its own default model", second)
        second[:, 0] = [runs(ours, seed, 2, *COMMAND, *PLAIN)[1][1] for seed in seeds]
        yield row("the same, both with the release's model", second)
