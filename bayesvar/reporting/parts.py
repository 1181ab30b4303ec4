"""What a page is made of. All of it is plain text, which the template escapes."""

import base64
import io
import warnings
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure


class Block(NamedTuple):
    """A paragraph, figure, table, listing or download."""

    kind: str
    text: str
    content: Any = None


class Section(NamedTuple):
    """Blocks under a heading."""

    title: str
    blocks: list[Block]


class Page(NamedTuple):
    """The answer, whether to trust it, and the evidence."""

    title: str
    answer: list[str]
    converged: bool
    verdict: list[str]  # on the computation alone
    misfit: list[str]  # on the model
    sections: list[Section]


def paragraph(text: str) -> Block:
    """Return a paragraph."""
    return Block("paragraph", text)


def encoded(content: bytes) -> str:
    """Return the body of a data URL."""
    return base64.b64encode(content).decode()


def figure(drawn: Figure, caption: str) -> Block:
    """Return a figure as SVG whose text the browser sets, and so in any script that it has."""
    buffer = io.BytesIO()
    with (
        mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "bayesvar"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        if engine := drawn.get_layout_engine():  # which, left to `savefig`, draws everything twice
            engine.execute(drawn)
            drawn.set_layout_engine(None)
        drawn.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    plt.close(drawn)
    return Block("figure", caption, encoded(buffer.getvalue()))


def number(value: Any) -> str:
    """Write a cell to the precision that a reader can use."""
    if not isinstance(value, float):
        return str(value)
    if value != value:
        return "\u2013"
    return (
        f"{value:,.0f}"
        if abs(value) >= 100
        else f"{value:.3f}"
        if abs(value) >= 1e-3 or not value
        else f"{value:.1e}"
    )


def table(frame: pd.DataFrame, caption: str, folded: bool = False) -> Block:
    """Return a table, whose index becomes its first columns."""
    labels = [list(key) if isinstance(key, tuple) else [key] for key in frame.index]
    rows = [
        (list(map(str, label)), list(map(number, cells)))
        for label, cells in zip(labels, frame.itertuples(index=False, name=None), strict=True)
    ]
    head = [name or "" for name in frame.index.names], list(map(str, frame.columns))
    return Block("table", caption, {"head": head, "rows": rows, "folded": folded})
