"""The prior of a binary equation."""

from dataclasses import dataclass

from bayesvar.errors import real_number


@dataclass(frozen=True, kw_only=True)
class Probit:
    """Independent normal priors for a probit or logit, stated for standardised predictors.

    The persistence ``a`` of an autoregressive index is uniform on (-1, 1), and the coefficients'
    deviations shrink by ``sqrt(1 - a ** 2)``, so that the index does not spread as it persists.

    Parameters
    ----------
    scale
        The prior deviation of the effect of one standard deviation of a predictor.
    intercept_scale
        The prior deviation of the index's mean.
    """

    scale: float = 2.0
    intercept_scale: float = 3.0

    def __post_init__(self) -> None:
        for name in ("scale", "intercept_scale"):
            object.__setattr__(self, name, real_number(name, getattr(self, name), above=0))
