"""popdyn report"""

from pathlib import Path
from typing import Annotated

from typer import Argument


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that `popdyn fit` wrote.")],
) -> None:
    """Write DIR/report.html again from a saved fit."""
    from popdyn.fit import load_fit
    from popdyn.report.results import REPORT_FILE

    path = (folder if folder.is_dir() else folder.parent) / REPORT_FILE
    load_fit(folder).report(path)
    print(f"Written to {path}")
