"""The authors' two RDS files in a folder, or a folder of CSV files."""

from pathlib import Path

import pandas as pd

import popdyn

# The authors' codes 1 to 14: the periods in which a seal was seen, and how many tags it had.
EVENTS = [f"{periods}:{tags}" for periods in ("MOE", "MO", "ME", "M", "OE", "O", "E") for tags in (1, 2)]
NOT_SEEN = 15
TAG_LOCATIONS = {0: "outer", 1: "inner", 2: "new inner"}


def example() -> popdyn.FieldData:
    return popdyn.read_folder(Path(__file__).parent / "simulated")


def load(folder: Path) -> popdyn.FieldData:
    files = (
        {file.name.lower(): file for file in folder.iterdir()}
        if folder.is_dir()
        else {folder.name.lower(): folder}
    )
    if "cmr_data.rds" not in files:
        return popdyn.read_folder(folder)
    counts = [file for name, file in files.items() if name.startswith("count_data") and name.endswith(".rds")]
    if len(counts) > 1:
        raise popdyn.InputError(
            f"{folder}: both {counts[0].name} and {counts[1].name} hold counts. Keep one."
        )
    annual = popdyn.read_annual(counts[0], require=["count"]) if counts else pd.DataFrame()
    return popdyn.FieldData(
        {"histories": _histories(files["cmr_data.rds"])},
        annual.rename(columns={"count": "counts"}),
        str(folder),
    )


def _histories(path: Path) -> popdyn.Histories:
    table = popdyn.read_table(path, require=["tagloc"])
    years = [column for column in table if column.startswith("yr")]
    histories = popdyn.Histories(
        codes=table[years].replace(NOT_SEEN, 0).to_numpy(),
        events=EVENTS,
        occasions=[year.removeprefix("yr") for year in years],
        covariates=table[["tagloc"]].astype(object).replace(TAG_LOCATIONS),
        source=path.name,
    )
    return histories.with_levels(tagloc=list(TAG_LOCATIONS.values()))
