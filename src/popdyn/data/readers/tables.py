"""Plain tables, and tables with a row for each occasion."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from popdyn.data.occasions import Label, as_label, as_occasions
from popdyn.data.readers import values
from popdyn.data.readers.sheet import BLANKS, Sheet, key
from popdyn.data.readers.sources import Source, load
from popdyn.data.readers.text import warn
from popdyn.errors import listing

OCCASION_HEADERS = ("year", "occasion", "time", "season", "years", "yr")
LEADING_ZERO = re.compile(r"0\d+")


def read_table(
    source: Source,
    *,
    require: Sequence[str] = (),
    text: Sequence[str] = (),
    table: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table from a CSV file, a workbook, an R file or a DataFrame, indexed by the file's row numbers.

    A column of nothing but numbers and blanks becomes floats; any other stays text, as do `ch` and
    columns with leading zeros.

    Args:
        require: columns that must be there, in any case; they get the spelling given here.
        text: columns to keep as text.
        table: the sheet of a workbook, or the object of an R file, if there are several.
        encoding: of a text file, such as "cp1250".
        decimal: "point" or "comma".
    """
    sheet = load(source, table, encoding, decimal)
    spelling = {sheet.named(name): name for name in require}
    as_text = sheet.matching(["ch", *text])
    columns: dict[str, Any] = {}
    for name, column in sheet.columns.items():
        if name not in as_text and not any(map(LEADING_ZERO.fullmatch, column.values)):
            numbers, other = values.parse(sheet, name)
            if not other.any():
                columns[name] = numbers
        if name not in columns:
            columns[name] = values.texts(values.words(sheet, name, keep_case=True))
    warn(sheet.notes, sheet.name)
    return pd.DataFrame(columns, index=pd.Index(sheet.rows, name="row")).rename(columns=spelling)


def read_annual(
    source: Source,
    *,
    require: Sequence[str] = (),
    text: Sequence[str] = (),
    occasion: str | None = None,
    keep_case: bool = False,
    table: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Counts or covariates, indexed by occasion. Rows that repeat an occasion are replicates.

    Columns of numbers become floats, with NaN for blanks; columns of words stay text.

    Args:
        occasion: the column of occasions, if it is not headed year, occasion, time or season.
        keep_case: words that differ only in case are different.
        require, text, table, encoding, decimal: as for `read_table`.
    """
    sheet = load(source, table, encoding, decimal)
    when = _occasion_column(sheet, occasion)
    spelling = {sheet.named(name): name for name in require}
    labels = _labels(sheet, when)
    as_text = sheet.matching(text)
    columns: dict[str, Any] = {}
    for name in sheet.columns:
        if name and (name != when or name in spelling):
            numbers = None if name in as_text else values.numbers_if_meant(sheet, name)
            columns[name] = values.texts(values.words(sheet, name, keep_case)) if numbers is None else numbers
    result = pd.DataFrame(columns, index=pd.Index(labels, name=key(when) or "year")).rename(columns=spelling)
    if not isinstance(labels[0], str):
        result = result.sort_index(kind="stable")
    as_occasions(result.index.unique(), sheet.name)
    warn(sheet.notes, sheet.name)
    return result


def _occasion_column(sheet: Sheet, given: str | None) -> str:
    if given:
        return sheet.named(given)
    for header in OCCASION_HEADERS:
        if found := sheet.matching([header]):
            return found[0]
    if "" in sheet.columns and all(re.fullmatch(r"(19|20)\d\d", year) for year in sheet.columns[""].values):
        return ""
    raise sheet.error(
        f"no column is headed year, occasion or time; there are {listing(sheet.columns)}. Rename one, or "
        "set `occasion`."
    )


def _labels(sheet: Sheet, name: str) -> list[Label]:
    column = sheet.columns[name]
    sheet.refuse(column.among(BLANKS), name, "is not an occasion; every row needs one.")
    numbers = values.numbers_if_meant(sheet, name)
    if numbers is None:
        return list(column.spread(column.values, object))
    sheet.refuse(np.isnan(numbers), name, "is not an occasion; every row needs one.")
    return [as_label(number) for number in numbers]
