"""The contingency tables of the classical tests (Burnham et al. 1987; Pradel 1993), from histories."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def next_encounters(seen: NDArray[np.bool_], released: NDArray[np.bool_], frequency: Any) -> Array:
    """(newly marked or not, release, next encounter): two m-arrays, whose last column is "never".

    `seen` and `released` are (row, occasion).
    """
    width = seen.shape[1]
    row, time = np.nonzero(seen)
    again = np.append(row[1:] == row[:-1], False)
    following, old = np.where(again, np.roll(time, -1), width), np.roll(again, 1)
    animals = np.broadcast_to(frequency, len(seen))[row] * released[row, time]
    cell = (old * width + time) * (width + 1) + following
    return np.bincount(cell, animals, 2 * width * (width + 1)).astype(float).reshape(2, width, width + 1)


def tables(arrays: Array) -> dict[str, dict[int, Array]]:
    """Each test's table of two rows, by occasion.

    In test 3 the rows are the newly marked and the rest. In test 2 they are the animals caught on the
    occasion, and those missed but known to be alive. Transience and trap-happiness fill the first cell.
    """
    width, both = arrays.shape[1], arrays.sum(axis=0)
    earlier = both.cumsum(axis=0) - both
    by_mark = {t: arrays[:, t, t + 1 :] for t in range(1, width - 1)}
    by_capture = {t: np.stack([both[t], earlier[t]])[:, t + 1 : -1] for t in range(1, width - 2)}
    return {
        "3.SR": {t: _first_against_rest(table[:, ::-1]) for t, table in by_mark.items()},
        "3.SM": {t: table[:, :-1] for t, table in by_mark.items()},
        "2.CT": {t: _first_against_rest(table) for t, table in by_capture.items()},
        "2.CL": {t: table[:, 1:] for t, table in by_capture.items()},
    }


def _first_against_rest(table: Array) -> Array:
    return np.stack([table[:, 0], table[:, 1:].sum(axis=1)], 1)


def excess(two_by_two: Iterable[Array]) -> float:
    """Mantel and Haenszel's z for the first cells being too full; nan if the margins leave no freedom."""
    cells = np.reshape(list(two_by_two), (-1, 2, 2))
    rows, columns, total = cells.sum(axis=2), cells.sum(axis=1), cells.sum(axis=(1, 2)).clip(1)
    variance = (rows.prod(axis=1) * columns.prod(axis=1) / total**2 / (total - 1).clip(1)).sum()
    surplus = (cells[:, 0, 0] - rows[:, 0] * columns[:, 0] / total).sum()
    return float(surplus / np.sqrt(variance)) if variance else np.nan
