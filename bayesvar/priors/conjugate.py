"""Normal-inverse-Wishart priors for a VAR's coefficients and covariance."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesvar.errors import ModelError, real_number
from bayesvar.priors.checks import frozen_array, frozen_covariance, frozen_own_lag
from bayesvar.priors.hyperpriors import TIGHTNESS

DUMMIES = ("sum_of_coefficients", "initial_observation")


@dataclass(frozen=True, kw_only=True)
class Minnesota:
    """Shrink each equation towards its own first lag, more strongly at longer lags.

    The prior is stated for centred series, each divided by the residual deviation of its own
    autoregression and the exogenous regressors, so it does not depend on units or levels.

    Parameters
    ----------
    tightness
        The prior deviation of a first-lag coefficient (lambda); smaller shrinks harder. By default
        it is sampled, under a log-normal prior with median 0.2 and log deviation 1. Give a number to
        fix it; or another prior, as a NumPyro distribution or its text, such as ``"Gamma(2, 10)"``.
    lag_decay
        The deviation at lag ``l`` is ``tightness / l ** lag_decay``.
    own_lag
        The prior mean of a variable's own first lag: one number for all observed variables (1 is a
        random walk), or a mapping from some names to numbers. By default it is each series' own
        first-order autoregressive coefficient, within [0, 1], and 0 for a latent variable.
    intercept_scale
        The prior deviation of an intercept, in residual deviations.
    exogenous_scale
        Shrink the effect of one standard deviation of an exogenous regressor towards zero, with
        this prior deviation. By default the prior of these effects is loose.
    sum_of_coefficients, initial_observation
        For a `BVAR` in levels, add imaginary rows in which nothing moves from its first values: one for
        each variable alone, which favours unit roots; or one for all together, which also allows
        cointegration. Give the weight, which is tighter when smaller; or ``True`` to sample it, under
        a gamma prior whose mode and deviation are 1 (Giannone, Lenza and Primiceri 2015).
        The first depends on the levels, and does nothing for a series that starts at zero.
    """

    tightness: Any = None
    lag_decay: float = 1.0
    own_lag: Any = None
    intercept_scale: float = 10.0
    exogenous_scale: float | None = None
    sum_of_coefficients: float | bool = False
    initial_observation: float | bool = False

    def __post_init__(self) -> None:
        put = partial(object.__setattr__, self)
        for name in DUMMIES:
            if (given := getattr(self, name)) is None or isinstance(given, bool | np.bool_):
                put(name, bool(given))
            else:
                put(name, real_number(f"{name}, unless it is True,", given, above=1e-4))
        put("tightness", TIGHTNESS.checked(self.tightness, above=1e-7))
        for name in ("intercept_scale", "exogenous_scale"):
            if getattr(self, name) is not None or name == "intercept_scale":
                put(name, real_number(name, getattr(self, name), above=1e-7))
        put("lag_decay", real_number("lag_decay", self.lag_decay))
        if not 0 <= self.lag_decay <= 4:
            raise ModelError(f"lag_decay must be between 0 and 4, not {self.lag_decay:g}.")
        put("own_lag", frozen_own_lag(self.own_lag))


@dataclass(frozen=True, kw_only=True)
class NormalInverseWishart:
    """The general conjugate prior, in the data's own units.

    The covariance is inverse-Wishart, and the coefficients ``B`` (a row a regressor, a column an
    equation) are normal with covariance ``kron(covariance, variance)``. Regressors are ordered:
    intercept, every variable at lag 1, at lag 2 and so on, then the exogenous ones. A latent
    variable is the last variable. What is left out takes a weak default that is free of units.

    Parameters
    ----------
    mean
        The mean of ``B``: a number or a (regressors, variables) array.
    variance
        A number, a diagonal or a (regressors, regressors) matrix.
    scale
        The inverse-Wishart's scale: a number, a diagonal or a (variables, variables) matrix.
    degrees_of_freedom
        The inverse-Wishart's; by default the number of variables plus two.
    """

    mean: Any = None
    variance: Any = None
    scale: Any = None
    degrees_of_freedom: float | None = None

    def __post_init__(self) -> None:
        put = partial(object.__setattr__, self)
        put("mean", frozen_array("mean", self.mean))
        put("variance", frozen_covariance("variance", self.variance))
        put("scale", frozen_covariance("scale", self.scale))
        if self.degrees_of_freedom is not None:
            put("degrees_of_freedom", real_number("degrees_of_freedom", self.degrees_of_freedom, 0))


@dataclass(frozen=True)
class Flat:
    """The improper prior that centres the posterior on least squares.

    It is flat in the coefficients and Jeffreys' in the covariance. It has no marginal likelihood,
    and a Qual VAR refuses it where the data separate the indicator's classes.
    """
