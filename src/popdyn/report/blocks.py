"""What a report is made of. The template escapes all text; pictures are images, which cannot run scripts."""

import base64
import warnings
from collections.abc import Callable, Iterator, Sequence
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
_HEADERS: dict[Any, str] = {
    "ess_bulk": "ESS",
    "rhat": "R-hat",
    "p_direction": "P(direction)",
    "p_value": "p-value",
    "lower_85": "lower (85%)",
    "upper_85": "upper (85%)",
    "q05": "5%",
    "q95": "95%",
    "share_q05": "share, 5%",
    "share_q95": "share, 95%",
}
_FORMATS: dict[Any, Callable[[Any], str]] = {
    "ess_bulk": "{:,.0f}".format,
    **dict.fromkeys(["rhat", "p_value", "p_direction"], "{:.3f}".format),
    **dict.fromkeys(["overlap", "share", "share_q05", "share_q95"], "{:z.0%}".format),
}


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
    if not 1e-4 <= size < 100:
        return f"{value:.1e}"
    return f"{value:#.3g}".rstrip(".")


def table(frame: pd.DataFrame, folded: str = "") -> Table:
    """Without its index, and without blank columns."""
    frame = frame.dropna(axis=1, how="all")
    numeric = [dtype.kind in "iuf" for dtype in frame.dtypes]
    formats = [_FORMATS.get(name, number) for name in frame]
    rows = [
        ["" if pd.isna(cell) else write(cell) for cell, write in zip(row, formats, strict=True)]
        for row in frame.head(MOST_ROWS).itertuples(index=False)
    ]
    return Table(
        [_HEADERS.get(name, str(name)) for name in frame], rows, numeric, folded, len(frame) - len(rows)
    )


@contextmanager
def report_style() -> Iterator[None]:
    """The page looks the same whatever the user's style. The browser sets the text, in any script."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def picture(figure: Figure, description: str, scale: float = 1.0) -> Picture:
    figure.set_layout_engine(None)
    figure.savefig(
        image := BytesIO(), format="svg", metadata=dict.fromkeys(["Date", "Creator", "Type", "Format"])
    )
    width, height = (round(96 * scale * inches) for inches in figure.get_size_inches())
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return Picture(source, description, width, height)


def gallery(panels: Sequence[Panel], subject: str, most: int = MOST_PICTURES) -> Gallery:
    pictures = []
    for panel in panels[:most]:
        figure = figure_of([panel])
        # One pass of the simpler layout takes half the time of the one that follows a user's changes.
        figure.set_layout_engine(None)
        figure.tight_layout(pad=0.4)
        pictures.append(picture(figure, f"{subject}: {panel.title}"))
    return Gallery(pictures, len(panels) - len(pictures))
