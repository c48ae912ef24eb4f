"""Yearly observations of the population: counts, productivity and ratios of stages."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd

from popdyn.data.occasions import Label, as_label, as_occasions
from popdyn.errors import InputError, listing, unknown

Family = Literal["poisson", "negative_binomial", "normal", "lognormal"]


def by_occasion(values: Any, place: str) -> pd.DataFrame:
    """Non-negative numbers as an (occasion, replicate) table; blanks stay blank.

    A Series may repeat an occasion, and a DataFrame may have several columns: both give replicates.
    """
    if isinstance(values, Mapping):
        values = pd.Series(values, dtype=object).explode()
    if not isinstance(values, pd.Series | pd.DataFrame) or (
        isinstance(values.index, pd.RangeIndex) and (values.index.start == 0)
    ):
        raise InputError(
            f"{place}: give the values by occasion, as {{2008: 88, 2009: 83}} or a pandas Series "
            "indexed by year."
        )
    table = pd.DataFrame(values)
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    bad = table.notna() & ~((numbers >= 0) & np.isfinite(numbers))
    for row, column in np.argwhere(bad.to_numpy())[:1]:
        raise InputError(
            f"{place}, occasion {table.index[row]}: '{table.iat[row, column]}' is not a number "
            "of zero or more."
        )
    replicates: dict[Label, list[float]] = {}
    for label, row_values in zip(table.index, numbers.to_numpy(), strict=True):
        replicates.setdefault(as_label(label), []).extend(row_values)
    numeric = not any(isinstance(label, str) for label in replicates)
    order = sorted(replicates) if numeric else list(replicates)
    rows = [dict(enumerate(replicates[label])) for label in order]
    return pd.DataFrame(rows, index=list(as_occasions(order, place)))


def _names(stages: str | Sequence[str]) -> tuple[str, ...]:
    return (stages,) if isinstance(stages, str) else tuple(stages)


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """What all yearly observations share.

    Attributes:
        values: by occasion: a dict, a pandas Series, or a DataFrame with a column for each replicate.
        family: the distribution of an observation around its expectation (its median, if lognormal).
        dispersion: the sd (of the logarithm, if lognormal) or the negative binomial's size: a number,
            or the name of a rate. By default it is estimated, as `<name>_sd` or `<name>_size`.
        c_hat: overdispersion; the log likelihood is divided by it.
        name: what outputs call these data.
    """

    values: Any
    _: KW_ONLY
    family: Family = "poisson"
    dispersion: float | str | None = None
    c_hat: float = 1.0
    name: str = "counts"
    source: str = ""

    def __post_init__(self) -> None:
        vars(self).update(source=self.source or getattr(self.values, "attrs", {}).get("source", ""))
        if self.family not in get_args(Family):
            raise unknown("family", self.family, get_args(Family), self.place())
        values = by_occasion(self.values, self.place())
        vars(self).update(values=values)
        if not values.notna().to_numpy().any():
            raise InputError(f"{self.place()}: every value is blank.")
        if self.family == "lognormal":
            self._refuse(values == 0, "cannot be lognormal; choose another family")
        elif self.family != "normal":
            self._refuse(values % 1 > 0, f"is not a whole number, which family '{self.family}' needs")
        if self.family == "poisson" and self.dispersion is not None:
            raise InputError(f"{self.place()}: a Poisson count has no dispersion; choose another family.")
        for what, number in (("dispersion", self.dispersion), ("c_hat", self.c_hat)):
            if isinstance(number, int | float) and not 0 < number < np.inf:
                raise InputError(f"{self.place()}: {what} must be positive, not {number}.")

    @property
    def occasions(self) -> tuple[Label, ...]:
        return tuple(as_label(label) for label in self.values.index)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        return replace(self, **changes)

    def place(self, occasion: object = None) -> str:
        """Where in the user's data an occasion (by label) is."""
        where = f"{self.source}, '{self.name}'" if self.source else f"'{self.name}'"
        return where if occasion is None else f"{where}, occasion {occasion}"

    def _refuse(self, faulty: pd.DataFrame, cause: str) -> None:
        for row, column in np.argwhere(faulty.to_numpy())[:1]:
            raise InputError(f"{self.place(self.occasions[row])}: {self.values.iat[row, column]:g} {cause}.")

    def _describe(self, subject: str) -> str:
        span = f"{self.occasions[0]} to {self.occasions[-1]}"
        return f"{self.name}: {self.values.count().sum()} values, {span}; {self.family}, of {subject}"


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Series):
    """Counts of the animals in `stages` (by default all), times `detection`: a number or rates."""

    stages: str | Sequence[str] = ()
    detection: float | str = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(stages=_names(self.stages))

    def __repr__(self) -> str:
        return self._describe(listing(self.stages) or "all stages")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Productivity(Series):
    """The young produced: `rate` times the `broods` watched or, without broods, the animals in `stages`."""

    rate: str
    broods: Any = None
    stages: str | Sequence[str] = ()
    name: str = "young"

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(stages=_names(self.stages))
        if (self.broods is None) == (not self.stages):
            raise InputError(f"{self.place()}: give either the broods watched or the stages that breed.")
        if self.broods is None:
            return
        broods = by_occasion(self.broods, f"{self.place()}, broods").reindex(self.values.index)
        if broods.shape != self.values.shape:
            raise InputError(f"{self.place()}: each number of young needs its own number of broods.")
        self._refuse(self.values.notna() & broods.isna(), "young have no number of broods")
        self._refuse((self.values > 0) & (broods == 0), "young cannot come from no broods")
        vars(self).update(broods=broods)

    def __repr__(self) -> str:
        return self._describe(f"{self.rate} x {listing(self.stages) or 'broods'}")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ratio(Series):
    """The share of `stages` among themselves and `others`, when they are `detection` times as detectable."""

    stages: str | Sequence[str]
    others: str | Sequence[str]
    detection: float | str = 1.0
    family: Family = "lognormal"
    name: str = "ratio"

    def __post_init__(self) -> None:
        if self.family in ("poisson", "negative_binomial"):
            raise InputError(f"{self.place()}: a share is normal or lognormal, not '{self.family}'.")
        super().__post_init__()
        vars(self).update(stages=_names(self.stages), others=_names(self.others))
        self._refuse(self.values > 1, "is not a share between 0 and 1")

    def __repr__(self) -> str:
        return self._describe(f"the share of {listing(self.stages)}")
