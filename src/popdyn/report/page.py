"""The report: one HTML page that needs nothing but a browser."""

from collections.abc import Callable, Iterable, Iterator
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined

from popdyn.analysis.summary import SAMPLERS
from popdyn.data.counts import Series
from popdyn.data.histories import Histories
from popdyn.data.marray import MArray
from popdyn.data.staging import write_whole
from popdyn.errors import InputError
from popdyn.fit import Fit
from popdyn.lifecycle.expression import text
from popdyn.report import chains, checks, diagram, dynamics, estimates, findings
from popdyn.report.analyses import Analyses
from popdyn.report.blocks import (
    Block,
    Gallery,
    Section,
    Text,
    gallery,
    heading,
    note,
    picture,
    report_style,
    table,
)

MOST_STAGES_DRAWN = 30
_HEADERS = {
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


def write_report(fit: Fit, path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the report a file's name, such as report.html.")
    write_whole(path, render(fit, Analyses(fit)))


def render(fit: Fit, found: Analyses) -> str:
    summary = fit.summary()
    parts: dict[str, Callable[[], Iterable[Block]]] = {
        "Data": lambda: _data(fit),
        "Life cycle": lambda: _life_cycle(fit),
        "Estimates": lambda: _estimates(fit, summary),
        "Contrasts": lambda: _contrasts(fit, found),
        "Checks": lambda: _checks(fit, found),
        "tLTRE": lambda: _ltre(found),
        "Methods": lambda: _methods(fit),
    }
    sections = []
    with report_style():
        for title, part in parts.items():
            name = f"section '{title}'"
            blocks = found.attempt(name, lambda part=part: list(part()))  # type: ignore[misc]
            sections.append(Section(title, [note(found.missing[name])] if blocks is None else blocks))
    doubts = checks.doubts(found.gof, found.overlap)
    doubts += ["No predictive check was made; see Checks."] * (found.gof is None)
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string((files("popdyn.report") / "page.html").read_text("utf-8")).render(
        title=fit.model.title,
        remarks=fit.model.remarks,
        verdict=fit.verdict,
        cautions=fit.cautions,
        doubts=doubts,
        trust="poor" if fit.cautions else "good" if fit.run["method"] != "svi" and not doubts else "fair",
        findings=findings.findings(fit, summary, found),
        rates=table(findings.typical_rates(fit, summary)),
        centre="the maximum" if fit.estimates is not None else "a posterior median",
        sections=[section for section in sections if section.blocks],
    )


def _table(frame: pd.DataFrame, folded: str = "") -> Block:
    if "rhat" in frame:  # its third decimal matters
        frame = frame.assign(rhat=frame["rhat"].map("{:.3f}".format, na_action="ignore"))
    return table(frame.rename(columns=_HEADERS), folded)


def _data(fit: Fit) -> Iterator[Block]:
    yearly = {}
    for data in fit.model.data:
        yield Text(repr(data))
        if isinstance(data, Histories):
            occasions = range(len(data.occasions))
            seen = [data.frequency[data.codes[:, t] > 0].sum() for t in occasions]
            first = np.bincount(data.first, data.frequency, len(occasions))
            yearly[f"{data.name}: newly marked"] = pd.Series(first, data.occasions)
            yearly[f"{data.name}: encountered"] = pd.Series(seen, data.occasions)
        elif isinstance(data, MArray):
            yearly[f"{data.name}: released"] = pd.Series(
                data.counts.sum(1), data.occasions[: len(data.counts)]
            )
        elif isinstance(data, Series):
            yearly[data.name + " (mean)" * (data.values.shape[1] > 1)] = data.values.mean(axis=1)
    for stage, animals in fit.joint.process.population.releases.items() if fit.joint.process else ():
        yearly[f"releases into {stage}"] = animals
    if yearly:
        frame = pd.DataFrame(yearly).reindex(list(fit.joint.setting.covariates.occasions))
        frame = frame.apply(
            lambda column: column.astype("Int64") if (column.dropna() % 1 == 0).all() else column
        )
        frame.insert(0, "occasion", frame.index.map(str), allow_duplicates=True)
        yield table(frame, "The data by occasion" * (len(frame) > 8))


def _life_cycle(fit: Fit) -> Iterator[Block]:
    shown, own = diagram.cycle_of(fit), fit.model.cycle
    if len(shown.stages) <= MOST_STAGES_DRAWN:
        yield Gallery([picture(diagram.life_cycle(shown), f"Life cycle of {', '.join(shown.stages)}")])
    titles = {shown: "The flows and their weights"}
    titles.setdefault(own, "The life cycle of the marked animals")
    for cycle, title in titles.items():
        edges = [
            (kind.replace("_", " "), edge.source, edge.target, text(edge.weight))
            for kind, edges in cycle.declared.items()
            for edge in edges
        ]
        yield table(pd.DataFrame(edges, columns=["kind", "from", "to", "weight"]), title)


def _estimates(fit: Fit, summary: pd.DataFrame) -> Iterator[Block]:
    yield note("Points and lines are estimates; bars and ribbons are 95% intervals (HDI).")
    if panels := estimates.abundance_panels(fit, summary):
        yield from (heading("Abundance"), gallery(panels, "Abundance", 10))
    varying = [
        name
        for name in [*estimates.names_with_role(fit, "rate"), *["lambda"] * bool(fit.joint.process)]
        if len(rows := findings.rows_of(fit, summary, name)) > 1 and (rows["sd"] != 0).any()
    ]
    if panels := [panel for name in varying for panel in estimates.quantity_panels(fit, name, summary)]:
        yield from (heading("Rates"), gallery(panels, "Estimates"))
    yield heading("Tables")
    if fit.estimates is not None:
        summary = summary.drop(columns="mean").rename(columns={"median": "estimate", "sd": "se"})
        summary = summary.join(fit.estimates["flag"].replace("", np.nan))
    long = [name for name, values in fit.draws.items() if values[0, 0].size > 8]
    short = findings.rows_of(fit, summary, *(name for name in fit.draws if name not in long))
    yield _table(short.reset_index(), "Quantities with few values" * (len(short) > 40))
    for name in long:
        yield _table(findings.rows_of(fit, summary, name).reset_index(), name)


def _contrasts(fit: Fit, found: Analyses) -> Iterator[Block]:
    if found.contrasts is None:
        yield note(found.missing["contrasts"])
    elif len(frame := found.contrasts):
        yield note(
            "Differences between the groups' means, averaged evenly over the other factors. Thick bars are "
            "85% intervals, and thin bars 95%."
        )
        yield gallery(estimates.contrast_panels(fit, frame), "Contrast", 6)
        frame = frame[list(dict.fromkeys(["rate", "factor", "levels", *frame]))]
        yield _table(frame, "All contrasts" * (len(frame) > 12))


def _checks(fit: Fit, found: Analyses) -> Iterator[Block]:
    yield heading("Does the model fit the data?")
    if found.gof is None:
        yield note(found.missing["predictive checks"])
    else:
        yield note(checks.GOF_NOTE)
        yield _table(found.gof.summary())
        yield gallery(checks.gof_panels(found.gof), "Predictive check", 8)
    if fit.run["method"] != "mle":
        yield heading("How much did the data add to the priors?")
        if found.overlap is None:
            yield note(found.missing["prior overlap"])
        else:
            yield note(checks.OVERLAP_NOTE)
            yield gallery(checks.overlap_panels(found.overlap)[:4], "Prior and posterior")
            yield _table(checks.overlap_table(found.overlap), "All overlaps")
    if fit.run["method"] in SAMPLERS:
        yield heading("Did the chains mix?")
        yield note("The two quantities that mixed worst. Chains should overlap, and their ranks be level.")
        yield gallery(chains.trace_panels(fit, chains.slowest(fit, 2)), "Chains")


def _ltre(found: Analyses) -> Iterator[Block]:
    if "tLTRE" in found.missing:
        yield note(found.missing["tLTRE"])
    elif found.ltre is not None:
        yield Text("What made the population's growth vary, by a transient life table response experiment.")
        yield note(" ".join(found.ltre.notes))
        yield gallery(dynamics.ltre_panels(found.ltre), "tLTRE")
        yield _table(found.ltre.summary().reset_index())


def _methods(fit: Fit) -> Iterator[Block]:
    yield Text(findings.methods(fit))
    yield from (heading("Rates and priors"), table(fit.model.describe().reset_index()))
    for name, formula in fit.model.derived.items():
        yield note(f"{name} = {formula}")
    run = {
        key: value for key, value in fit.run.items() if isinstance(value, str | int | float) and value != ""
    }
    facts = {key: f"{value:.7g}" if isinstance(value, float) else str(value) for key, value in run.items()}
    facts |= fit.run.get("versions", {})
    yield heading("Run and versions")
    yield table(pd.DataFrame({"item": list(facts), "value": list(facts.values())}))
