"""A study's data as one folder: a file for each set of marked animals, and `annual.csv` for the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popdyn.data.counts import Productivity, Series
from popdyn.data.histories import Histories
from popdyn.data.levels import as_factor
from popdyn.data.marray import MArray
from popdyn.data.occasions import as_label
from popdyn.data.readers import read_annual, read_histories
from popdyn.data.writers import write_csv, write_histories
from popdyn.errors import InputError, listing, unknown

ANNUAL, HISTORIES = "annual", "histories"
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".inp", ".rds", ".rdata", ".rda")
TRUTH = "truth.csv"
SIMULATED = "The data are simulated."


@dataclass(frozen=True, eq=False)
class FieldData:
    """What a loader has read. `data[name]` is a set of marked animals, or a column of the yearly table."""

    marked: Mapping[str, Any] = field(default_factory=dict)
    annual: pd.DataFrame = field(default_factory=pd.DataFrame)
    source: str = "The data"

    def __contains__(self, name: str) -> bool:
        return name in self.marked or name.casefold() in [str(column).casefold() for column in self.annual]

    def __getitem__(self, name: str) -> Any:
        if name in self.marked:
            return self.marked[name]
        for column in self.annual:
            if str(column).casefold() == name.casefold():
                values = self.annual[column].rename(name)
                values.attrs = {"source": self.source}
                return values
        if name == HISTORIES:
            raise InputError(
                f"{self.source}: the model needs '{name}'. Name the file {name}.csv, or give the file itself."
            )
        found = listing([*self.marked, *self.annual]) or "nothing"
        raise InputError(
            f"{self.source}: the model needs '{name}', as a file or a column of {ANNUAL}.csv. Found: {found}."
        )

    def factor(self, name: str, levels: Sequence[str]) -> pd.Series:
        """A yearly column that may hold only these levels, in this order."""
        values = self[name]
        return as_factor(values, levels, lambda row: f"{self.source}, occasion {values.index[row]}")


def find_file(folder: Path, stem: str) -> Path | None:
    """The folder's one table with this name, in any letter case."""
    found = sorted(
        path
        for path in folder.iterdir()
        if path.stem.casefold() == stem.casefold() and path.suffix.lower() in SUFFIXES
    )
    if len(found) > 1:
        raise InputError(
            f"{folder}: both {found[0].name} and {found[1].name} could be the {stem}. Remove one."
        )
    return found[0] if found else None


def read_folder(
    path: str | PathLike[str], *, m_arrays: Sequence[str] = (), annual: Path | None = None, **settings: Any
) -> FieldData:
    """Read `histories`, `annual` and the named m-arrays, where they are there. A lone file is the histories.

    `annual` is a table of yearly data that lies elsewhere. `settings` are those of `read_histories`.
    """
    if isinstance(path, pd.DataFrame) or not Path(path).is_dir():
        histories = read_histories(path, **settings)
        yearly = read_annual(annual) if annual else pd.DataFrame()
        return FieldData({HISTORIES: histories}, yearly, histories.place())
    folder = Path(path)
    marked: dict[str, Any] = {
        name: read_m_array(file, name) for name in m_arrays if (file := find_file(folder, name))
    }
    if file := find_file(folder, HISTORIES):
        marked[HISTORIES] = read_histories(file, **settings)
    annual = annual or find_file(folder, ANNUAL)
    return FieldData(marked, read_annual(annual) if annual else pd.DataFrame(), str(folder))


def read_m_array(path: str | PathLike[str], name: str = "m_array") -> MArray:
    """A table with the columns `year` (of release), one for each later year, and `never`."""
    table = read_annual(Path(path), require=["never"])
    later = [column for column in table if column != "never" and str(column).casefold() != "released"]
    if not any(isinstance(label, str) for label in table.index):
        for column in (column for column in later if isinstance(as_label(column), str)):
            raise InputError(f"{Path(path).name}: the column '{column}' is not a year. Remove it.")
        later.sort(key=as_label)
    counts = table[[*later, "never"]]
    possible = np.triu(np.ones(counts.shape, bool))
    if (counts == 0).to_numpy().any():  # in a table without zeros, a blank is one
        for row, column in np.argwhere(counts.isna() & possible)[:1]:
            raise InputError(
                f"{Path(path).name}, occasion {table.index[row]}, column '{counts.columns[column]}': "
                "a blank is not a count. Write 0 for none."
            )
    array = MArray(
        counts.fillna(dict.fromkeys(later, 0)), [table.index[0], *later], name=name, source=Path(path).name
    )
    for row, (given, expected) in enumerate(zip(table.index, array.occasions, strict=False), 1):
        if str(given) != str(expected):
            raise unknown("occasion of release", given, [expected], f"{array.source}, row {row}")
    for column in set(table) - set(counts):
        for year in table.index[table[column] != counts.sum(axis=1)]:
            raise InputError(f"{array.source}, occasion {year}: the row does not sum to its '{column}'.")
    return array


def is_simulated(folder: Path) -> bool:
    """Whether `popdyn simulate` wrote this folder."""
    return (folder / TRUTH).is_file()


def as_field_data(
    data: Sequence[Any], covariates: pd.DataFrame | None, releases: Mapping[str, pd.Series]
) -> FieldData:
    """A model's data as a folder holds them. Each data set's name is that of its file or column."""
    columns = {
        "released" + f"_{stage}" * (len(releases) > 1): pd.DataFrame(animals)
        for stage, animals in releases.items()
    }
    if covariates is not None:
        yearly = covariates.groupby(level=0, sort=False).first()
        columns |= {str(name): yearly[[name]] for name in yearly}
    for item in data:
        if isinstance(item, Series):
            columns[item.name] = item.values
        if isinstance(item, Productivity) and item.broods is not None:
            columns[f"{item.name}_broods"] = item.broods
    marked = {item.name: item for item in data if not isinstance(item, Series)}
    if not columns:
        return FieldData(marked)
    # Replicates are further rows for the same year.
    stacked = {
        name: table.set_axis(range(table.shape[1]), axis=1).stack(future_stack=True)
        for name, table in columns.items()
    }
    annual = pd.concat(stacked, axis=1)
    annual = annual.sort_index() if annual.index.levels[0].dtype.kind in "if" else annual
    return FieldData(marked, annual.droplevel(1).rename_axis("year"))


def write_folder(
    folder: Path, data: Sequence[Any], covariates: pd.DataFrame | None, releases: Mapping[str, pd.Series]
) -> None:
    """Write what `read_folder` reads."""
    field_data = as_field_data(data, covariates, releases)
    for name, item in field_data.marked.items():
        path = folder / f"{name}.csv"
        if path.parent != folder or path.name.casefold() in (f"{ANNUAL}.csv", TRUTH):
            raise InputError(f"Data that are called '{name}' cannot be saved under that name. Rename them.")
        if isinstance(item, MArray):
            releases_by_year = pd.Index(item.occasions[: len(item.counts)], name="year")
            table = pd.DataFrame(item.counts, releases_by_year, [*map(str, item.occasions[1:]), "never"])
            write_csv(table, path, index=True)
        elif isinstance(item, Histories):
            write_histories(item, path)
        else:
            item.write(path)
    if len(field_data.annual.columns):
        annual = field_data.annual.convert_dtypes()
        write_csv(annual, folder / f"{ANNUAL}.csv", index=True)
