"""The folder that `popdyn fit` writes."""

import json
from pathlib import Path

from popdyn.data.staging import staged
from popdyn.data.writers import write_csv
from popdyn.fit import FIT_FILE, Fit

ANALYSES = ("contrasts.csv", "ltre.csv", "gof.csv", "report.html")


def write_results(fit: Fit, folder: Path) -> None:
    """The fit itself goes first, whole or not at all, so that a failure in an analysis cannot lose it."""
    with staged(folder, outdated=ANALYSES) as stage:
        fit.save(stage / FIT_FILE)
        write_csv(fit.summary().reset_index(), stage / "summary.csv")
        (stage / "run.json").write_text(json.dumps(fit.run, indent=2) + "\n")
        if len(contrasts := fit.contrast()):
            write_csv(contrasts, stage / "contrasts.csv")
