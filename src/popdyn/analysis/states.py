"""Where each marked animal was when it was not seen."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from popdyn.analysis.batches import VALUES_AT_ONCE, check_whole
from popdyn.analysis.draws import cell_labels
from popdyn.analysis.posterior import Posterior
from popdyn.data.histories import Histories
from popdyn.data.resightings import Resightings
from popdyn.errors import InputError, listing, unknown
from popdyn.likelihoods.histories import HistoriesTerm
from popdyn.likelihoods.smoothing import marked_states, sighted_states
from popdyn.likelihoods.term import State
from popdyn.rates.cells import distinct_rows
from popdyn.rates.formula import TIME


def hidden_states(fit: Posterior, data: str | None = None, *, draws: int = 100) -> xr.DataArray:
    """The (row, time, state) probabilities of each animal's state, given all of its history.

    The rows are those of the data, in order. Values are blank before marking, and after a loss on capture.

    Args:
        data: the name of the histories or resightings, if the model has several.
        draws: how many to average over. A fit by map or mle has its estimates used.
    """
    check_whole("draws", draws, 1)
    term = _chosen(fit, data)
    if isinstance(term, HistoriesTerm):
        marked, records = term.marked, term.marked.records
        find, chain, times, nodes = partial(marked_states, marked), marked.chain, marked.animals.times, 1
        alike = [marked.cohort, records.lost, *records.codes.T]
    else:
        sighted, nodes = term.sighted, term.data.nodes
        find, chain, times = (
            partial(sighted_states, sighted),
            sighted.chain,
            term.setting.times(term.data.occasions),
        )
        alike = [sighted.kind, term.data.group, *term.data.codes.T]
    example, kind = distinct_rows(alike, len(alike[0]))
    state, total = _state(fit, draws), np.zeros((len(example), len(times), len(chain.states)))
    step = max(1, 4 * VALUES_AT_ONCE // (len(times) * len(chain.source) * nodes))
    for draw in range(state.batch[0]):
        for start in range(0, len(example), step):
            total[start : start + step] += find(state[draw], example[start : start + step])
    with np.errstate(invalid="ignore"):
        chances = (total / total.sum(axis=2, keepdims=True))[kind]
    axes = {
        "row": np.arange(len(kind)),
        TIME: [term.setting.covariates.occasions[time] for time in times],
        "state": list(chain.states),
    }
    return xr.DataArray(chances, axes, tuple(axes), term.name)


def _chosen(fit: Posterior, name: str | None) -> Any:
    terms = {term.name: term for term in fit.joint.terms if isinstance(term.data, Histories | Resightings)}
    if not terms:
        raise InputError("Hidden states need the histories of single animals, and this model has none.")
    if name is None and len(terms) > 1:
        raise InputError(f"Say which data to take the hidden states of: {listing(terms)}.")
    if name is not None and name not in terms:
        raise unknown("data set of marked animals,", name, terms)
    return terms[name or next(iter(terms))]


def _state(fit: Posterior, draws: int) -> State:
    if fit.estimates is None:
        return fit.state(draws)
    best = fit.estimates["estimate"]
    return fit.joint.state(
        {name: best.reindex(cell_labels(name, fit[name])).to_numpy()[None] for name in fit}
    )
