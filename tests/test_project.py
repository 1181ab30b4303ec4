"""The layering of the package, and the examples in its documentation."""

import ast
import json
import re
from pathlib import Path

import pytest

import bayesvar as bv

ROOT = Path(__file__).parents[1]
LAYERS = [
    "cli",
    "batch",
    "reporting",
    "loading",
    "comparison",
    "nonlinearity",
    "backtesting",
    "execution",
    "catalogue",
    "models",
    "fitting",
    "structural",
    "forecasting",
    "protocols",
    "results",
    "events",
    "plots",
    "samplers",
    "priors",
    "datasets",
    "data",
]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = {*LAYERS[LAYERS.index(layer) :], "errors", "_version"}
    home = ROOT / "bayesvar" / layer
    for path in home.rglob("*.py") if home.is_dir() else [home.with_suffix(".py")]:
        used = {parts[1] for parts in imported(path) if parts[0] == "bayesvar"}
        assert used <= allowed, path


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text()
    for module in (bv, bv.priors, bv.events, bv.datasets):
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name).__doc__, name
            assert re.search(rf"\b{name}\b", reference), name


@pytest.mark.filterwarnings("error::bayesvar.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_converge(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, page.name, "exec"), {})


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_saved_with_their_figures_and_without_complaint(path):
    outputs = [o for cell in json.loads(path.read_text())["cells"] for o in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
