"""One run of occasions, and one set of covariates, from all of a model's data."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from popdyn.data.histories import Histories
from popdyn.data.occasions import Label, as_label, as_occasions, season_starts
from popdyn.errors import InputError, listing
from popdyn.rates.covariates import Covariates
from popdyn.rates.formula import TIME, TREND


def join_occasions(parts: Mapping[str, Sequence[Label]], every_step: bool) -> tuple[Label, ...]:
    """All the parts' occasions in order. With `every_step`, whole numbers that none has are filled in."""
    name, longest = max(parts.items(), key=lambda part: len(part[1]))
    if any(isinstance(label, str) for labels in parts.values() for label in labels):
        for other, labels in parts.items():
            if [label for label in longest if label in labels] != list(labels):
                raise InputError(
                    f"The occasions of {other} ({listing(labels)}) are not among those of {name} "
                    f"({listing(longest)})."
                )
        return tuple(longest)
    spans = sorted((float(labels[0]), float(labels[-1]), other) for other, labels in parts.items())
    for position, (start, _, other) in enumerate(spans[1:], 1):
        end = max(span[1] for span in spans[:position])
        if spans[0][0] <= 1 and start - end > 100:
            raise InputError(
                f"The occasions of {spans[0][2]} are numbered up to {end:g}, but those of {other} start at "
                f"{start:g}. Give all data the same labels, such as years (the setting `occasions`)."
            )
    joined = sorted({label for labels in parts.values() for label in labels})
    if every_step and all(isinstance(label, int) for label in joined):
        return as_occasions(range(int(joined[0]), int(joined[-1]) + 1), "The model")
    return as_occasions(joined, "The model")


def gather_covariates(
    occasions: tuple[Label, ...], histories: Sequence[Histories], yearly: pd.DataFrame | None
) -> Covariates:
    table = _yearly(yearly, occasions)
    levels: dict[str, list[str]] = {}
    totals: dict[str, Any] = {}
    for data in histories:
        columns = {str(name): (column, data.frequency) for name, column in data.covariates.items()}
        columns |= {
            name: (pd.Series(v.ravel()), np.repeat(data.frequency, v.shape[1]))
            for name, v in data.varying.items()
        }
        for name, (column, frequency) in columns.items():
            if name in table:
                raise InputError(
                    f"{data.place()}: '{name}' is a covariate both of the animals and of time. Rename one."
                )
            if pd.api.types.is_any_real_numeric_dtype(column):
                known = column.notna().to_numpy()
                totals[name] = totals.get(name, 0) + np.array(
                    [column[known] @ frequency[known], frequency[known].sum()]
                )
            else:
                levels[name] = list(dict.fromkeys([*levels.get(name, []), *_levels(column)]))
    levels |= {
        str(name): _levels(column)
        for name, column in table.items()
        if not pd.api.types.is_any_real_numeric_dtype(column)
    }
    means = {
        name: float(total / max(count, 1)) for name, (total, count) in totals.items() if name not in levels
    }
    return Covariates(occasions, _intervals(occasions, histories), table, levels, means)


def _levels(column: pd.Series) -> list[str]:
    found = column.astype("category").cat.categories
    return [str(level if isinstance(level, str | bool | np.bool_) else as_label(level)) for level in found]


def _yearly(yearly: pd.DataFrame | None, occasions: tuple[Label, ...]) -> pd.DataFrame:
    if yearly is None or not len(yearly.columns):
        return pd.DataFrame(index=list(occasions))
    for name in {TIME, TREND} & set(yearly.columns):
        raise InputError(
            f"Covariates: '{name}' is kept for the occasions themselves. Make it the index, or rename it."
        )
    table = yearly.set_axis([as_label(label) for label in yearly.index])
    if not table.index.isin(occasions).any() or (
        isinstance(yearly.index, pd.RangeIndex) and yearly.index.start == 0
    ):
        raise InputError(
            f"Covariates: index them by occasion ({listing(occasions)}), not by {listing(yearly.index)}. "
            "Or give the histories these labels, with the setting `occasions`."
        )
    for name, values in table.groupby(level=0).nunique().items():
        for label in values.index[values > 1]:
            raise InputError(f"Covariates: '{name}' has more than one value for {label}.")
    return table.groupby(level=0).first().reindex(list(occasions))


def _intervals(occasions: tuple[Label, ...], histories: Sequence[Histories]) -> Any:
    times = (
        (season_starts(occasions) or range(len(occasions))) if isinstance(occasions[0], str) else occasions
    )
    steps = np.diff(np.array(times, float))
    given = np.full(len(steps), np.nan)
    for data in histories:
        if data.intervals is None:
            continue
        start = occasions.index(data.occasions[0])
        span = slice(start, start + len(data.intervals))
        if (
            occasions[start : span.stop + 1] != data.occasions
            or (np.abs(given[span] - data.intervals) > 1e-9).any()
        ):
            raise InputError(
                f"{data.place()}: its intervals do not fit the occasions of the model's other data."
            )
        given[span] = data.intervals
    return np.where(np.isnan(given), steps, given)


def match_case(table: Any, wanted: Collection[str]) -> Any:
    """Histories or yearly covariates, with each column spelt as the formulas spell it."""

    def respelt(names: Collection[Any]) -> dict[Any, str]:
        spelling = {name.casefold(): name for name in wanted if name not in (*names, TIME, TREND)}
        return {
            name: spelling[key]
            for name in names
            if name not in wanted and (key := str(name).casefold()) in spelling
        }

    if isinstance(table, pd.DataFrame):
        return table.rename(columns=respelt(list(table)))
    if isinstance(table, Histories) and (changes := respelt([*table.covariates, *table.varying])):
        varying = {changes.get(name, name): values for name, values in table.varying.items()}
        return table.replace(covariates=table.covariates.rename(columns=changes), varying=varying)
    return table
