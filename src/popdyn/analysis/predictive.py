"""The predictive checks that suit each likelihood, made with its own simulator and expected values."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from popdyn.analysis import discrepancies as measure
from popdyn.analysis.batches import in_batches
from popdyn.analysis.contingency import excess, next_encounters, tables
from popdyn.analysis.discrepancies import Array
from popdyn.data.counts import Counts, Productivity
from popdyn.errors import InputError, unknown
from popdyn.lifecycle.chain import Chain
from popdyn.likelihoods.courses import expected_course, simulated_course
from popdyn.likelihoods.histories import HistoriesTerm
from popdyn.likelihoods.process import Process
from popdyn.likelihoods.resightings import ResightingsTerm
from popdyn.likelihoods.series import SeriesTerm
from popdyn.likelihoods.term import State, Term

MOST_CLASSES = 6
SHORTEST_SERIES = 8  # for statistics of a series' shape


class Check(NamedTuple):
    """A statistic of the real data, and of each draw's replicate. `part` says of what in the data."""

    part: str
    statistic: str
    observed: Any
    replicated: Array


class Context(NamedTuple):
    state: State
    rng: np.random.Generator
    process: Process | None
    classes: Mapping[str, Sequence[str]] | None


@singledispatch
def checks(term: Term, context: Context) -> Iterator[Check]:
    return iter(())


@checks.register
def _histories(term: HistoriesTerm, context: Context) -> Iterator[Check]:
    marked, records, state = term.marked, term.marked.records, context.state
    given = term.histories.classes if context.classes is None else context.classes
    classes = event_classes(marked.chain, given, term.histories.place())
    events = np.array([np.isin(marked.chain.events, members) for members in classes.values()], float).T
    size = marked.occasions, marked.occasions, len(marked.chain.events) + 1

    def summarise(codes: NDArray[Any], lost: NDArray[np.bool_], animals: Any) -> tuple[Array, list[float]]:
        """(first capture, time, class) recaptures, and the statistics of tests 3.SR and 2.CT."""
        seen = codes > 0
        first, (row, time) = seen.argmax(axis=1), np.nonzero(seen)
        again = np.broadcast_to(animals, len(codes))[row] * (time > first[row])
        counts = np.bincount(
            np.ravel_multi_index((first[row], time, codes[row, time]), size), again, np.prod(size)
        )
        found = tables(next_encounters(seen, term.released(codes, lost), animals))
        return counts.reshape(size)[..., 1:] @ events, [excess(found[t].values()) for t in ("3.SR", "2.CT")]

    def expect(draws: State) -> torch.Tensor:
        cells = term.expected_detections(draws) @ torch.from_numpy(events)
        first = torch.from_numpy(records.first[marked.cohort_row])
        return cells.new_zeros(len(cells), marked.occasions, *cells.shape[2:]).index_add(1, first, cells)

    expected, c_hat = in_batches(expect, state, term), term.histories.c_hat
    observed, scores = summarise(records.codes, records.lost, records.frequency)
    made = [summarise(*term.replicate(state[i], context.rng)[1:], 1) for i in range(len(expected))]
    replicated, new_scores = (np.array(part) for part in zip(*made, strict=True))
    for k, name in enumerate(classes):
        real, new, mean = (x[..., k].sum(-2) for x in (observed, replicated, expected))
        yield _freeman_tukey(name, real, new, mean, c_hat)
    real, new, mean = (x[..., 0].reshape(*x.shape[:-3], -1) for x in (observed, replicated, expected))
    yield _freeman_tukey("by cohort", real, new, mean, c_hat)
    for k, name in enumerate(["transience", "trap_dependence"]):
        if not np.isnan(scores[k]):
            yield Check("", name, scores[k] / np.sqrt(c_hat), np.nan_to_num(new_scores[:, k]))


def event_classes(chain: Chain, given: Mapping[str, Sequence[str]], place: str) -> dict[str, Sequence[str]]:
    """All events, and the classes given; or else the events that come from the same stages, if few."""
    if not isinstance(given, Mapping):
        raise InputError(f"{place}: give the classes by name, as {{'breeders': ['2', '3']}}.")
    classes: dict[str, Sequence[str]] = {"all": chain.events}
    for name, members in given.items():
        events = [str(event) for event in np.atleast_1d(np.array(members, object))]
        if name in ("all", "by cohort") or not events:
            raise InputError(f"{place}: a class needs events, and a name other than 'all' and 'by cohort'.")
        for event in set(events) - set(chain.events):
            raise unknown("event", event, chain.events, f"{place}, class '{name}'")
        classes[name] = events
    alike = defaultdict(list)
    for event, columns in zip(chain.events, chain.emission_column[1:], strict=True):
        alike[tuple(columns >= 0)].append(event)
    if not given and 1 < len(alike) <= MOST_CLASSES:
        classes |= {f"event {'/'.join(events)}": events for events in alike.values()}
    return classes


@checks.register
def _resightings(term: ResightingsTerm, context: Context) -> Iterator[Check]:
    state, c_hat = context.state, term.data.c_hat
    expected = in_batches(lambda draws: term.expected_detections(draws).sum((-3, -1)), state, term)
    observed = term.sightings()
    made = (term.replicate_sightings(state[i], context.rng) for i in range(len(expected)))
    seen, spread = zip(*(((counts > 0).sum(axis=0), _spread(counts)) for counts in made), strict=True)
    yield _freeman_tukey("marks seen", (observed > 0).sum(axis=0), np.array(seen), expected, c_hat)
    if c_hat == 1:
        yield Check("sightings of a mark", "variance_to_mean", _spread(observed), np.array(spread))


def _spread(counts: NDArray[Any]) -> float:
    positive = counts[counts > 0]
    return float(measure.variance_to_mean(positive)) if len(positive) > 1 else 0.0


@checks.register
def _series(term: SeriesTerm, context: Context) -> Iterator[Check]:
    if not len(term.values):
        return
    state, rng, process, c_hat = context.state, context.rng, context.process, term.data.c_hat
    observed, expected = term.values.numpy(), term.expected(state).numpy()
    replicated = term.replicate(state, rng).numpy()
    if isinstance(term.data, Counts):
        yield _freeman_tukey("", observed, replicated, expected, c_hat)
        real, new = (measure.mean_absolute_percentage_error(x, expected) for x in (observed, replicated))
        yield Check("", "mape", real / np.sqrt(c_hat), new)
    else:
        real, new = (measure.deviance(x, term.distribution(state)) for x in (observed, replicated))
        yield Check("", "deviance", real / c_hat, new)
    # These two have no scale that c-hat could correct.
    if c_hat == 1 and isinstance(term.data, Productivity) and len(observed) >= SHORTEST_SERIES:
        yield Check("", "variance_to_mean", *map(measure.variance_to_mean, (observed, replicated)))
    elif c_hat == 1 and len(occasions := np.unique(term.row)) >= SHORTEST_SERIES:
        member = term.row[:, None] == occasions
        yearly = (x @ member / member.sum(axis=0) for x in (observed, replicated))
        yield Check("", "turning_points", *map(measure.turning_points, yearly))
    if isinstance(term.data, Counts) and process and process.population.stochastic:
        replicated = term.replicate(simulated_course(process, state, rng, as_fitted=True), rng).numpy()
        expected = term.expected(expected_course(process, state)).numpy()
        yield _freeman_tukey("new population", observed, replicated, expected, c_hat)


def _freeman_tukey(part: str, observed: Array, replicated: Array, expected: Array, c_hat: float) -> Check:
    real, new = (measure.freeman_tukey(values, expected) for values in (observed, replicated))
    return Check(part, "freeman_tukey", real / c_hat, new)
