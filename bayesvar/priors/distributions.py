"""NumPyro's distributions of one number, written as text such as ``"Gamma(2.0, 10.0)"``.

Text can be compared, saved and typed as a flag. It is parsed and never run.
"""

import ast
from typing import Any

import jax
import numpy as np

from bayesvar.errors import ModelError, one_of

_LOCATED = ("loc", "scale")
_FAMILIES = {
    "Beta": ("concentration1", "concentration0"),
    "Cauchy": _LOCATED,
    "Chi2": ("df",),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "LogNormal": _LOCATED,
    "LogUniform": ("low", "high"),
    "Normal": _LOCATED,
    "Pareto": ("scale", "alpha"),
    "StudentT": ("df", *_LOCATED),
    "Uniform": ("low", "high"),
    "Weibull": ("scale", "concentration"),
}
_TRUNCATIONS = ("TruncatedNormal", "TruncatedCauchy", "TruncatedDistribution")


def is_distribution(value: object) -> bool:
    """Return whether a value is NumPyro's, or may be the text of one, without importing NumPyro."""
    return isinstance(value, str) or hasattr(value, "log_prob")


def as_text(name: str, given: Any) -> str:
    """Return the one spelling of an option that is a distribution, or the text of one."""
    try:
        with jax.enable_x64(True):
            text = _written(built(given) if isinstance(given, str) else given)
            built(text)
    except (SyntaxError, TypeError, ValueError, RecursionError, AssertionError) as error:
        raise ModelError(
            f"{name} must be a number, or a distribution of one such as Gamma(2, 10). "
            f"{str(error).rstrip('.')}."
        ) from None
    return text


def _number(value: Any) -> str:
    if np.size(value) != 1 or not np.isfinite(value).all():
        raise ValueError(f"Each parameter must be one finite number, not {value}")
    return repr(float(np.ravel(value)[0]))


def _written(distribution: Any) -> str:
    from numpyro import distributions as dist

    family = type(distribution).__name__
    if type(distribution) is not getattr(dist, family, None):
        raise TypeError(f"{family} is not one of NumPyro's own")
    if family.endswith("TruncatedDistribution"):
        ends = {end: getattr(distribution, end, np.inf) for end in ("low", "high")}
        bounds = (f"{end}={_number(at)}" for end, at in ends.items() if np.isfinite(at).all())
        return f"TruncatedDistribution({', '.join([_written(distribution.base_dist), *bounds])})"
    if family == "TransformedDistribution":
        step, *more = distribution.transforms
        if more or not isinstance(step, dist.transforms.AffineTransform):
            raise TypeError("Of transforms, only one AffineTransform is taken")
        return f"{_number(step.loc)} + {_number(step.scale)} * {_written(distribution.base_dist)}"
    names = _FAMILIES[one_of("distribution", family, _FAMILIES)]
    return f"{family}({', '.join(_number(getattr(distribution, name)) for name in names)})"


def built(text: str) -> Any:
    """Return NumPyro's distribution."""
    from numpyro import distributions as dist

    def read(node: ast.expr) -> Any:
        match node:
            case ast.Call(ast.Name(family), arguments, keywords):
                make = getattr(dist, one_of("distribution", family, [*_FAMILIES, *_TRUNCATIONS]))
                named = {str(keyword.arg): read(keyword.value) for keyword in keywords}
                return make(*map(read, arguments), **named, validate_args=True)
            case ast.BinOp(loc, ast.Add(), ast.BinOp(scale, ast.Mult(), ast.Call() as base)):
                return shifted(read(loc), read(scale), read(base))
            case ast.BinOp(loc, ast.Add(), ast.Call() as base):
                return shifted(read(loc), 1.0, read(base))
        try:
            return float(ast.unparse(node))
        except ValueError:
            raise ValueError(f"{ast.unparse(node)!r} is neither") from None

    def shifted(loc: float, scale: float, base: Any) -> Any:
        step = dist.transforms.AffineTransform(loc, scale, domain=base.support)
        return dist.TransformedDistribution(base, step)

    if isinstance(found := read(ast.parse(text.strip(), mode="eval").body), float):
        raise TypeError("Give a number without quotes")
    return found
