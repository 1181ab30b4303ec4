"""How long to sample, and from which seed."""

import secrets
from dataclasses import dataclass, field

from bayesvar.errors import one_of, whole_number
from bayesvar.samplers.runtime import DEVICES


@dataclass(frozen=True)
class Settings:
    """How long to run, and from which seed."""

    draws: int
    tune: int
    chains: int
    thin: int
    seed: int
    device: str = field(default="auto", compare=False)  # it does not change what is estimated

    def recorded(self) -> dict[str, int]:
        """Return those that a result depends on, and that are kept with it."""
        return {name: value for name, value in vars(self).items() if name != "device"}


def resolve_seed(seed: int | None) -> int:
    """Return the user's seed, or a fresh one."""
    return secrets.randbits(31) if seed is None else whole_number("seed", seed, 0)


def checked_settings(
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    thin: int = 1,
    seed: int | None = None,
    device: str = "auto",
) -> Settings:
    """Check the options of a fit. The device is looked for later, where the fit is run."""
    return Settings(
        draws=whole_number("draws", draws, 1),
        tune=whole_number("tune", tune, 0),
        chains=whole_number("chains", chains, 1),
        thin=whole_number("thin", thin, 1),
        seed=resolve_seed(seed),
        device=one_of("device", device, DEVICES),
    )
