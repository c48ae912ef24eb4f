"""The report's sections on what went into a fit: the data, the life cycle and the methods."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from popdyn.data.counts import Series
from popdyn.data.histories import Histories
from popdyn.data.marray import MArray
from popdyn.data.resightings import UNIDENTIFIED, UNMARKED, Resightings
from popdyn.fit import Fit
from popdyn.lifecycle.expression import text
from popdyn.report import diagram, findings
from popdyn.report.blocks import Block, Gallery, Text, heading, note, picture, table

MOST_STAGES_DRAWN, MOST_OCCASIONS_SHOWN = 30, 8


def data(fit: Fit) -> Iterator[Block]:
    yearly = {}
    for item in fit.model.data:
        yield Text(repr(item))
        for what, values in _by_occasion(item).items():
            yearly[f"{item.name}: {what}" if what and len(fit.model.data) > 1 else what or item.name] = values
    for stage, animals in fit.joint.process.population.releases.items() if fit.joint.process else ():
        yearly[f"releases into {stage}"] = animals
    if yearly:
        frame = pd.DataFrame(yearly).reindex(list(fit.joint.setting.covariates.occasions))
        frame = frame.apply(
            lambda column: column.astype("Int64") if (column.dropna() % 1 == 0).all() else column
        )
        frame.insert(0, "occasion", frame.index.map(str), allow_duplicates=True)
        yield table(frame, "The data by occasion" * (len(frame) > MOST_OCCASIONS_SHOWN))


def _by_occasion(item: Any) -> dict[str, pd.Series]:
    columns: dict[str, Any] = {}
    if isinstance(item, Series):
        return {"mean" * (item.values.shape[1] > 1): item.values.mean(axis=1)}
    if isinstance(item, Histories):
        columns["newly marked"] = np.bincount(item.first, item.frequency, len(item.occasions))
        columns["encountered"] = item.frequency @ (item.codes > 0)
    elif isinstance(item, MArray):
        columns["released"] = item.counts.sum(1)
    elif isinstance(item, Resightings):
        columns["marks seen"] = (item.codes > 0).sum(0)
        columns["their sightings"] = item.codes.clip(0).sum(0)
        columns["unidentified marks"] = np.nansum(item.by_survey(UNIDENTIFIED), 0)
        columns["unmarked sightings"] = np.nansum(item.by_survey(UNMARKED), 0)
    return {what: pd.Series(values, item.occasions[: len(values)]) for what, values in columns.items()}


def life_cycle(fit: Fit) -> Iterator[Block]:
    shown, own = diagram.cycle_of(fit), fit.model.cycle
    if len(shown.stages) <= MOST_STAGES_DRAWN:
        yield Gallery([picture(diagram.life_cycle(fit), f"Life cycle of {', '.join(shown.stages)}", 1.2)])
    titles = {shown: "The flows and their weights"}
    titles.setdefault(own, "The life cycle of the marked animals")
    for cycle, title in titles.items():
        edges = [
            (kind.replace("_", " "), edge.source, edge.target, text(edge.weight))
            for kind, edges in cycle.declared.items()
            for edge in edges
        ]
        yield table(pd.DataFrame(edges, columns=["kind", "from", "to", "weight"]), title)


def methods(fit: Fit) -> Iterator[Block]:
    yield Text(findings.methods(fit))
    yield heading("Rates and priors")
    priors = fit.model.describe().reset_index()
    if fit.run["method"] == "mle":
        yield note("Maximum likelihood takes only their ranges from the priors.")
    yield table(priors)
    for name, formula in fit.model.derived.items():
        yield note(f"{name} = {formula}")
    yield heading("Seed and versions")
    versions = ", ".join(f"{name} {version}" for name, version in fit.run.get("versions", {}).items())
    yield Text(f"Seed {fit.run['seed']}; {versions}.")
    facts = {
        key: f"{value:.7g}" if isinstance(value, float) else str(value)
        for key, value in fit.run.items()
        if isinstance(value, str | int | float) and value != ""
    }
    yield table(pd.DataFrame({"item": list(facts), "value": list(facts.values())}), "The run in full")
