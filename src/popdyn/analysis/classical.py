"""The classical tests of the time-dependent Cormack-Jolly-Seber model. They need no fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from popdyn.analysis.contingency import Array, excess, next_encounters, tables
from popdyn.analysis.tables import Tabular
from popdyn.data.histories import NO_SURVEY, Histories
from popdyn.data.marray import MArray
from popdyn.errors import InputError, listing, unknown

LEAST_EXPECTED = 2
LEVEL = 0.05
EVERYONE, TOTAL = "all", "total"

# What a failure suggests, where z is positive (or there is none) and where it is negative.
_SUGGESTIONS = {
    "3.SR": (
        "newly marked animals are seen again less often than others. That suggests transience, or low "
        "survival of the young: give the first interval after marking its own survival.",
        "newly marked animals are seen again more often than others. Survival may fall with age.",
    ),
    "3.SM": ("newly marked animals return sooner or later than others. Detection may depend on age.",),
    "2.CT": (
        "animals that were just caught are caught again more often. That suggests trap dependence "
        "(trap-happiness), or that some animals are easier to catch than others.",
        "animals that were just caught are caught again less often. That suggests trap dependence "
        "(trap-shyness), or that animals skip seasons.",
    ),
    "2.CL": ("a capture bears on detection for more than one occasion, as temporary emigration does.",),
    TOTAL: ("if no change to the model explains it, the data are overdispersed: give c_hat.",),
}


@dataclass(frozen=True, eq=False, repr=False)
class ClassicalTests(Tabular):
    """
    Attributes:
        components: each test's `chi2`, `df` and `p_value`, by group and occasion.
    """

    table: pd.DataFrame
    components: pd.DataFrame
    notes: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        """By group and test: `chi2`, `df`, `p_value`, `c_hat`, and for 3.SR and 2.CT a signed `z`."""
        return self.table.copy()

    @property
    def c_hat(self) -> float:
        """The sum of all the tests, over its degrees of freedom."""
        return float(self.table["c_hat"].iloc[-1])


def classical_tests(histories: Histories | MArray, by: str | Sequence[str] = ()) -> ClassicalTests:
    """Tests 3.SR, 3.SM, 2.CT and 2.CL of single-state histories, with their sum and c-hat.

    Args:
        by: covariates whose groups are tested apart. The group "all" then has the groups' sums.
    """
    histories = histories.histories() if isinstance(histories, MArray) else histories
    _check_single_state(histories)
    groups = _groups(histories, [by] if isinstance(by, str) else list(by))
    found = {name: _tables(histories.select(rows)) for name, rows in groups.items()}
    parts = [
        (name, test, occasion, *independence(table))
        for name, tests in found.items()
        for test, by_occasion in tests.items()
        for occasion, table in by_occasion.items()
    ]
    components = pd.DataFrame(parts, columns=["group", "test", "occasion", "chi2", "df"])
    if not components["df"].sum():
        raise InputError(f"{histories.place()}: there are too few occasions or recaptures for any test.")
    rows = {}
    for name, members in ({name: [name] for name in groups} | {EVERYONE: list(groups)}).items():
        own = components[components["group"].isin(members)]
        for test in _SUGGESTIONS:
            part = own if test == TOTAL else own[own["test"] == test]
            signed = [t for g in members for t in found[g][test].values()] if test in ("3.SR", "2.CT") else []
            rows[name, test] = part["chi2"].sum(), part["df"].sum(), excess(signed)
    index = pd.MultiIndex.from_tuples(rows, names=["group", "test"])
    table = _with_p_values(pd.DataFrame(rows.values(), index, ["chi2", "df", "z"]))
    table = table.assign(c_hat=table["chi2"] / table["df"])[["chi2", "df", "p_value", "c_hat", "z"]]
    return ClassicalTests(
        table, _with_p_values(components.set_index(["group", "test", "occasion"])), _notes(table)
    )


def independence(table: Array) -> tuple[float, int]:
    """Pearson's chi-square and its df for a table of two rows, without continuity correction.

    Sparse columns are pooled. If two sparse ones are left, the statistic is that with Fisher's p-value.
    """
    table = table[:, table.any(axis=0)]
    if table.shape[1] < 2 or not table.any(axis=1).all():
        return 0.0, 0
    while (expected := stats.contingency.expected_freq(table)).min() < LEAST_EXPECTED:
        if table.shape[1] == 2:
            return float(stats.chi2.isf(stats.fisher_exact(table.astype(np.int64)).pvalue, 1)), 1
        sizes = table.sum(axis=0)
        sparsest = len(sizes) - 1 - sizes[::-1].argmin()
        before, after = np.pad(sizes, 1, constant_values=np.inf)[[sparsest, sparsest + 2]]
        merged = sparsest + (after < before)
        table = np.add.reduceat(table, np.delete(np.arange(len(sizes)), merged), axis=1)
    return float(((table - expected) ** 2 / expected).sum()), table.shape[1] - 1


def _check_single_state(histories: Histories) -> None:
    if not isinstance(histories, Histories):
        raise InputError(f"The classical tests need Histories or an MArray, not {type(histories).__name__}.")
    events = [histories.events[code - 1] for code in np.unique(histories.codes) if code > 0]
    if len(events) > 1 or histories.live_dead:
        raise InputError(
            f"{histories.place()}: the classical tests are for live recaptures in one state, but these data "
            f"have the events {listing(histories.events)}. Fit a model and use its gof()."
        )


def _groups(histories: Histories, by: list[str]) -> dict[str, Any]:
    """Each group's rows."""
    if not by:
        return {EVERYONE: np.arange(len(histories.codes))}
    for name in by:
        if name not in histories.covariates:
            raise unknown("covariate", name, histories.covariates, histories.place())
        for row in np.flatnonzero(histories.covariates[name].isna())[:1]:
            raise InputError(f"{histories.place(row)}: '{name}' is blank, so this animal has no group.")
    groups = {
        ",".join(map(str, levels)): part.index.to_numpy()
        for levels, part in histories.covariates.groupby(by, observed=True)
    }
    return {f"{by[0]}={name}" if name == EVERYONE else name: rows for name, rows in groups.items()}


def _tables(histories: Histories) -> dict[str, dict[Any, Array]]:
    """By test and occasion. An occasion on which no animal of the group was caught is passed over."""
    seen, time = histories.codes > 0, np.arange(len(histories.occasions))
    gone = histories.lost[:, None] & (time >= histories.last[:, None])
    followed, recaptures = (time > histories.first[:, None]) & ~gone, seen & (time > histories.first[:, None])
    for row, occasion in np.argwhere((histories.codes == NO_SURVEY) & followed & recaptures.any(axis=0))[:1]:
        raise InputError(
            f"{histories.place(row, occasion)}: this animal was not sought, but others were. The tests need "
            "the same surveys for all in a group: name a covariate that tells them apart in `by`."
        )
    kept = np.flatnonzero(seen.any(axis=0))
    arrays = next_encounters(seen[:, kept], (seen & ~gone)[:, kept], histories.frequency)
    return {
        test: {histories.occasions[kept[t]]: table for t, table in by_time.items()}
        for test, by_time in tables(arrays).items()
    }


def _with_p_values(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(p_value=stats.chi2.sf(table["chi2"], table["df"]))


def _notes(table: pd.DataFrame) -> tuple[str, ...]:
    failed = table[table["p_value"] < LEVEL].reset_index()
    lines = [
        f"{row['test']} fails for {row['group']} (p = {row['p_value']:.2g}): "
        + _SUGGESTIONS[row["test"]][int(row["z"] < 0)]
        for _, row in failed.iterrows()
    ]
    return (
        *(lines or [f"No test fails at the {LEVEL:.0%} level."]),
        f"c-hat is {table['c_hat'].iloc[-1]:.2f}.",
    )
