"""A BVAR or a Qual VAR as a NumPyro model."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import NDArray
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from bayesvar.data.design import lagged
from bayesvar.fitting.sites import free, hyperparameter, named, regression_sites, tightness_site
from bayesvar.models.bvar.system import System
from bayesvar.priors.distributions import built
from bayesvar.priors.hyperpriors import DEGREES
from bayesvar.protocols import Program
from bayesvar.samplers.paths.coordinates import UNKNOWN
from bayesvar.samplers.paths.space import Problem, Space
from bayesvar.samplers.steps import student, volatility
from bayesvar.samplers.steps.series import anchor_log_density, regression_rows
from bayesvar.samplers.steps.stability import is_stable


def linear_program(system: System, stationary: bool = False) -> Program:
    """Return the model of a system that has no spare rows."""
    return partial(_model, system, *system.hidden_paths(), stationary)


def _model(system: System, space: Space, problem: Problem, stationary: bool) -> dict[str, Any]:
    design, series, prior = system.design, problem.series, problem.prior
    fitted, latent = series.weights > 0, bool(design.latent)
    tightness, sampled = tightness_site(system.description, prior, design.p)
    guess = series.values.copy()
    if latent:
        guess[:, 0] = np.where(problem.labels == UNKNOWN, 0.0, 2.0 * problem.labels - 1)
    rough = (
        np.hstack([series.deterministic, *lagged(guess, design.p)]) * series.weights[:, None] ** 0.5
    )
    var = regression_sites("", system.description, prior, tightness, rough, design.m, latent)
    if stationary:
        stable = is_stable(jax.lax.stop_gradient(var.equations), design.p)
        numpyro.factor("stable", jnp.where(stable, 0.0, -jnp.inf))

    values, derived = _completed(system, space, problem)
    numpyro.factor("anchors", anchor_log_density(values, series, np.isnan(design.values)))
    variances = 1 / series.weights[fitted, None]
    if paths := system.errors.paths(design.m):
        log_variance, own = _volatility(
            fitted, () if system.errors.volatility == "common" else (paths,)
        )
        variances, sampled = variances * jnp.exp(log_variance[fitted]), sampled | own
    if system.errors.student:
        sampled |= _tails(system.errors.degrees, int(fitted.sum()))
        variances = variances / sampled["weight"][:, None]
    rows = regression_rows(values, series)[fitted]
    with numpyro.plate("period", len(rows)):
        numpyro.sample("y", var.responses(rows, variances**0.5), obs=rows[:, -design.m :])
    return sampled | named(design.unlabelled(var.coefficients, var.covariance) | derived)


def _completed(system: System, space: Space, problem: Problem) -> tuple[Array, dict[str, Array]]:
    """Return the standardised variables with all unknowns in their places, and those by name."""
    design, derived = system.design, dict[str, Array]()
    periods, columns = system.sample.missing
    scale, centre = design.scaling.scale[columns], design.scaling.centre[columns]
    values, columns = jnp.asarray(problem.series.values), columns + design.latent
    plain = ~np.isin(columns, space.slow)
    values = values.at[periods[plain], columns[plain]].add(free("gaps", (int(plain.sum()),)))
    if len(space.columns):
        slots = jnp.zeros((len(space.columns), len(values)))
        if problem.slots is not None:
            open_ = ~problem.slots.given & (space.columns >= design.latent)[:, None]
            guess = problem.series.values[:, space.columns].T[open_]
            slots = slots.at[np.nonzero(open_)].set(guess + free("slow_paths", guess.shape))
        if space.classes:
            latent, derived = _latent(problem.labels, space.classes)
            slots = slots.at[0].set(latent)
        paths = slots if problem.slots is None else problem.slots.paths(slots)
        values = values.at[:, space.columns].set(paths.T)
    if space.classes:
        derived["latent"] = values[:, 0]
    if len(periods):
        derived["missing"] = values[periods, columns] * scale + centre
    return values, derived


def _latent(labels: NDArray, classes: int) -> tuple[Array, dict[str, Array]]:
    """Return values within their classes, and any cut points under their name."""
    gaps = jnp.zeros(0)
    if classes > 2:
        gaps = jnp.asarray(
            numpyro.sample("cut_gaps", dist.LogNormal().expand([classes - 2]).to_event())
        )
    cuts, values = jnp.append(0.0, gaps.cumsum()), jnp.zeros(len(labels))
    (unknown,), (outer,), (inner,) = map(
        np.nonzero,
        (
            labels == UNKNOWN,
            np.isin(labels, [0, classes - 1]),
            (labels > 0) & (labels < classes - 1),
        ),
    )
    values = values.at[unknown].set(free("latent_unlabelled", unknown.shape))
    beyond = free("latent_beyond_cut", outer.shape, constraints.softplus_positive)
    values = values.at[outer].set(jnp.where(labels[outer] > 0, cuts[-1] + beyond, -beyond))
    if len(inner):
        shares, widths = (
            free("latent_between_cuts", inner.shape, constraints.unit_interval),
            gaps[labels[inner] - 1],
        )
        numpyro.factor("class_widths", jnp.log(widths).sum())
        values = values.at[inner].set(cuts[labels[inner] - 1] + widths * shares)
    return values, {"cut_points": cuts[1:]} if classes > 2 else {}


def _volatility(fitted: NDArray, shape: tuple[int, ...]) -> tuple[Array, dict[str, Any]]:
    """Return the log variances ``(rows, 1 or m)``, and all that a posterior has of them."""
    to_persistence = transforms.AffineTransform(-1.0, 2.0, constraints.unit_interval)
    laws = {
        "volatility_persistence": dist.TransformedDistribution(
            dist.Beta(*volatility.PERSISTENCE_PRIOR), to_persistence
        ),
        "volatility_deviation": dist.HalfNormal(volatility.DEVIATION_PRIOR),
    }
    own: dict[str, Any] = {
        name: numpyro.sample(name, law.expand(shape).to_event()) for name, law in laws.items()
    }
    persistence, deviation = own.values()
    steps = deviation * numpyro.sample(
        "volatility_noise", dist.Normal().expand([len(fitted), *shape]).to_event()
    )
    steps = steps.at[0].divide(jnp.sqrt(1 - persistence**2))
    paths = jax.lax.scan(lambda last, step: (persistence * last + step,) * 2, 0 * steps[0], steps)[
        1
    ]
    own |= named(
        {"volatility_mean": (mean := -paths[fitted].mean(0)), "log_variance": paths + mean}
    )
    return own["log_variance"].reshape(len(fitted), -1), own


class _Scores(dist.Distribution):
    """The log of a ``Gamma(half, half)`` times the root of ``half``, precise however large that is."""

    arg_constraints: ClassVar = {"half": constraints.positive}
    support = constraints.real

    def __init__(self, half: Any) -> None:
        self.half = half
        super().__init__()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.half**0.5 * (
            jax.random.loggamma(key, self.half, sample_shape) - jnp.log(self.half)
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        half, logs = self.half, value / self.half**0.5
        stirling = -np.log(2 * np.pi) / 2 - 1 / (12 * half) + 1 / (360 * half**3)
        constant = jnp.where(
            half > 30, stirling, (half - 0.5) * jnp.log(half) - half - gammaln(half)
        )
        return constant + half * (logs - jnp.expm1(logs))


def _tails(given: float | str | None, count: int) -> dict[str, Any]:
    """Return Student-t errors' degrees of freedom, and each row's gamma weight."""
    if isinstance(given, float):
        degrees = numpyro.deterministic(DEGREES.name, jnp.asarray(given))
    else:
        default = built(
            f"{student.LEAST} + Gamma({student.PRIOR_SHAPE}, {1 / student.PRIOR_SCALE})"
        )
        degrees = hyperparameter(DEGREES, given, default)
    # The logs are in units of their own deviation, or the weights would hold the degrees in place.
    half = degrees / 2
    scores = numpyro.sample("weight_scores", _Scores(half).expand([count]).to_event())
    return {DEGREES.name: degrees} | named({"weight": jnp.exp(scores / half**0.5)})
