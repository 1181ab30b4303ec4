"""Conjugate priors as the imaginary cross-products that the kernels add to the data's."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayesvar.data.design import Design
from bayesvar.errors import ModelError, suggest
from bayesvar.priors.checks import shaped, square
from bayesvar.priors.conjugate import Minnesota, NormalInverseWishart
from bayesvar.priors.kinds import Conjugate

REGRESSORS = "intercept, each variable at lag 1, at lag 2, ..., exogenous"
_MEDIAN_TIGHTNESS = 0.2


class ConjugatePrior(NamedTuple):
    """A normal-inverse-Wishart prior for standardised rows, indexed by a tightness."""

    fixed: Any  # (k + m, k + m)
    shrinkage: Any  # (k + m, k + m), to be divided by the squared tightness
    shrunk: Any  # how many regressors the tightness acts on
    degrees_of_freedom: Any
    log_tightness_mean: Any  # the value itself, if it is not sampled
    log_tightness_sd: Any

    def moments(self, log_tightness: Array) -> Array:
        """Return the prior's cross-products at a tightness."""
        return self.fixed + jnp.exp(-2 * log_tightness) * self.shrinkage


def samples_tightness(prior: Conjugate, lags: int) -> bool:
    """Return whether the tightness is a parameter."""
    return isinstance(prior, Minnesota) and prior.tightness is None and lags > 0


def conjugate_prior(prior: Conjugate, design: Design) -> ConjugatePrior:
    """Return the arrays of a prior's description."""
    if isinstance(prior, Minnesota):
        return _minnesota(prior, design)
    size = design.k + design.m
    fixed, degrees = np.zeros((size, size)), -float(design.k)
    if isinstance(prior, NormalInverseWishart):
        fixed, degrees = _general(prior, design)
    elif design.weights.sum() < size + 2:
        raise ModelError(
            f"A flat prior needs at least {size + 2} rows for {design.k} coefficients an equation, "
            f"and there are {design.weights.sum():.0f}. Use priors.Minnesota() or fewer lags."
        )
    return ConjugatePrior(fixed, np.zeros_like(fixed), 0.0, degrees, 0.0, 1.0)


def _cross_products(mean: NDArray, precision: NDArray, scale: NDArray) -> NDArray:
    shifted = precision @ mean
    return np.block([[precision, shifted], [shifted.T, scale + mean.T @ shifted]])


def _minnesota(prior: Minnesota, design: Design) -> ConjugatePrior:
    m, first_lag = design.m, 1 + design.q
    mean = own_lag_mean(prior.own_lag, design)
    loose, shrunk = np.zeros((2, design.k))
    loose[:first_lag] = [prior.intercept_scale**-2, *[prior.exogenous_scale**-2] * design.q]
    shrunk[first_lag:] = np.repeat(np.arange(1.0, design.p + 1) ** (2 * prior.lag_decay), m)
    return ConjugatePrior(
        fixed=_cross_products(mean, np.diag(loose), np.eye(m)),
        shrinkage=_cross_products(mean, np.diag(shrunk), np.zeros((m, m))),
        shrunk=float(design.p * m),
        degrees_of_freedom=m + 2.0,
        log_tightness_mean=np.log(prior.tightness or _MEDIAN_TIGHTNESS),
        log_tightness_sd=1.0,
    )


def own_lag_mean(own_lag: Any, design: Design, default: NDArray | None = None) -> NDArray:
    """Return coefficients ``(k, m)`` that are zero but for each variable's own first lag."""
    means = np.array(design.scaling.persistence if default is None else default)
    names = design.sample.names
    if isinstance(own_lag, float):
        means[: design.m - design.latent] = own_lag
    else:
        for name, value in own_lag or ():
            if name not in names:
                raise ModelError(f"own_lag: there is no variable {name!r}. {suggest(name, names)}")
            means[names.index(name)] = value
    return np.eye(design.k, design.m, -1 - design.q) * means[design.order]


def _general(prior: NormalInverseWishart, design: Design) -> tuple[NDArray, float]:
    k, m = design.k, design.m
    mean, precision, scale = np.zeros((k, m)), np.diag([0.01] + [1.0] * (k - 1)), np.eye(m)
    if prior.mean is not None:
        mean = design.standardise_coefficients(shaped("mean", prior.mean, (k, m), REGRESSORS))
    if prior.variance is not None:
        variance = square("variance", prior.variance, k, REGRESSORS)
        inside = variance[np.ix_(design.regressor_order, design.regressor_order)]
        root = np.linalg.solve(np.linalg.cholesky(inside), design.coefficient_map()[0])
        precision = root.T @ root
    if prior.scale is not None:
        variables = ", ".join(design.sample.names)
        scale = design.standardise_covariance(square("scale", prior.scale, m, variables))
    degrees = prior.degrees_of_freedom or m + 2.0
    if degrees <= m - 1:
        raise ModelError(
            f"The prior's degrees_of_freedom is {degrees:g}; with {m} variables it must exceed {m - 1}."
        )
    return _cross_products(mean, precision, scale), degrees
