"""The marked animals of mark-resight data: MARK's histories, or a table by animal and survey."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from popdyn.data.occasions import Label, as_label
from popdyn.data.readers import values
from popdyn.data.readers.sheet import BLANKS, Sheet, key, shown
from popdyn.data.resightings import NOT_MARKED, PRESENT
from popdyn.errors import listing

HISTORY_HEADERS = ("ch", "history")
ANIMAL_HEADERS = ("animal", "id", "individual", "bird", "ring", "band", "tag")
SURVEY_HEADERS = ("survey", "occasion", "time")
COUNT_HEADERS = ("sightings", "resightings", "count")
FREQUENCY_HEADERS = ("freq", "frequency")
MAX_ANIMALS = 1_000_000

PAIRS = {"..": NOT_MARKED, "+0": PRESENT, "-0": 0} | {f"{count:02}": count for count in range(1, 100)}
WORDS = dict.fromkeys(["", ".", "..", *map(str.casefold, BLANKS)], NOT_MARKED)
WORDS |= {"present": PRESENT, "+0": PRESENT, "-0": 0}


@dataclass
class Animals:
    """`codes` and `varying` are (animal, survey); `rows` are those of the file."""

    codes: NDArray[np.int64]
    rows: NDArray[Any]
    covariates: pd.DataFrame
    occasions: Sequence[Label] = ()
    varying: dict[str, NDArray[Any]] = field(default_factory=dict)


def read_animals(sheet: Sheet, occasions: Sequence[Label], keep_case: bool) -> Animals:
    """`occasions` are the surveys' labels, if they are known from elsewhere."""
    sheet = sheet.without([""])
    if history := _one_of(sheet, HISTORY_HEADERS):
        return _row_by_row(sheet, _pairs(sheet, history), [history], occasions, keep_case)
    if survey := _one_of(sheet, SURVEY_HEADERS):
        return _from_records(sheet, survey, occasions, keep_case)
    headers = {as_label(header): header for header in sheet.columns}
    labels = list(occasions) or [label for label in headers if not isinstance(label, str)]
    if not labels or any(as_label(label) not in headers for label in labels):
        named = f" ({listing(labels)})" if labels else ""
        raise sheet.error(
            "give MARK's histories in a column 'ch'; or the columns animal, survey and sightings; or a "
            f"column for each survey{named}. There are {listing(sheet.columns)}."
        )
    used = [headers[as_label(label)] for label in labels]
    for label, header in headers.items():
        if header not in used and not isinstance(label, str):
            raise sheet.error(f"this is not one of the surveys ({listing(labels)}).", None, header)
    codes = np.column_stack([_counts(sheet, header) for header in used])
    return _row_by_row(sheet, codes, used, labels, keep_case)


def _one_of(sheet: Sheet, headers: Sequence[str]) -> str | None:
    found = sheet.matching(headers)
    if len(found) > 1:
        raise sheet.error(f"the columns {listing(found)} could mean the same. Rename all but one.")
    return found[0] if found else None


def covariate(sheet: Sheet, name: str, keep_case: bool) -> Any:
    numbers = values.numbers_if_meant(sheet, name)
    return values.factor(values.words(sheet, name, keep_case)) if numbers is None else numbers


def survey_labels(sheet: Sheet, name: str) -> list[Label]:
    column = sheet.columns[name]
    sheet.refuse(column.among(BLANKS), name, "is not a survey; every row needs one.")
    numbers, other = values.parse(sheet, name)
    if (other | np.isnan(numbers)).any():
        return list(values.texts(values.words(sheet, name)))
    return [as_label(number) for number in numbers]


def _pairs(sheet: Sheet, name: str) -> NDArray[np.int64]:
    column = sheet.columns[name].map(
        lambda text: text.replace("−", "-").replace("–", "-").replace("…", "...")
    )
    lengths = column.spread([len(text) for text in column.values])
    usual = int(np.bincount(lengths).argmax())
    sheet.refuse(
        (lengths != usual) | (lengths % 2 == 1) | (lengths == 0),
        name,
        "does not have two characters for each survey. A spreadsheet drops leading zeros and signs unless "
        "the column is formatted as text.",
    )
    table = [re.findall("..", text, re.DOTALL) for text in column.values]
    for position, pairs in enumerate(table):
        for pair in (pair for pair in pairs if pair not in PAIRS):
            raise sheet.error(
                f"{shown(pair)} in {shown(column.values[position])} is not a count from 01 to 99, "
                "+0 (present but not seen), -0 (not seen) or .. (not yet marked).",
                (column.codes == position).argmax(),
                name,
            )
    return column.spread([[PAIRS[pair] for pair in pairs] for pairs in table], np.int64)


def _counts(sheet: Sheet, name: str) -> NDArray[np.int64]:
    column, numbers = sheet.columns[name], values.parse(sheet, name)[0]
    words = column.spread([WORDS.get(text.casefold(), np.nan) for text in column.values], float)
    faulty = np.isnan(words) & ~((numbers >= 0) & (numbers % 1 == 0) & (numbers < 1e12))
    sheet.refuse(faulty, name, "is not a number of sightings, or 'present'.")
    return np.where(np.isnan(words), numbers, words).astype(np.int64)


def _row_by_row(
    sheet: Sheet, codes: NDArray[np.int64], used: list[str], labels: Sequence[Label], keep_case: bool
) -> Animals:
    """A covariate that changes has a column for each survey, such as "age:2005"."""
    if len(labels) not in (0, codes.shape[1]):
        raise sheet.error(
            f"the histories have {codes.shape[1]} surveys, not {len(labels)} ({listing(labels)})."
        )
    labels, rows = list(labels) or list(range(1, codes.shape[1] + 1)), np.arange(len(codes))
    if animal := _one_of(sheet, ANIMAL_HEADERS):
        names = sheet.columns[animal]
        repeated = pd.Series(names.codes).duplicated().to_numpy() & ~names.among(BLANKS)
        sheet.refuse(repeated, animal, "has an earlier row too.")
    if frequency := _one_of(sheet, FREQUENCY_HEADERS):
        counts = values.whole_numbers(sheet, frequency)
        sheet.refuse(counts < 0, frequency, "is negative, but a resighted animal cannot be lost on capture.")
        sheet.refuse(counts.cumsum() > MAX_ANIMALS, frequency, f"makes more than {MAX_ANIMALS:,} animals.")
        rows = np.repeat(rows, counts)
    fixed: dict[str, Any] = {}
    varying: dict[str, NDArray[Any]] = {}
    for header in (h for h in sheet.columns if h not in (*used, animal, frequency)):
        name, colon, label = header.partition(":")
        cells = covariate(sheet, header, keep_case)[rows]
        if not colon:
            fixed[header] = cells
            continue
        if as_label(label) not in (known := [as_label(label) for label in labels]):
            raise sheet.error(f"'{label}' is not one of the surveys ({listing(labels)}).", None, header)
        varying.setdefault(name, np.full((len(rows), len(labels)), np.nan, object))
        varying[name][:, known.index(as_label(label))] = cells
    varying = {name: pd.DataFrame(table).infer_objects().to_numpy() for name, table in varying.items()}
    return Animals(codes[rows], sheet.rows[rows], pd.DataFrame(fixed), labels, varying)


def _from_records(sheet: Sheet, survey: str, occasions: Sequence[Label], keep_case: bool) -> Animals:
    """An animal's earliest row is its first survey after marking. Without a later row it was not seen."""
    animal, count = _one_of(sheet, ANIMAL_HEADERS), _one_of(sheet, COUNT_HEADERS)
    if not (animal and count):
        raise sheet.error(f"the columns animal and sightings are needed. There are {listing(sheet.columns)}.")
    names = values.words(sheet, animal, keep_case)
    labels, counts = survey_labels(sheet, survey), _counts(sheet, count)
    sheet.refuse(names.among({""}), animal, "does not name an animal.")
    sheet.refuse(counts == NOT_MARKED, count, "is not a number of sightings. Write 0, or remove the row.")
    if not occasions and isinstance(labels[0], str):
        word = next(label for label in labels if isinstance(as_label(label), str))
        raise sheet.error(
            f"the survey '{word}' is not a number, so the surveys' order is not known. Give a table of the "
            "surveys, or set `occasions`."
        )
    occasions = list(occasions) or sorted(set(labels))
    position = {key(as_label(label)): i for i, label in enumerate(occasions)}
    time = np.array([position.get(key(as_label(label)), -1) for label in labels])
    sheet.refuse(time < 0, survey, f"is not one of the surveys ({listing(occasions)}).")
    row = pd.factorize(names.codes)[0]
    repeated = pd.Series(row * len(occasions) + time).duplicated().to_numpy()
    sheet.refuse(repeated, animal, "has an earlier row for this survey. Add the sightings up.")
    codes = np.full((row.max() + 1, len(occasions)), NOT_MARKED)
    codes[row, time] = counts
    codes[(codes == NOT_MARKED) & np.logical_or.accumulate(codes != NOT_MARKED, axis=1)] = 0
    fixed, varying = {}, {}
    for name in (name for name in sheet.columns if name not in (animal, survey, count)):
        cells = pd.Series(covariate(sheet, name, keep_case))
        if (cells.groupby(row).nunique() <= 1).all():
            fixed[name] = cells.groupby(row).first()
        else:
            varying[name] = np.full(codes.shape, np.nan, float if cells.dtype == float else object)
            varying[name][row, time] = cells
    first_rows = sheet.rows[np.unique(row, return_index=True)[1]]
    return Animals(codes, first_rows, pd.DataFrame(fixed), occasions, varying)
