"""A life cycle as a diagram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from popdyn.fit import Fit
from popdyn.lifecycle.cycle import Kind, LifeCycle
from popdyn.lifecycle.expression import text
from popdyn.model import Model
from popdyn.report.canvas import COLOURS, GREY, INK, blank_figure, plain

_STYLES: dict[Kind, tuple[str, str, str]] = {
    "transitions": ("transitions", INK, "solid"),
    "offspring": ("offspring", COLOURS[1], "dashed"),
    "extra_flows": ("extra flows", COLOURS[0], "dotted"),
}
MOST_LABELLED, LONGEST_WEIGHT = 16, 22
_HALF_HEIGHT, _LETTER = 0.15, 0.08  # inches


def cycle_of(subject: LifeCycle | Model | Fit) -> LifeCycle:
    """A model's life cycle is that of its population, or else of its animals without their marks."""
    model = subject.model if isinstance(subject, Fit) else subject
    if isinstance(model, LifeCycle):
        return model
    return model.joint.process.cycle if model.joint.process else model.cycle.unmarked or model.cycle


def life_cycle(subject: LifeCycle | Model | Fit) -> Figure:
    """The stages, clockwise from the left, and the flows between them. Short weights are written on."""
    cycle = cycle_of(subject)
    count = len(cycle.stages)
    radius = 0.0 if count == 1 else max(1.3, 0.23 * count)
    turn = np.pi - 2 * np.pi * np.arange(count) / count
    places = dict(zip(cycle.stages, radius * np.c_[1.15 * np.cos(turn), 0.85 * np.sin(turn)], strict=True))
    widths = {stage: max(0.5, _LETTER * len(plain(stage)) + 0.16) for stage in cycle.stages}
    corners = [places[s] + side * np.array([widths[s] / 2 + 0.35, 0.75]) for s in places for side in (-1, 1)]
    (left, bottom), (right, top) = np.min(corners, 0) - [0, 0.2], np.max(corners, 0)
    figure = blank_figure(right - left, top - bottom)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()

    boxes = {stage: _box(axes, stage, places[stage], widths[stage], cycle) for stage in cycle.stages}
    edges = [(kind, edge) for kind in _STYLES for edge in cycle.declared[kind] if edge.weight != 0.0]
    labelled = len(edges) <= MOST_LABELLED and all(len(text(e.weight)) <= LONGEST_WEIGHT for _, e in edges)
    seen: list[tuple[str, str]] = []
    for kind, (source, target, weight) in edges:
        _, tint, line = _STYLES[kind]
        style = {"arrowstyle": "-|>", "mutation_scale": 11, "color": tint, "linestyle": line, "linewidth": 1}
        start, end, repeat = places[source], places[target], seen.count((source, target))
        seen.append((source, target))
        if source == target:
            out = (1 if start[1] > -1e-9 else -1) * (-1) ** repeat
            loop = start + np.array([(-0.12, 0.16), (-0.45, 0.62), (0.45, 0.62), (0.12, 0.16)]) * [1, out]
            axes.add_patch(FancyArrowPatch(path=Path(loop, [Path.MOVETO, *[Path.CURVE4] * 3]), **style))
            middle = start + np.array([0, 0.6 * out])
        else:
            bend = -0.16 - 0.2 * repeat
            ends = {"patchA": boxes[source], "patchB": boxes[target], "connectionstyle": f"arc3,rad={bend}"}
            axes.add_patch(FancyArrowPatch(start, end, **ends, **style))
            middle = (start + end) / 2 + bend / 2 * (end - start)[::-1] * [1, -1]
        if labelled:
            patch = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
            name = plain(text(weight).replace(" * ", "·"))
            axes.text(*middle, name, color=tint, fontsize=8, ha="center", va="center", bbox=patch)
    if len(kinds := [_STYLES[kind] for kind in dict.fromkeys(kind for kind, _ in edges)]) > 1:
        lines = [Line2D([], [], color=tint, linestyle=line, label=name) for name, tint, line in kinds]
        axes.legend(handles=lines, loc="lower center", ncols=3, frameon=False, fontsize=8, borderaxespad=0)
    figure.set_layout_engine("none")
    return figure


def _box(axes: Axes, stage: str, place: np.ndarray, width: float, cycle: LifeCycle) -> FancyBboxPatch:
    outside = stage in cycle.outside
    box = FancyBboxPatch(
        tuple(place - [width / 2, _HALF_HEIGHT]),
        width,
        2 * _HALF_HEIGHT,
        boxstyle="round,pad=0,rounding_size=0.1",
        facecolor="#F2F2F2" if outside else "#E1EFF8",
        edgecolor=GREY if outside else COLOURS[0],
        zorder=4,
    )
    axes.add_patch(box)
    axes.text(*place, plain(stage), fontsize=9, color=INK, ha="center", va="center", zorder=5)
    return box
