"""A study's data as one folder: a file for each set of marked animals, and `annual.csv` for all that is yearly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from popdyn.data.counts import Productivity, Series
from popdyn.data.histories import Histories
from popdyn.data.levels import as_factor
from popdyn.data.marray import MArray
from popdyn.data.readers import read_annual, read_histories
from popdyn.data.writers import write_csv, write_histories
from popdyn.errors import InputError, listing, unknown

ANNUAL, HISTORIES = "annual", "histories"
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".inp", ".rds")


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


def read_folder(path: str | PathLike[str], *, m_arrays: Sequence[str] = (), **settings: Any) -> FieldData:
    """Read `histories`, `annual` and the named m-arrays, where they are there. A lone file is the histories.

    `settings` are those of `read_histories`.
    """
    if isinstance(path, pd.DataFrame) or not Path(path).is_dir():
        histories = read_histories(path, **settings)
        return FieldData({HISTORIES: histories}, source=histories.place())
    folder = Path(path)
    marked: dict[str, Any] = {
        name: read_m_array(file, name) for name in m_arrays if (file := find_file(folder, name))
    }
    if file := find_file(folder, HISTORIES):
        marked[HISTORIES] = read_histories(file, **settings)
    annual = find_file(folder, ANNUAL)
    return FieldData(marked, read_annual(annual) if annual else pd.DataFrame(), str(folder))


def read_m_array(path: str | PathLike[str], name: str = "m_array") -> MArray:
    """A table with the columns `year` (of release), one for each later year, and `never`."""
    table = read_annual(Path(path), require=["never"])
    later = [column for column in table if column != "never" and str(column).casefold() != "released"]
    counts = table[[*later, "never"]]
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


def write_folder(
    folder: Path, data: Sequence[Any], covariates: pd.DataFrame | None, releases: Mapping[str, pd.Series]
) -> None:
    """Write what `read_folder` reads. Each data set's name is that of its file or column."""
    columns = {
        "released" + f"_{stage}" * (len(releases) > 1): pd.DataFrame(animals)
        for stage, animals in releases.items()
    }
    columns |= {str(name): covariates[[name]] for name in ([] if covariates is None else covariates)}  # type: ignore[index]
    for item in data:
        if isinstance(item, Series):
            columns[item.name] = item.values
            if isinstance(item, Productivity) and item.broods is not None:
                columns[f"{item.name}_broods"] = item.broods
        elif isinstance(item, MArray):
            table = pd.DataFrame(
                item.counts,
                pd.Index(item.occasions[:-1], name="year"),
                [*map(str, item.occasions[1:]), "never"],
            )
            write_csv(table, folder / f"{item.name}.csv", index=True)
        elif isinstance(item, Histories):
            write_histories(item, folder / f"{item.name}.csv")
        else:
            item.write(folder / f"{item.name}.csv")
    if columns:
        # Replicates are further rows for the same year.
        stacked = {
            name: table.set_axis(range(table.shape[1]), axis=1).stack() for name, table in columns.items()
        }
        annual = pd.concat(stacked, axis=1).convert_dtypes(convert_string=False)
        annual = annual.sort_index() if annual.index.levels[0].dtype.kind in "if" else annual
        write_csv(annual.droplevel(1).rename_axis("year"), folder / f"{ANNUAL}.csv", index=True)
