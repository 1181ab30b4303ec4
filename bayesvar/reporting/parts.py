"""What a page is made of. All of it is plain text, which the template escapes."""

import base64
import io
import warnings
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from bayesvar.plots import canvas
from bayesvar.results.numerals import written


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


def left_out(shown: Collection[str], names: Iterable[str]) -> str:
    """Return the end of a caption, which names any variables that its figure has no room for."""
    others = [name for name in names if name not in shown]
    return f" Not drawn: {', '.join(others)}." * bool(others)


def encoded(content: bytes) -> str:
    """Return the body of a data URL."""
    return base64.b64encode(content).decode()


def _svg(drawn: Figure) -> str:
    buffer = io.BytesIO()
    # This takes half the time of the constrained layout, but must be told of a legend below the panels.
    legend = sum(own.get_window_extent().height + 6 for own in drawn.legends) / drawn.bbox.height
    TightLayoutEngine(pad=0.5, rect=(0, legend, 1, 1)).execute(drawn)
    drawn.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return encoded(buffer.getvalue())


def figure(drawn: Figure, caption: str) -> Block:
    """Return a figure for a wide page and for a narrow one, as SVG whose text the browser sets."""
    with (
        mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "bayesvar"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")  # the browser has the fonts of other scripts
        drawn.set_layout_engine(None)  # which, left to `savefig`, draws everything twice
        both = {"wide": _svg(drawn), "narrow": _svg(canvas.narrowed(drawn))}
    plt.close(drawn)
    return Block("figure", caption, both)


def table(frame: pd.DataFrame, caption: str, folded: bool = False) -> Block:
    """Return a table, whose index becomes its first columns."""
    labels = [list(key) if isinstance(key, tuple) else [key] for key in frame.index]
    rows = [
        (list(map(str, label)), list(map(str, cells)))
        for label, cells in zip(labels, written(frame, "\u2013").to_numpy(object), strict=True)
    ]
    head = [name or "" for name in frame.index.names], list(map(str, frame.columns))
    return Block("table", caption, {"head": head, "rows": rows, "folded": folded})
