"""The likelihood of capture histories and m-arrays, conditional on first capture."""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from popdyn.data.histories import NO_SURVEY, Histories
from popdyn.data.marray import MArray
from popdyn.errors import InputError, listing
from popdyn.likelihoods.marked import Marked
from popdyn.likelihoods.planner import ImpossibleError, make_plan
from popdyn.likelihoods.term import Setting, State, Term
from popdyn.likelihoods.weights import gather
from popdyn.rates.cells import distinct_rows


class HistoriesTerm(Term):
    """An observation is one row of the histories."""

    def __init__(self, data: Histories | MArray, setting: Setting) -> None:
        super().__init__(data, setting)
        self.histories = data.histories() if isinstance(data, MArray) else data
        self.marked = Marked(self.histories, setting)
        self.requests, self.frequency = self.marked.requests, self.histories.frequency

    def prepare(self, generic: State) -> None:
        marked = self.marked
        marked.generic = marked.weights(generic).numpy()
        try:
            self.plan = make_plan(marked, marked.records)
        except ImpossibleError as error:
            time = marked.records.last[error.row] if error.time is None else error.time
            code = marked.records.codes[error.row, time]
            what = f"event '{marked.chain.events[code - 1]}'" if code else "not being seen ('0')"
            cause = (
                f"never being seen again after {what}"
                if error.time is None
                else f"{what}, after what came before,"
            )
            raise InputError(
                f"{marked.animals.place(error.row, time)}: {cause} is impossible with this life cycle "
                "and its fixed rates." + self._dead_ends()
            ) from None

    def _dead_ends(self) -> str:
        """A mistyped stage is one that is never seen or left."""
        cycle = self.marked.cycle
        leaving, seen = cycle.rows("transitions"), cycle.rows("detection")
        ends = [s for s in cycle.stages if not (leaving[s] or seen[s] or s in cycle.outside)]
        return f" Check the stage {listing(ends)}, which is never seen or left." * bool(ends)

    def log_likelihood(self, state: State) -> Tensor:
        return self.plan.log_likelihood(self.marked.weights(state)) / self.histories.c_hat

    def pointwise(self, state: State) -> Tensor:
        return self.plan.pointwise(self.marked.weights(state)) / self.histories.c_hat

    @property
    def releases(self) -> int:
        """How often an animal was released before the last occasion: MARK's effective sample size."""
        records = self.marked.records
        return int(self.released(records.codes, records.lost)[:, :-1].sum(axis=1) @ records.frequency)

    def released(self, codes: NDArray[np.int16], lost: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """(row, time): the encounters after which an animal was at large, neither found dead nor kept."""
        marked = self.marked
        living = [marked.chain.states.index(s) for s in marked.cycle.stages if s not in marked.cycle.outside]
        possible = marked.chain.emission_column[1:] >= 0
        only_dead = possible.any(axis=1) & ~possible[:, living].any(axis=1)
        released = np.append(False, ~only_dead)[codes]
        released[lost, -1 - (codes[lost, ::-1] > 0).argmax(axis=1)] = False
        return released

    @cached_property
    def _released(self) -> NDArray[np.bool_]:
        """The rows that were released at least once."""
        records = self.marked.records
        return ~(records.lost & (records.last == records.first))

    @cached_property
    def _loss(self) -> NDArray[np.float64]:
        """(time, event): the share of recaptures that were not released again, which is taken as given."""
        records, recaptures = self.marked.records, self.detections().sum(axis=0)
        lost, rows = np.zeros_like(recaptures), records.lost & self._released
        np.add.at(
            lost, (records.last[rows], records.codes[rows, records.last[rows]] - 1), records.frequency[rows]
        )
        if isinstance(self.data, MArray):
            return np.ones_like(lost)
        return np.where(
            recaptures > 0, lost / recaptures.clip(1), lost.sum(axis=0) / recaptures.sum(axis=0).clip(1)
        )

    def detections(self) -> NDArray[np.float64]:
        """(cohort, time, event): the observed recaptures."""
        marked, records = self.marked, self.marked.records
        row, time = np.nonzero((records.codes > 0) & (np.arange(marked.occasions) > records.first[:, None]))
        return self._tally(marked.cohort[row], time, records.codes[row, time], records.frequency[row])

    def _tally(
        self, cohort: NDArray, time: NDArray, code: NDArray, count: NDArray | int
    ) -> NDArray[np.float64]:
        counts = np.zeros((len(self.marked.cohort_row), self.marked.occasions, len(self.marked.chain.events)))
        np.add.at(counts, (cohort, time, code - 1), count)
        return counts

    def expected_detections(self, state: State) -> Tensor:
        """(..., cohort, time, event): the expected recaptures, given the first releases."""
        marked, records = self.marked, self.marked.records
        weights, group = marked.weights(state), records.group[marked.cohort_row, None]
        size = np.bincount(marked.cohort, records.frequency * self._released)
        start = gather(weights, torch.from_numpy(marked.cohort_starts()))
        start = start / start.sum(-1, keepdim=True) * torch.from_numpy(size[:, None])
        code, states = np.ogrid[1 : 1 + len(marked.chain.events), : marked.states]
        source, target, edge = (
            torch.from_numpy(marked.source),
            torch.from_numpy(marked.target),
            np.arange(len(marked.source)),
        )
        present, expected = torch.zeros_like(start), []
        for time in range(marked.occasions):
            if time:
                flows = present[..., source] * gather(
                    weights, torch.from_numpy(marked.move(time - 1, group, edge))
                )
                present = torch.zeros_like(present).index_add(-1, target, flows)
            seen = present[..., None, :] * gather(
                weights, torch.from_numpy(marked.emit(time, group[..., None], code, states))
            )
            expected.append(seen.sum(-1))
            present = present - (seen * torch.from_numpy(self._loss[time, :, None])).sum(-2)
            present = present + start * torch.from_numpy(records.first[marked.cohort_row, None] == time)
        return torch.stack(expected, -2)

    def replicate(
        self, state: State, rng: np.random.Generator
    ) -> tuple[NDArray[np.intp], NDArray[np.int16], NDArray[np.bool_]]:
        """Each animal's row in the data, its new codes by the life cycle's events, and whether it is lost."""
        marked, records = self.marked, self.marked.records
        weights, row = (
            marked.weights(state).numpy(),
            np.repeat(np.arange(len(records.first)), records.frequency),
        )
        group, first, lost = records.group[row], records.first[row], ~self._released[row]
        codes = np.zeros((len(row), marked.occasions), np.int16)
        codes[np.arange(len(row)), first] = records.codes[row, first]
        hidden = _choose(weights[marked.cohort_starts()][marked.cohort[row]], rng)
        edge_to = np.full((marked.states, marked.states), -1)
        edge_to[marked.source, marked.target] = np.arange(len(marked.source))
        events = np.arange(1 + len(marked.chain.events))
        for time in range(1, marked.occasions):
            on = np.flatnonzero(
                (first < time) & ~lost & (hidden != marked.states - 1)
            )  # the last state is "gone"
            edges = edge_to[hidden[on]]
            hidden[on] = _choose(
                weights[marked.move(time - 1, group[on, None], edges.clip(0))] * (edges >= 0), rng
            )
            codes[on, time] = code = _choose(
                weights[marked.emit(time, group[on, None], events, hidden[on, None])], rng
            )
            lost[on] = (code > 0) & (rng.random(len(on)) < self._loss[time, code - 1])
        return row, codes, lost

    def simulate(self, state: State, rng: np.random.Generator) -> Histories | MArray:
        groups = self.marked.animals
        row, codes, lost = self.replicate(state, rng)
        codes[~groups.surveyed[groups.of_row[row]] & (codes == 0)] = NO_SURVEY
        example, kind = distinct_rows([row, lost, *codes.T], len(row))
        histories = self.histories.select(row[example]).replace(
            codes=codes[example][:, groups.columns],
            events=self.marked.chain.events,
            frequency=np.bincount(kind),
            lost=lost[example],
            rows=None,
            source="",
            notes=(),
        )
        if isinstance(self.data, MArray):
            return self.data.replace(counts=histories.m_array().to_numpy()[:, 1:], source="")
        return histories


class PoissonFormTerm(HistoriesTerm):
    """The numbers seen, by cohort, occasion and event, as Poisson counts with dispersion c-hat."""

    def prepare(self, generic: State) -> None:
        super().prepare(generic)
        self._cells = (self.expected_detections(generic).flatten() > 0).nonzero()[:, 0]
        self._counts = torch.from_numpy(self.detections()).flatten()[self._cells]
        self.frequency = np.ones(len(self._cells), np.int64)

    def pointwise(self, state: State) -> Tensor:
        mean = self.expected_detections(state).flatten(-3)[..., self._cells]
        return (torch.xlogy(self._counts, mean) - mean - (self._counts + 1).lgamma()) / self.histories.c_hat

    def log_likelihood(self, state: State) -> Tensor:
        return self.pointwise(state).sum(-1)


def _choose(chances: NDArray[np.float64], rng: np.random.Generator) -> NDArray[np.intp]:
    """One column for each row of probabilities."""
    cumulative = chances.clip(0).cumsum(axis=1)
    return (cumulative < (1 - rng.random((len(chances), 1))) * cumulative[:, -1:]).sum(axis=1)
