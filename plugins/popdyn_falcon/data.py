"""The authors' R file, or a folder of CSV files."""

from pathlib import Path
from typing import Any

import pandas as pd

import popdyn

YEARS = range(1993, 2019)
EVENTS = ["first", "nonbreeder", "breeder", "dead"]
NEEDED = ["y", "sex", "hacked", "effort", "manage", "aug", "countBM", "countFM", "countJM", "prod", "year.p"]

# The paper's yearly young where they are not the sum of the file's broods; None is missing.
YOUNG = {1993: 0, 1994: 0, 2007: None, 2009: None, 2018: 42}


def example() -> popdyn.FieldData:
    return popdyn.read_folder(Path(__file__).parent / "simulated")


def load(path: Path) -> popdyn.FieldData:
    if path.is_dir():
        files = [file for file in path.iterdir() if file.suffix.lower() == ".rdata"]
        return _from_authors(files[0]) if len(files) == 1 else popdyn.read_folder(path)
    return _from_authors(path) if path.suffix.lower() in (".rdata", ".rda") else popdyn.read_folder(path)


def _from_authors(path: Path) -> popdyn.FieldData:
    datl = popdyn.read_r(path).get("datl", {})
    if missing := [name for name in NEEDED if name not in datl]:
        raise popdyn.InputError(f"{path}: the list `datl` with '{missing[0]}' is not in this file.")

    def yearly(name: str, years: range = YEARS) -> pd.Series:
        if len(datl[name]) != len(years):
            raise popdyn.InputError(
                f"{path}: '{name}' needs a value for each year from {years[0]} to {years[-1]}."
            )
        return pd.Series(datl[name], index=list(years))

    histories = popdyn.Histories(
        codes=pd.DataFrame(datl["y"]).replace(5, 0).to_numpy(),
        events=EVENTS,
        occasions=YEARS,
        covariates=pd.DataFrame(
            {"sex": _named(datl["sex"], "female", "male"), "origin": _named(datl["hacked"], "wild", "hacked")}
        ),
        source=path.name,
    )
    broods = pd.Series(datl["prod"]).groupby(datl["year.p"] + YEARS[0] - 1).sum()
    counts = {
        "breeders": yearly("countBM"),
        "nonbreeders": yearly("countFM"),
        "first_years": yearly("countJM") - yearly("aug"),
        "young": pd.Series({year: YOUNG.get(year, broods.get(year)) for year in YEARS}, dtype=float),
    }
    # Counting starts in the year after the first release.
    annual = (
        pd.DataFrame(counts)
        .iloc[1:]
        .reindex(list(YEARS))
        .assign(
            released=yearly("aug"),
            effort=_named(yearly("effort", YEARS[1:]), "low", "high"),
            manage=_named(yearly("manage"), "before", "after"),
        )
    )
    return popdyn.FieldData({"histories": histories}, annual, path.name)


def _named(codes: Any, one: str, two: str) -> pd.Series:
    """Any other code is kept, so that the model refuses it by name."""
    return pd.Series(codes, dtype=object).replace({1: one, 2: two})
