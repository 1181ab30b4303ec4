"""The public names, arguments and flags, one a line.

``python tests/surface.py > tests/surface.txt`` records them, so that the tests hold later work to them.
"""

import inspect
from pathlib import Path

import typer.main

import bayesvar as bv
from bayesvar.cli.app import app

SAVED = Path(__file__).parent / "saved"


def arguments(name, function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, p in enumerate(p for p in parameters if p.name != "self"):
        where = "" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else f" at {place}"
        yield f"{name}({p.name}{where})"
        if p.default is not p.empty:
            yield f"{name}({p.name} optional)"


def members(name, value):
    for member in (member for member in dir(value) if not member.startswith("_")):
        yield f"{name}.{member}"
        if inspect.isfunction(function := inspect.getattr_static(value, member)):
            yield from arguments(f"{name}.{member}", function)


def results():
    for path in sorted(SAVED.glob("*-1.nc")):
        yield (result := bv.load(path))
        if isinstance(result, bv.Fit):
            yield from (result.diagnostics, result.forecast(1, exogenous=[0.0]))
    fit = bv.load(SAVED / "threshold-1.nc")
    yield from (fit.irf(1), fit.log_marginal_likelihood())
    yield bv.break_test(fit.data, replications=1, seed=1)


def lines():
    for module in (bv, bv.priors, bv.events, bv.datasets):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isfunction(value) or hasattr(value, "__dataclass_fields__"):
                yield from arguments(name, value)
            if inspect.isclass(value) and not issubclass(value, Exception):
                yield from members(name, value)
    for result in results():
        yield from members(type(result).__name__, result)
    for name, command in typer.main.get_command(app).commands.items():
        for p in command.params:
            yield from (f"bayesvar {name} {flag}" for flag in [*p.opts, *p.secondary_opts])


if __name__ == "__main__":
    print(*sorted(set(lines())), sep="\n")
