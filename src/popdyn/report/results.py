"""The folder that `popdyn fit` writes, and what `popdyn project` adds to it."""

import json
from pathlib import Path

from popdyn.analysis.forecast import Forecast
from popdyn.analysis.summary import summarise
from popdyn.data.staging import staged
from popdyn.data.writers import write_csv
from popdyn.errors import InputError, listing
from popdyn.fit import FIT_FILE, Fit
from popdyn.report.analyses import Analyses

REPORT_FILE = "report.html"
ESSENTIALS = (FIT_FILE, "summary.csv", "run.json")
ANALYSES = ("modes.csv", "contrasts.csv", "ltre.csv", "gof.csv", REPORT_FILE)
FORECAST = ("forecast.csv", "forecast.png", "forecast.txt")


def check_folder(folder: Path) -> None:
    """Refuse a folder with files that `write_results` would replace or remove."""
    if found := [name for name in (*ESSENTIALS, *ANALYSES, *FORECAST) if (folder / name).exists()]:
        raise InputError(
            f"{folder} holds {listing(found)}, which a fit would replace. "
            "Choose another folder, or add --overwrite."
        )


def write_results(fit: Fit, folder: Path) -> None:
    """The fit itself goes first, whole or not at all, so that a failure in an analysis cannot lose it."""
    from popdyn.report.page import render

    with staged(folder, outdated=[*ANALYSES, *FORECAST]) as stage:
        fit.save(stage / FIT_FILE)
        write_csv(fit.summary().reset_index(), stage / "summary.csv")
        (stage / "run.json").write_text(json.dumps(fit.run, indent=2) + "\n")
    found = Analyses(fit)
    with staged(folder) as stage:
        if fit.estimates is None:
            modes = summarise(fit.draws, False, None, 0.9, mode=True)[["mode", "median", "lower", "upper"]]
            write_csv(
                modes.rename(columns={"lower": "lower_90", "upper": "upper_90"}).reset_index(),
                stage / "modes.csv",
            )
        if found.contrasts is not None and len(found.contrasts):
            write_csv(found.contrasts, stage / "contrasts.csv")
        if found.ltre is not None:
            write_csv(found.ltre.summary().reset_index(), stage / "ltre.csv")
        if found.gof is not None:
            write_csv(found.gof.summary(), stage / "gof.csv")
    if page := found.attempt("report", lambda: render(fit, found)):
        with staged(folder) as stage:
            (stage / REPORT_FILE).write_text(page, encoding="utf-8")


def write_forecast(forecast: Forecast, folder: Path) -> list[Path]:
    """The yearly table, the plot, and the summary with its assumptions and seed."""
    from popdyn.report import dynamics

    table, plot, text = FORECAST
    with staged(folder) as stage:
        write_csv(forecast.yearly().reset_index(), stage / table)
        dynamics.forecast(forecast).savefig(stage / plot, dpi=150)
        (stage / text).write_text(f"{forecast!r}\nThe seed was {forecast.seed}.\n", encoding="utf-8")
    return [folder / name for name in FORECAST]
