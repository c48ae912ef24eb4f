"""Many draws through a likelihood, in pieces that fit in memory."""

from collections.abc import Callable
from numbers import Integral

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from popdyn.errors import InputError
from popdyn.likelihoods.histories import HistoriesTerm
from popdyn.likelihoods.resightings import ResightingsTerm
from popdyn.likelihoods.term import State, Term

VALUES_AT_ONCE = 4_000_000


def values_per_draw(term: Term) -> int:
    """Roughly, the largest array that the term makes for one draw."""
    if isinstance(term, HistoriesTerm):
        marked = term.marked
        cells = len(marked.cohort_row) * len(marked.chain.events) * max(marked.occasions, marked.states)
        return max(cells, len(marked.generic), term.plan.products, len(term.plan.member_row))
    if isinstance(term, ResightingsTerm):
        return int(term.data.codes.size * term.data.nodes)
    return len(term.frequency)


def batches(state: State, size: int) -> list[State]:
    """The draws in order, where each needs `size` values."""
    step = max(1, VALUES_AT_ONCE // max(size, 1))
    return [state[start : start + step] for start in range(0, state.batch[0], step)]


def in_batches(function: Callable[[State], Tensor], state: State, term: Term) -> NDArray[np.float64]:
    return np.concatenate([function(part).numpy() for part in batches(state, values_per_draw(term))])


def check_whole(name: str, value: object, least: int) -> None:
    """For options that may be left as None."""
    if value is not None and (not isinstance(value, Integral) or int(value) < least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
