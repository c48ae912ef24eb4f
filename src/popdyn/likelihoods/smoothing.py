"""Each marked animal's hidden states, given its whole history, by forward and backward sums."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import softmax

from popdyn.lifecycle.chain import Chain
from popdyn.likelihoods.marked import Marked
from popdyn.likelihoods.quadrature import adapted_nodes
from popdyn.likelihoods.sighted import Sighted, floats
from popdyn.likelihoods.tables import Index
from popdyn.likelihoods.term import State

Array = NDArray[np.float64]
ForRows = Callable[[int, Index], Array]


def smooth(
    chain: Chain, start: Array, span: tuple[Index, Index], moves: ForRows, emissions: ForRows
) -> tuple[Array, Array]:
    """(time, row, state) probabilities, zero outside each row's first and last time, and log likelihoods.

    Args:
        start: (row, state): being there at the first time, and what was observed then.
        moves, emissions: for a time and some rows, the (row, edge) probabilities of the step to that time,
            and the (row, state) probabilities of what was observed then.
    """
    first, last = span
    into, out_of = (np.eye(len(chain.states))[ends] for ends in (chain.target, chain.source))
    chances, log_likelihood = np.zeros((last.max() + 1, *start.shape)), np.zeros(len(start))
    steps = {}
    for time in range(len(chances)):
        if len(rows := np.flatnonzero((first < time) & (time <= last))):
            steps[time] = _, move, emit = rows, moves(time, rows), emissions(time, rows)
            chances[time, rows] = (chances[time - 1, rows][:, chain.source] * move) @ into * emit
        chances[time, first == time] = start[first == time]
        totals = chances[time].sum(axis=1).clip(1e-300)
        chances[time] /= totals[:, None]
        log_likelihood += np.log(totals) * ((first <= time) & (time <= last))
    future = np.ones(start.shape)
    for time, (rows, move, emit) in reversed(steps.items()):
        future[rows] = later = _normalised(((future[rows] * emit)[:, chain.target] * move) @ out_of)
        chances[time - 1, rows] = _normalised(chances[time - 1, rows] * later)
    return chances, log_likelihood


def _normalised(values: Array) -> Array:
    return np.asarray(values / values.sum(axis=1, keepdims=True).clip(1e-300))


def marked_states(marked: Marked, state: State, rows: Index) -> Array:
    """(row, time, state) for some capture histories: from first capture to the end, or to a loss."""
    weights, records = marked.weights(state).numpy(), marked.records
    group, codes = records.group[rows, None], records.codes[rows]
    last = np.where(records.lost, records.last, marked.occasions - 1)[rows]
    groups, edges, states = (
        np.arange(marked.groups)[:, None],
        np.arange(len(marked.source)),
        np.arange(marked.states),
    )
    chances, _ = smooth(
        marked.chain,
        weights[marked.cohort_starts()][marked.cohort[rows]],
        (records.first[rows], last),
        lambda time, on: weights[marked.move(time - 1, groups, edges)][group[on, 0]],
        lambda time, on: weights[marked.emit(time, group[on], codes[on, time, None], states)],
    )
    return np.pad(chances, ((0, marked.occasions - len(chances)), (0, 0), (0, 0))).swapaxes(0, 1)


def sighted_states(sighted: Sighted, state: State, rows: Index) -> Array:
    """(row, time, state) for some animals of mark-resight data, from the start of their histories."""
    data, rates, kind = sighted.data, sighted.rates(state), sighted.kind[rows]
    present, group = data.present[rows], data.group[rows]
    missed: Any = rates.missed.numpy()[kind, None]
    log_weights = np.zeros((len(rows), 1))
    if data.heterogeneity == "across":  # a mixture over the animal's own effect, given its counts
        log_rate, sigma = (rates.alpha + rates.identified.log())[kind], rates.sigma[kind]
        counted = floats(sighted._counted[sighted._history[rows]])
        z, given = adapted_nodes(floats(data.codes[rows].clip(0)), counted, log_rate, sigma, data.nodes)
        missed = torch.exp(-(log_rate[:, None] + sigma[:, None] * z[..., None]).exp()).numpy()
        log_weights = given.numpy()
    unseen = (data.surveyed[group] & ~present)[:, None]
    there = np.where(unseen, missed * ~sighted.complete[group, None], 1.0)
    available = np.arange(sighted.states) == sighted.available
    emissions = np.where(available, there[..., None], ~present[:, None, :, None])
    animal = np.repeat(np.arange(len(rows)), log_weights.shape[1])
    emissions, begin = emissions.reshape(len(animal), sighted.times, -1), sighted.begin[rows][animal]
    opening = emissions[np.arange(len(animal)), begin.clip(max=sighted.times - 1)]
    chances, log_likelihoods = smooth(
        sighted.chain,
        sighted.starts(rates, rows).numpy()[animal] * opening,
        (begin, np.full(len(animal), sighted.times - 1)),
        lambda time, on: rates.moves.numpy()[kind[animal[on]], time - 1],
        lambda time, on: emissions[on, time],
    )
    shares = softmax(log_weights + log_likelihoods.reshape(log_weights.shape), axis=1)
    return np.asarray(np.einsum("trns,rn->rts", chances.reshape(sighted.times, *shares.shape, -1), shares))
