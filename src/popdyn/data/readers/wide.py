"""Histories with a column for each occasion."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from popdyn.data.occasions import MAX_OCCASIONS, Label, as_label, season_starts
from popdyn.data.readers.dates import parse_date
from popdyn.data.readers.encounters import Encounters, code_events
from popdyn.data.readers.sheet import BLANKS, Sheet, as_text, key
from popdyn.errors import listing, unknown

# "weight:spring" is how labels that are not numbers are written.
HEADERS = [
    re.compile(r"(?P<prefix>\D*?)[ _.:]*(?P<label>\d{4}([-/]\d{1,4}){1,2}|\d\d?[-/.]\d\d?[-/.]\d{2,4})"),
    re.compile(r"(?P<prefix>[^:]+):\s*(?P<label>.+)"),
    re.compile(r"(?P<prefix>\D*?|\w+?(?=_))[ _.-]*(?P<label>\d+(\.\d+)?)"),
]
OCCASION = "occasion"
# An event's name is one word, which may have parts, as in "MO:2".
EVENT = re.compile(r"(?!\d+\.\d+$|(?i:inf|infinity)$)\w[\w:./+-]*")
EMPTY = BLANKS | {"-"}
ANSWERS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def families(sheet: Sheet) -> dict[str, dict[str, Label]]:
    """The headers that share a prefix, each with its label: {"y": {"y2008": 2008, "y2009": 2009}}."""
    found: dict[str, dict[str, Label]] = {}
    spelling: dict[str, str] = {}
    for header in sheet.columns:
        if match := next(filter(None, (pattern.fullmatch(header) for pattern in HEADERS)), None):
            prefix = spelling.setdefault(key(match["prefix"]), match["prefix"])
            found.setdefault(prefix, {})[header] = as_label(match["label"])
    return {prefix: family for prefix, family in found.items() if len(family) > 1}


def occasion_columns(sheet: Sheet, prefix: str | None, occasions: Sequence[str]) -> dict[str, Label]:
    """The headers of the occasions, in order, with their labels; empty if there are none."""
    if len(occasions) > 1 and all(sheet.matching([name]) for name in occasions):
        labels = {header: label for family in families(sheet).values() for header, label in family.items()}
        return {sheet.named(name): labels.get(sheet.named(name), name) for name in occasions}
    found = families(sheet)
    if prefix is not None:
        chosen = [name for name in found if key(name) == key(prefix.rstrip("_.:-"))]
        if not chosen:
            raise unknown("prefix", prefix, found, sheet.name)
    else:
        chosen = [name for name in found if key(name) in ("", OCCASION)]
        chosen = chosen or [name for name, family in found.items() if _hold_events(sheet, list(family))]
    if len(chosen) > 1:
        firsts = listing(f"{next(iter(found[name]))}..." for name in chosen)
        raise sheet.error(f"the columns {firsts} could each be the occasions. Set `prefix` to choose.")
    if not chosen:
        return {}
    family = found[chosen[0]]
    _refuse_strays(sheet, family, {header for other in found.values() for header in other})
    return _ordered(sheet, family)


def _hold_events(sheet: Sheet, headers: list[str]) -> bool:
    if any(len(sheet.columns[header].values) > 200 for header in headers):
        return False
    symbols = {as_symbol(value) for header in headers for value in sheet.columns[header].values} - {""}
    measured = any(re.fullmatch(r"-?\d*[.,]\d+", symbol) for symbol in symbols)
    return bool(symbols) and not measured and ("0" in symbols or all(len(symbol) == 1 for symbol in symbols))


def _refuse_strays(sheet: Sheet, family: dict[str, Label], numbered: set[str]) -> None:
    """A mistyped header would turn an occasion into a covariate."""
    headers = list(sheet.columns)
    first, *_, last = (headers.index(header) for header in family)
    for position in range(max(first - 1, 0), min(last + 2, len(headers))):
        header = headers[position]
        suspect = first < position < last or re.search(r"[12][\dOo]{3}", header)
        if header not in numbered and suspect and _hold_events(sheet, [header]):
            raise sheet.error(
                f"the column '{header}' stands among the occasions, but is not headed like "
                f"'{headers[first]}'. Rename or move it, or list the occasions' headers in `occasions`."
            )


def _ordered(sheet: Sheet, family: dict[str, Label]) -> dict[str, Label]:
    if all(re.fullmatch(r"(19|20)\d\d(\d\d){1,2}", str(label)) for label in family.values()):
        family = {h: re.sub(r"(?<=\d{4})(\d\d)", r"-\1", str(label)) for h, label in family.items()}
    labels: list[Any] = season_starts(family.values()) or [
        x for x in family.values() if not isinstance(x, str)
    ]
    if len(labels) < len(family):
        return _by_date(sheet, family)
    if labels != sorted(labels) and min(labels) < 1000 and max(labels) - min(labels) >= len(labels):
        raise sheet.error(
            f"the occasions {listing(family)} are not in order. If these are years, write all four digits."
        )
    if len(set(np.diff(sorted(labels)).round(9))) > 1:
        sheet.notes.append("The occasions are unevenly spaced; their headers give the intervals by default.")
    return _sorted(family, labels)


def _sorted(family: dict[str, Label], times: Sequence[Any]) -> dict[str, Label]:
    items = list(family.items())
    return dict(items[i] for i in np.argsort(times, kind="stable"))


def _by_date(sheet: Sheet, family: dict[str, Label]) -> dict[str, Label]:
    """Months and dates in the order of time. Other words stay in the order of the file."""
    texts = [f"{x}-01" if re.fullmatch(r"\d{4}[-/]\d\d?", str(x)) else str(x) for x in family.values()]
    readings = [[parse_date(text, day_first) for text in texts] for day_first in (True, False)]
    orders = {tuple(_sorted(family, days)) for days in readings if all(days)}
    if len(orders) > 1 and tuple(family) not in orders:
        raise sheet.error(
            f"the occasions {listing(family)} are not in order. Put them in order, or write 2024-05-31."
        )
    if orders or any(re.search(r"\d{4}", text) for text in texts):
        sheet.notes.append("The occasions are taken as evenly spaced, unless `intervals` is set.")
    return (
        family
        if tuple(family) in orders or not orders
        else {header: family[header] for header in orders.pop()}
    )


def as_symbol(value: str) -> str:
    if value in EMPTY:
        return ""
    if re.fullmatch(r"\+?\d([.,]\d+)?[eE][+-]\d\d?|\+?\d+[.,]0+|\+\d+|00+", value, re.ASCII):
        return as_text(float(value.replace(",", ".")))
    return ANSWERS.get(value.casefold(), value)


def from_columns(
    sheet: Sheet, headers: dict[str, Label], blank: str | None, keep_case: bool, known: Sequence[str]
) -> Encounters:
    """`known` events are taken as they are, whatever they look like."""
    if len(headers) > MAX_OCCASIONS:
        raise sheet.error(f"{len(headers):,} occasions, but the limit is {MAX_OCCASIONS:,}.")
    columns = [sheet.columns[header].map(lambda v: v if v in known else as_symbol(v)) for header in headers]
    if not known and {value.casefold() for column in columns for value in column.values} - {"", "."} == {
        "y",
        "n",
    }:
        sheet.notes.append("Y is read as seen, and N as not seen.")
        columns = [column.map(lambda v: {"y": "1", "n": "0"}.get(v.casefold(), v)) for column in columns]
    counts: Counter[str] = Counter()
    for header, column in zip(headers, columns, strict=True):
        counts.update(dict(zip(column.values, column.counts().tolist(), strict=True)))
        if odd := {value for value in column.values if not EVENT.fullmatch(value)} - {"", ".", *known}:
            sheet.refuse(column.among(odd), header, "is not an event. Use 0 for not seen, '.' for no survey.")
    if "0" in headers and all(header in counts for header in headers):
        raise sheet.error("the first row looks like a history. Add a header that labels the occasions.")
    has_blanks = counts.pop("", 0)
    events, code = code_events(sheet, counts, keep_case)
    codes = np.empty((len(sheet.rows), len(columns)), np.int16)
    for k, column in enumerate(columns):
        codes[:, k] = column.spread([code[value or blank or "0"] for value in column.values], np.int16)
    numeric = all(event.isdecimal() and len(event) < 9 for event in events)
    if numeric and len(codes) > 2 and (codes[-1] > codes[:-1].max()).any():
        number = np.array([0, *map(int, events), 0])
        if all(number[cells[:-1]].sum() == number[cells[-1]] for cells in codes.T):
            raise sheet.error("this looks like a row of totals. Remove it.", -1)
    if has_blanks and blank is None:
        marked = np.logical_or.accumulate(codes > 0, axis=1)
        for k, (header, column) in enumerate(zip(headers, columns, strict=True)):
            # Before the first capture, both meanings give the same likelihood.
            if "0" in counts or column.values == [""]:
                cause = "could mean not seen or no survey. Set `blank` to 0 or to '.'."
                sheet.refuse(column.among({""}) & marked[:, k], header, cause)
        if "0" not in counts:
            sheet.notes.append("Blank cells are read as not seen, since there are no zeros.")
    return Encounters(sheet.without(headers), codes, events, list(headers.values()))
