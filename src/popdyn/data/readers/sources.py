"""From a file of any kind, or a DataFrame, to a sheet with a header."""

import re
from collections import Counter
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from popdyn.data.readers import grids, rfiles
from popdyn.data.readers.sheet import Column, Sheet, as_text, key, shown
from popdyn.data.readers.text import FilePath, decode, read_bytes
from popdyn.errors import InputError, listing, unknown

Source: TypeAlias = FilePath | pd.DataFrame

DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
USUAL_HEADERS = {"ch", "history", "year", "occasion", "time", "date", "id", "ring", "stage", "freq"}


def open_source(source: Source, table: str | None, encoding: str | None, notes: list[str]) -> Sheet | str:
    """A sheet, or the text of a text file, which may not be a table."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "the table", notes)
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(f"Give the path of a file or a pandas DataFrame, not a {type(source).__name__}.")
    path = Path(source)
    if path.suffix.lower() in rfiles.SUFFIXES:
        return _from_frame(rfiles.read_r_table(path, table), path.name, notes)
    data = read_bytes(source)
    if data.startswith(WORKBOOKS):
        return _with_header(grids.workbook(data, path.name, table), path.name, notes)
    return decode(data, path.name, encoding, notes)


def as_sheet(opened: Sheet | str, source: Source, decimal: str | None, notes: list[str]) -> Sheet:
    if isinstance(opened, str):
        name = Path(source).name
        columns, delimiter = grids.delimited(opened, name)
        opened = _with_header(columns, name, notes)
        opened.delimiter = delimiter
    opened.decimal = decimal_mark(decimal)
    return opened


def decimal_mark(decimal: str | None) -> str | None:
    if decimal is not None and key(decimal) not in DECIMALS:
        raise unknown("decimal mark", decimal, ["point", "comma"])
    return None if decimal is None else DECIMALS[key(decimal)]


def load(source: Source, table: str | None, encoding: str | None, decimal: str | None) -> Sheet:
    notes: list[str] = []
    return as_sheet(open_source(source, table, encoding, notes), source, decimal, notes)


def _from_frame(frame: pd.DataFrame, name: str, notes: list[str]) -> Sheet:
    grids.check_size(name, *frame.shape)
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    try:
        columns = [Column.of(cells) for _, cells in frame.items()]
    except TypeError:
        raise InputError(f"{name}: each cell must hold one value, not a list.") from None
    headers = [re.sub(r"^Unnamed: 0$", "", as_text(header)) for header in frame.columns]
    return _assemble(headers, columns, np.flatnonzero(_filled(columns, len(frame))), name, notes)


def _filled(columns: list[Column], height: int) -> np.ndarray:
    filled = np.zeros(height, bool)
    for column in columns:
        filled |= ~column.among({""})
    return filled


def _with_header(columns: list[Column], name: str, notes: list[str]) -> Sheet:
    rows = np.flatnonzero(_filled(columns, len(columns[0].codes)))
    if not len(rows):
        raise InputError(f"{name}: the file is empty.")
    top = [[column[row] for column in columns] for row in rows[:40]]
    at = _header_row(top)
    title = [next(filter(None, cells)) for cells in top[:at]]
    if title := [text for text in title if not text.lower().startswith("sep=")]:
        notes.append(f"The header is in row {rows[at] + 1}; {shown(title[0])}, above it, is passed over.")
    body = rows[at + 1 :]
    # Files that were joined repeat the header.
    repeats = body
    for header, column in zip(top[at], columns, strict=True):
        repeats = repeats[column.among({header})[repeats]] if len(repeats) else repeats
    if len(repeats) and any(header[:1].isalpha() for header in top[at]):
        notes.append(f"The header is repeated in row {listing(repeats + 1)}, which is passed over.")
        body = np.setdiff1d(body, repeats)
    return _assemble(top[at], columns, body, name, notes)


def _header_row(top: list[list[str]]) -> int:
    """The first row that is about as wide as the table, unless a later one is plainly the header."""
    filled = [sum(map(bool, cells)) for cells in top]
    first = next(row for row, count in enumerate(filled) if 2 * count > max(filled))
    for row in range(min(len(top) - 1, 12)):
        if filled[row] >= np.median(filled[row + 1 :]) and _is_header(top[row], top[row + 1]):
            return row
    return first


def _is_header(cells: list[str], below: list[str]) -> bool:
    numbers = [cell for cell in cells if re.fullmatch(r"[-\d.,/: ]+", cell)]
    if not all(re.fullmatch(r"(19|20)\d\d", cell) for cell in numbers):
        return False
    # With a word below it, 'CH' is a country.
    for cell, under in zip(cells, below, strict=True):
        if key(cell) in USUAL_HEADERS and (key(cell) != "ch" or re.search(r"\d", under)):
            return True
    stems = Counter(key(cell).rstrip("0123456789") for cell in set(cells) if cell[-1:].isdigit())
    return max(stems.values(), default=0) >= max(3, sum(map(bool, cells)) / 2)


def _assemble(
    headers: list[str], columns: list[Column], rows: np.ndarray, name: str, notes: list[str]
) -> Sheet:
    if not len(rows):
        raise InputError(f"{name}: there are no rows of data under the header.")
    sheet = Sheet(name, {}, rows + 1, notes=notes)
    for header, times in Counter(key(header) for header in headers if header).items():
        if times > 1:
            raise sheet.error(
                f"{times} columns are headed {shown(header)}. The header must give each its own name."
            )
    for position, (header, whole) in enumerate(zip(headers, columns, strict=True)):
        column = whole.take(rows)
        if header:
            sheet.columns[" ".join(header.split())] = column
        elif column.values == [""]:
            continue
        elif position == 0:
            # R and pandas write row names under no header.
            sheet.columns[""] = column
        else:
            row = (~column.among({""})).argmax()
            raise sheet.error(
                f"{shown(column[row])} is in column {position + 1}, which has no header. Name the column, "
                "or look for a stray delimiter.",
                row,
            )
    _refuse_totals(sheet)
    return sheet


def _refuse_totals(sheet: Sheet) -> None:
    """A last row of sums would pass for one more animal."""
    label = next((column[-1] for column in sheet.columns.values() if column[-1]), "")
    first = next(iter(sheet.columns.values()), None)
    if (
        first
        and re.fullmatch(r"(grand )?totals?:?|sum:?", label.casefold())
        and first.among({label}).sum() <= 1
    ):
        raise sheet.error(f"{shown(label)} looks like a row of totals. Remove it.", -1)
