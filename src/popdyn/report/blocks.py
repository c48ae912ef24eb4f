"""What a report is made of. The template escapes all text; pictures are images, which cannot run scripts."""

import base64
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from numbers import Integral, Real
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from popdyn.report.canvas import Panel, figure_of

MOST_ROWS, MOST_PICTURES = 400, 24
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "popdyn", "axes.formatter.useoffset": False}


@dataclass(frozen=True)
class Text:
    text: str
    kind: str = "text"  # or "note", or "heading"


@dataclass(frozen=True)
class Table:
    """It is folded away under `folded`, if that is given."""

    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    folded: str
    left_out: int
    kind: str = "table"


@dataclass(frozen=True)
class Picture:
    source: str
    description: str
    width: int
    height: int


@dataclass(frozen=True)
class Gallery:
    pictures: list[Picture]
    left_out: int = 0
    kind: str = "gallery"


Block = Text | Table | Gallery


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block] = field(default_factory=list)


def note(text: str) -> Text:
    return Text(text, "note")


def heading(text: str) -> Text:
    return Text(text, "heading")


def number(value: Any) -> str:
    """Three significant figures, or a whole number."""
    if pd.isna(value):
        return ""
    if not isinstance(value, Real) or isinstance(value, bool):
        return str(value)
    size = abs(float(value))
    if isinstance(value, Integral) or size == 0 or 100 <= size < 1e9:
        return f"{float(value) + 0.0:,.0f}"
    return f"{value:.{2 - math.floor(math.log10(size))}f}" if 1e-5 <= size < 100 else f"{value:.2e}"


def table(frame: pd.DataFrame, folded: str = "") -> Table:
    """Without its index, and without blank columns."""
    frame = frame.dropna(axis=1, how="all")
    rows = [[number(cell) for cell in row] for row in frame.head(MOST_ROWS).itertuples(index=False)]
    numeric = [dtype.kind in "iuf" for dtype in frame.dtypes]
    return Table([str(name) for name in frame], rows, numeric, folded, len(frame) - len(rows))


@contextmanager
def report_style() -> Iterator[None]:
    """The page looks the same whatever the user's style. The browser sets the text, in any script."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def picture(figure: Figure, description: str) -> Picture:
    figure.savefig(
        image := BytesIO(), format="svg", metadata=dict.fromkeys(["Date", "Creator", "Type", "Format"])
    )
    width, height = (round(96 * inches) for inches in figure.get_size_inches())
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return Picture(source, description, width, height)


def gallery(panels: Sequence[Panel], subject: str, most: int = MOST_PICTURES) -> Gallery:
    pictures = [picture(figure_of([panel]), f"{subject}: {panel.title}") for panel in panels[:most]]
    return Gallery(pictures, len(panels) - len(pictures))
