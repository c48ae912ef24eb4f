"""Program MARK's .inp files, rewritten as a sheet with the columns ch, freq, group and the covariates."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from popdyn.data.occasions import MAX_OCCASIONS
from popdyn.data.readers import values
from popdyn.data.readers.grids import check_size
from popdyn.data.readers.sheet import Column, Sheet, key, shown
from popdyn.errors import InputError, listing

COMMENT = re.compile(r"/\*.*?(\*/|\Z)", re.DOTALL)
RECORD = re.compile(r"\s*(/\*|recovery matrix|[\w.]+([ \t]+-?[\d.]+)+[ \t]*;[ \t]*(\n|$))", re.IGNORECASE)
# Statements of Program RELEASE, which MARK accepts and ignores.
STATEMENT = re.compile(r"(proc\s+[a-z]|glabel\s*\(|(time\s+)?intervals?\b)", re.IGNORECASE)
WHOLE = re.compile(r"[+-]?\d+")
RESERVED = ("ch", "freq", "group")


def looks_like_inp(text: str) -> bool:
    return bool(RECORD.match(text[:10_000]))


def read_inp(
    text: str, sheet: Sheet, groups: Sequence[str], covariates: Sequence[str] | None
) -> tuple[Sheet, bool]:
    """Fill an empty sheet with a row for each history and group; and say if it is a recovery matrix."""
    name = sheet.name
    records, lines = _records(text, name)
    matrix = records[0].casefold().split()[:2] == ["recovery", "matrix"]
    if matrix:
        records, lines = _from_recoveries(records, lines, name)
        covariates = covariates or ()
    elif records[0].casefold().split()[:2] == ["known", "fate"]:
        raise InputError(f"{name}: this is a known-fate summary, and not encounter histories.")
    sheet.rows = np.array(lines)
    sizes = np.array([len(record.split()) for record in records])
    # The smaller size wins a tie, since a missing semicolon makes a record longer.
    usual = int(np.bincount(sizes, sizes > 1).argmax())
    for row in np.flatnonzero((sizes != usual) | (sizes < 2))[:1]:
        cause = "no frequency" if sizes[row] < 2 else f"{sizes[row]} values, but most records have {usual}"
        advice = " Is a semicolon missing?" if sizes[row] > usual else ""
        raise sheet.error(f"{shown(' '.join(records[row].split()))} has {cause}.{advice}", row)
    check_size(name, 0, usual)
    tokens = " ".join(records).split()
    fields = {str(k + 1): Column.of(tokens[k::usual]) for k in range(usual)}
    sheet.columns = fields
    numeric = list(fields)[1:]
    group_names, covariate_names = _split(sheet, numeric, groups, covariates)
    counts = np.column_stack([values.whole_numbers(sheet, h) for h in numeric[: len(group_names)]])
    row, group = np.nonzero(counts)
    if not len(row):
        raise sheet.error("every frequency is zero.")
    for header in numeric[len(group_names) :]:
        values.numbers(sheet, header)
    sheet.columns = {"ch": fields["1"]}
    sheet.columns |= {n: fields[h] for n, h in zip(covariate_names, numeric[len(group_names) :], strict=True)}
    result = sheet.take(row)
    result.columns["freq"] = Column.of(counts[row, group])
    if groups or len(group_names) > 1:
        result.columns = {"group": Column.of(np.array(group_names, object)[group])} | result.columns
    return result, matrix


def _records(text: str, name: str) -> tuple[list[str], list[int]]:
    """The text before each semicolon, without comments, and the line on which it starts."""

    def blank(comment: re.Match[str]) -> str:
        if not comment[1]:
            line = text.count("\n", 0, comment.start()) + 1
            raise InputError(f"{name}, row {line}: a comment is opened with /* and never closed with */.")
        return " " + "\n" * comment[0].count("\n")

    bare = COMMENT.sub(blank, text)
    check_size(name, bare.count(";"))
    records, lines, line = [], [], 1
    for piece in bare.split(";"):
        record = piece.lstrip()
        line += piece.count("\n")
        if record and not STATEMENT.match(record):
            records.append(record)
            lines.append(line - record.count("\n"))
    if not records:
        raise InputError(f"{name}: there are no capture histories.")
    if ";" not in bare:
        raise InputError(f"{name}, row {lines[0]}: each record of a MARK file must end with a semicolon.")
    return records, lines


def names(given: Sequence[str], stem: str) -> list[str]:
    """The names given, or as many default ones as a single number asks for."""
    if len(given) == 1 and given[0].isdecimal() and len(given[0]) < 4:
        return [stem.format(k + 1) for k in range(int(given[0]))]
    return list(given)


def _split(
    sheet: Sheet, columns: list[str], groups: Sequence[str], covariates: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """The names of the groups and of the covariates, which together account for every column."""
    total = len(columns)
    named_groups, named_covariates = names(groups, "group{}"), names(covariates or (), "cov{}")
    whole = [all(map(WHOLE.fullmatch, sheet.columns[header].values)) for header in columns]
    most = max([*whole, False].index(False), 1)
    # A record stands for some animal, so its first value other than zero is a frequency.
    present = np.column_stack([values.numbers(sheet, header) != 0 for header in columns[:most]])
    least = int(present.argmax(axis=1).max()) + 1
    if groups:
        count = len(named_groups)
        if covariates is None and count < least:
            row = (present.argmax(axis=1) >= count).argmax()
            raise sheet.error(
                f"no animal is in the groups {listing(named_groups)}. Name every group in `groups`, or name "
                "the other columns in `covariates`.",
                row,
            )
    elif covariates is not None:
        count = total - len(named_covariates)
        if count > most:
            raise sheet.error(
                f"at least {total - most} of the {total} columns of numbers cannot be frequencies, but "
                f"`covariates` names {len(named_covariates)}. Name them all."
            )
    elif least < most:
        raise sheet.error(
            f"the {total} columns of numbers could be groups or covariates (from {least} to {most} groups). "
            "Name them with `groups` and `covariates`, as in groups=Male,Female or covariates=weight."
        )
    else:
        count = least
    if not 1 <= count <= total or (covariates is not None and count + len(named_covariates) != total):
        raise sheet.error(
            f"there are {total} columns after each history, which does not fit {max(count, 1)} `groups` and "
            f"{len(named_covariates)} `covariates`."
        )
    if covariates is None and total > (count if groups else 1):
        sheet.notes.append(
            f"The {total} columns of numbers are read as groups ({count}) and covariates ({total - count}). "
            "Set `groups` and `covariates` to name or change them."
        )
    named_groups = named_groups or [f"group{k + 1}" for k in range(count)]
    named_covariates = named_covariates or [f"cov{k + 1}" for k in range(total - count)]
    for setting, used in (("groups", named_groups), ("covariates", [*named_covariates, *RESERVED])):
        for name, times in Counter(map(key, used)).items():
            if times > 1:
                raise sheet.error(f"in `{setting}`, the name '{name}' is already taken.")
    return named_groups, named_covariates


def _from_recoveries(records: list[str], lines: list[int], name: str) -> tuple[list[str], list[int]]:
    """Recovery matrices, one a group, as records of live-dead pairs.

    Each has a row of recoveries for each cohort, from its year of release on, then a row of releases.
    """
    heads = [k for k, record in enumerate(records) if record.casefold().startswith("recovery")]
    numbers = [re.search(r"group\s*=\s*(\d{1,3})\b", records[k], re.IGNORECASE) for k in heads]
    order = [int(match[1]) if match else 1 for match in numbers]
    if sorted(order) != list(range(1, len(heads) + 1)):
        raise InputError(f"{name}: the recovery matrices must be headed group=1 to group={len(heads)}.")
    result, rows, years = [], [], 0
    for group, head, end in zip(order, heads, [*heads[1:], len(records)], strict=True):
        table = []
        for k in range(head + 1, end):
            for token in records[k].split():
                if not (token.isdecimal() and len(token) < 10):
                    raise InputError(f"{name}, row {lines[k]}: {shown(token)} is not a count.")
            table.append([int(token) for token in records[k].split()])
        if len(table) < 2 or len(table[-1]) != len(table) - 1:
            raise InputError(
                f"{name}, row {lines[end - 1]}: a recovery matrix must end with each cohort's releases."
            )
        years = years or len(table[0])
        if years > MAX_OCCASIONS // 4:
            raise InputError(f"{name}: {years:,} years of recovery, but the limit is {MAX_OCCASIONS // 4}.")
        for cohort, (found, released) in enumerate(zip(table[:-1], table[-1], strict=True)):
            line = lines[head + 1 + cohort]
            if len(found) == years and not any(found[:cohort]):
                found = found[cohort:]
            if len(found) != years - cohort or not found:
                raise InputError(f"{name}, row {line}: {len(found)} years of recovery, not {years - cohort}.")
            if sum(found) > released:
                raise InputError(f"{name}, row {line}: {sum(found)} recovered, but only {released} released.")
            for year, count in enumerate([*found, released - sum(found)], cohort):
                pairs = ["0"] * (2 * years + 2)
                pairs[2 * cohort] = pairs[2 * year + 1] = "1"
                counts = [str(count * (k + 1 == group)) for k in range(len(heads))]
                result.append(" ".join(["".join(pairs[:-2]), *counts]))
                rows.append(line)
    return result, rows
