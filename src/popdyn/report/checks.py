"""Plots and warnings from the predictive checks, and from the overlap of priors with posteriors."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from popdyn.errors import InputError, listing, unknown
from popdyn.fit import Fit
from popdyn.report import canvas
from popdyn.report.canvas import GREY, Panel, colour, figure_of

EXTREME = 0.05
MOSTLY_PRIOR = 0.8
MOST_OVERLAPS = 12

GOF_NOTE = (
    "Each point sets the misfit of data simulated from one draw against that of the real data. The p-value "
    "is the share above the line. Near 0, the data vary more than the model allows; near 1, less."
)
OVERLAP_NOTE = (
    "The more a posterior overlaps its prior, the less the data say about it. These overlap the most."
)


def doubts(checked: Any, overlaps: Any) -> list[str]:
    """What the checks hold against a fit."""
    lines = []
    if checked is not None:
        table = checked.summary()
        for row in table[(table["p_value"] - 0.5).abs() > 0.5 - EXTREME].itertuples():
            side = "more" if row.p_value < 0.5 else "less"
            lines.append(
                f"The data '{row.data}' stray {side} from the model than it predicts ({row.statistic}, "
                f"p = {row.p_value:.2f})."
            )
    if overlaps is not None:
        table = overlap_table(overlaps)
        if len(weak := table["parameter"][table["overlap"] > MOSTLY_PRIOR]):
            lines.append(
                f"The data add little to the prior (overlap above {MOSTLY_PRIOR:.0%}) of {listing(weak)}."
            )
    return lines


def gof_panels(result: Any) -> list[Panel]:
    pairs = zip(np.asarray(result.observed).T, np.asarray(result.replicated).T, strict=True)
    return [
        Panel(f"{row.data}: p = {row.p_value:.2f}", partial(_discrepancies, row.statistic, *pair), 3.1)
        for row, pair in zip(result.summary().itertuples(), pairs, strict=True)
    ]


def _discrepancies(statistic: str, observed: np.ndarray, replicated: np.ndarray, axes: Axes) -> None:
    axes.plot(observed[:300], replicated[:300], ".", color=colour(0), alpha=0.5, markersize=4)
    limits = min(axes.get_xlim()[0], axes.get_ylim()[0]), max(axes.get_xlim()[1], axes.get_ylim()[1])
    axes.plot(limits, limits, color=GREY, linewidth=0.8)
    axes.set(xlim=limits, ylim=limits, xlabel=f"observed ({canvas.plain(statistic)})", ylabel="simulated")
    axes.xaxis.set_major_locator(MaxNLocator(5))


def gof(subject: Any) -> Figure:
    """Simulated against observed discrepancies, for a fit or the result of its `gof`."""
    result = subject.gof(seed=subject.run["seed"]) if isinstance(subject, Fit) else subject
    if not (panels := gof_panels(result)):
        raise InputError("There is nothing to plot: none of the data has a predictive check.")
    return figure_of(panels)


def overlap_table(result: Any) -> pd.DataFrame:
    return result.summary().sort_values("overlap", ascending=False, kind="stable").reset_index()


def overlap_panels(result: Any, *names: str) -> list[Panel]:
    """The largest overlaps first."""
    shares = overlap_table(result).set_index("parameter")["overlap"].dropna()
    known = [*shares.index, *(label.partition("[")[0] for label in shares.index)]
    for name in set(names) - set(known):
        raise unknown("quantity with a prior of its own,", name, dict.fromkeys(known))
    return [
        Panel(f"{label}: {share:.0%}", partial(_densities, result.prior[label], result.posterior[label]), 2.3)
        for label, share in shares.items()
        if not names or {label, str(label).partition("[")[0]} & set(names)
    ]


def _densities(prior: Any, posterior: Any, axes: Axes) -> None:
    """A wide prior is shown only near the posterior."""
    prior, posterior = np.asarray(prior, float), np.asarray(posterior, float)
    (start, end), (low, high) = (np.nanquantile(x, [0.002, 0.998]) for x in (prior, posterior))
    low, high = max(min(start, low), low - 2 * (high - low)), min(max(end, high), high + 2 * (high - low))
    (line,) = axes.plot(*canvas.density(prior, low, high), color=colour(1), linestyle="dashed")
    area = axes.fill_between(*canvas.density(posterior, low, high), color=colour(0), alpha=0.45, linewidth=0)
    axes.set(yticks=[], ylim=(0, None))
    axes.spines["left"].set_visible(False)
    canvas.legend(axes, [line, area], ["prior", "posterior"])


def overlap(subject: Any, *names: str) -> Figure:
    """Priors against posteriors, for a fit or the result of its `overlap`; by default the 12 most alike."""
    result = subject.overlap(seed=subject.run["seed"]) if isinstance(subject, Fit) else subject
    if not (panels := overlap_panels(result, *names)):
        raise InputError("There is nothing to plot: no quantity has a prior of its own.")
    return figure_of(panels if names else panels[:MOST_OVERLAPS])
