"""The labels of occasions: years or other numbers where possible, else the user's own text."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise, product
from typing import Any

import numpy as np

from popdyn.errors import InputError

Label = int | float | str

MAX_OCCASIONS = 2_000


def as_label(value: Any) -> Label:
    """2008, 2008.0 and "2008" are one occasion."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return str(value).strip()
    if not np.isfinite(number):
        return str(value).strip()
    return int(number) if number.is_integer() else number


def as_occasions(values: Iterable[Any], place: str) -> tuple[Label, ...]:
    """Labels that are distinct and, if numbers, increasing."""
    labels = tuple(as_label(value) for value in values)
    if len(labels) > MAX_OCCASIONS:
        raise InputError(f"{place}: {len(labels):,} occasions, but the limit is {MAX_OCCASIONS:,}.")
    if any(isinstance(label, str) for label in labels):
        labels = tuple(str(label) for label in labels)
    for label, times in Counter(labels).items():
        if times > 1:
            raise InputError(f"{place}: occasion {label} appears {times} times.")
    for earlier, later in pairwise(labels):
        if not isinstance(later, str) and later < float(earlier):
            raise InputError(f"{place}: occasion {later} comes after {earlier}; put them in order.")
    return labels


def labels_of(name: str, axes: Iterable[Iterable[Any]]) -> list[str]:
    """The label of each cell of an array, such as "phi[Male,1983]"; a single value is plain "p"."""
    return [f"{name}[{','.join(map(str, cell))}]" if cell else name for cell in product(*axes)]
