"""Chains in one program against a chain a core: ``python -m benchmarks gpu``.

The first runs on a GPU if JAX finds one, and the second always on the CPU.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax

import bayesvar as bv
from benchmarks import measure
from benchmarks.measure import Row

MODELS = {
    "Qual VAR, 4 lags": bv.QualVAR(indicator="recession", lags=4),
    "Change-point AR(2)": bv.ChangePointVAR(variables=["gdp_growth"], lags=2),
    "BVAR with a gap": bv.BVAR(variables=["gdp_growth", "inflation", "fed_funds"], lags=2),
}


def rate(model: Any, seed: int, **options: Any) -> float:
    """Return the ESS per second of a fit that goes on until it converges."""
    data = bv.datasets.us_quarterly().loc["1968Q1":"2000Q3"]
    if isinstance(model, bv.BVAR):  # which would otherwise need no chains
        data.loc["2000Q3", "gdp_growth"] = None
    fit, seconds = measure.timed(
        model.fit, data, draws="auto", seed=seed, progress=False, **options
    )
    return fit.diagnostics.min_ess / seconds


def rows(seeds: Sequence[int]) -> Iterator[Row]:
    """Yield the table's lines."""
    device = jax.local_devices()[0]

    def rates(model: Any, **options: Any) -> list[float]:
        return [rate(model, seed, **options) for seed in [0, *seeds]][1:]  # the first compiles

    for case, model in MODELS.items():
        for chains in (4, 64) if device.platform == "cpu" else (4, 64, 512):
            # A GPU must beat the CPU at its best; on a CPU, the question is which method to choose.
            as_many = chains if device.platform == "cpu" else 4
            apart = rates(model, chains=as_many, device="cpu", chain_method="parallel")
            together = rates(model, chains=chains, chain_method="vectorized")
            yield measure.ratio_row(
                f"{case}, {chains} chains vectorized on the {device.device_kind}",
                f"ESS/s against {as_many} in parallel on the CPU",
                list(zip(together, apart, strict=True)),
            )
