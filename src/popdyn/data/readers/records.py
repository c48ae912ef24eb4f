"""Histories from records of one sighting a row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from popdyn.data.histories import NO_SURVEY
from popdyn.data.occasions import MAX_OCCASIONS, as_label, as_occasions
from popdyn.data.readers import values
from popdyn.data.readers.dates import dates, parse_date
from popdyn.data.readers.encounters import DEAD, Encounters, code_events
from popdyn.data.readers.sheet import BLANKS, Column, Sheet, key
from popdyn.errors import listing, unknown

ID_HEADERS = tuple(
    stem + ending
    for stem in ("id", "ring", "band", "individual", "animal", "bird", "tag", "mark")
    for ending in ("", "_id", "id", ".id", "_no", "_number")
)
DATE_HEADERS = ("date", "datetime", "timestamp", "capture_date", "occasion", "year", "season", "time")
EVENT_HEADERS = ("event", "state", "stratum")
SEEN_HEADERS = ("seen", "detected", "captured", "observed", "sighted", "detection")
PERIODS = {"year": "Y", "month": "M", "day": "D"}
MAX_CELLS = 1_000_000_000


@dataclass(frozen=True)
class Binning:
    """The settings of `read_histories` that turn dates into occasions."""

    occasions: Sequence[str]
    period: str
    first_month: int
    day_first: bool | None


def record_columns(sheet: Sheet, animal: str | None, date: str | None) -> tuple[str | None, str | None]:
    """The headers of the animals' identities and of the dates, by the user's word or by usual names."""

    def first_of(names: Sequence[str]) -> str | None:
        return next((found[0] for name in names if (found := sheet.matching([name]))), None)

    when = sheet.named(date) if date else first_of(DATE_HEADERS)
    if animal:
        return sheet.named(animal), when
    # An `id` that never repeats, beside a `ring` that does, numbers the records.
    repeating = [h for h in sheet.matching(ID_HEADERS) if len(sheet.columns[h].values) < len(sheet.rows)]
    return (repeating[0] if len(repeating) == 1 else first_of(ID_HEADERS)), when


def from_records(
    sheet: Sheet, animal: str, date: str, event: str | None, binning: Binning, keep_case: bool
) -> Encounters:
    position, labels, surveyed = _occasions(sheet, date, binning)
    for header in sheet.matching(SEEN_HEADERS):
        if not (seen := values.flags(sheet, header)).any():
            raise sheet.error("no animal was ever seen.", None, header)
        sheet, position = sheet.take(seen).without([header]), position[seen]
    animals = values.words(sheet, animal, keep_case)
    sheet.refuse(animals.among({""}), animal, "does not identify an animal.")
    who = pd.factorize(animals.codes)[0]
    count = len(animals.values)
    if count * len(labels) > MAX_CELLS:
        raise sheet.error(
            f"{count:,} animals on {len(labels):,} occasions are too many. Set a longer `period`."
        )
    sheet.notes.append(
        f"Read as sightings: '{animal}' identifies the animal, and '{date}' gives the occasion."
    )

    symbols = sheet.columns[event] if event else Column(np.zeros(len(who), int), ["1"])
    if event:
        sheet.refuse(symbols.among(BLANKS | {"."}), event, "is not an event.")
    events, code = code_events(sheet, dict(zip(symbols.values, symbols.counts(), strict=True)), keep_case)
    what = symbols.spread([code[symbol] for symbol in symbols.values], np.int16)
    codes = np.tile(np.where(surveyed, 0, NO_SURVEY).astype(np.int16), (count, 1))
    codes[who[what > 0], position[what > 0]] = what[what > 0]
    for row in np.flatnonzero((what > 0) & (codes[who, position] != what))[:1]:
        raise sheet.error(
            f"'{animals[row]}' has the events {events[what[row] - 1]} and "
            f"{events[codes[who[row], position[row]] - 1]} on occasion {labels[position[row]]}. Keep one.",
            row,
        )
    rest = sheet.without([animal, date, event or date])
    for header, column in rest.columns.items() if DEAD not in events else ():
        deaths = column.map(str.casefold).among({DEAD})
        cause = f"would be read as a live sighting. Set `event_column` to {header}, or remove the record."
        sheet.refuse(deaths & (what > 0), header, cause)
    return Encounters(_by_animal(rest, who, position, what > 0), codes, events, labels)


def _by_animal(sheet: Sheet, who: NDArray[Any], position: NDArray[Any], seen: NDArray[Any]) -> Sheet:
    """One row for each animal, with each column's earliest value that is not blank."""
    order = np.lexsort((position, ~seen, who))
    starts = np.flatnonzero(np.diff(who[order], prepend=-1))
    result = sheet.take(order[starts])
    changing = []
    for header, column in sheet.columns.items():
        if key(header) == "lost":
            lost = np.bincount(who, values.flags(sheet, header)) > 0
            last = np.maximum.reduceat((position * seen)[order], starts)
            early = values.flags(sheet, header) & (position < last[who])
            sheet.refuse(early, header, "marks a loss, but the animal is seen later.")
            result.columns[header] = Column.of(lost.astype(int))
        elif key(header) != "stage":
            blank = column.among(BLANKS)
            rows = np.lexsort((position, blank, who))[starts]
            result.columns[header] = column.take(rows)
            same = column.map(str.casefold).codes
            if (~blank & (same != same[rows][who])).any() and key(header) not in DATE_HEADERS + ID_HEADERS:
                changing.append(header)
    if changing:
        sheet.notes.append(
            f"{listing(changing)} differ between an animal's records; the earliest value is used. "
            "If one is the state or event, set `event_column`."
        )
    return result


def _occasions(sheet: Sheet, name: str, binning: Binning) -> tuple[NDArray[Any], list[Any], NDArray[Any]]:
    """Each record's position among the occasions, their labels, and which of them had a survey."""
    if binning.period not in PERIODS:
        raise unknown("period", binning.period, PERIODS)
    if not 1 <= binning.first_month <= 12:
        raise sheet.error(f"`first_month` must be from 1 to 12, not {binning.first_month}.")
    column = sheet.columns[name]
    sheet.refuse(column.among(BLANKS), name, "is not a date or an occasion.")
    numbered = column.spread([text.isdecimal() and len(text) < 5 for text in column.values])
    unit = "Y"
    if numbered.mean() > 0.5:
        sheet.refuse(~numbered, name, "is not a year or an occasion's number, unlike most of this column.")
        number = column.spread([int(text) for text in column.values])
    elif set(column.values) <= set(binning.occasions) and not parse_date(column[0], True):
        position = column.spread([binning.occasions.index(text) for text in column.values])
        return position, list(binning.occasions), np.ones(len(binning.occasions), bool)
    else:
        days = dates(sheet, name, binning.day_first)
        starts = np.array(
            [parse_date(text, True) if "-" in text[4:5] else None for text in binning.occasions], "M8[D]"
        )
        if len(starts) and not np.isnat(starts).any():
            if (starts[1:] <= starts[:-1]).any():
                raise sheet.error("the dates in `occasions` must be in order.")
            sheet.refuse(days < starts[0], name, f"is before the first occasion, {starts[0]}.")
            sheet.notes.append("The occasions are taken as evenly spaced, unless `intervals` is set.")
            return (
                np.searchsorted(starts, days, "right") - 1,
                list(map(str, starts)),
                np.ones(len(starts), bool),
            )
        unit = PERIODS[binning.period]
        if unit == "Y":
            number = (days.astype("M8[M]").astype(int) - binning.first_month + 1) // 12 + 1970
            sheet.notes.append(
                f"Each occasion is a year from month {binning.first_month}; "
                "`period`, `first_month` and `occasions` change that."
            )
        else:
            number = days.astype(f"M8[{unit}]").astype(int)
    low, high = int(number.min()), int(number.max())
    if high - low >= MAX_OCCASIONS:
        raise sheet.error(
            f"from {column[number.argmin()]} to {column[number.argmax()]} are {high - low + 1:,} occasions, "
            f"but the limit is {MAX_OCCASIONS:,}."
        )
    span = np.arange(low, high + 1)
    labels = span.tolist() if unit == "Y" else span.astype(f"M8[{unit}]").astype(str).tolist()
    if binning.occasions:
        given = as_occasions(binning.occasions, "`occasions`")
        position = pd.Index(given, dtype=object).get_indexer([as_label(x) for x in labels])[number - low]
        sheet.refuse(position < 0, name, f"is not in any of the occasions {listing(given)}.")
        return position, list(given), np.ones(len(given), bool)
    surveyed = np.bincount(number - low) > 0
    if not surveyed.all():
        empty = listing(label for label, any_seen in zip(labels, surveyed, strict=True) if not any_seen)
        sheet.notes.append(
            f"No records in {empty}: read as no survey. If there was one, list all `occasions`."
        )
    return number - low, labels, surveyed
