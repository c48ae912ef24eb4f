"""Capture histories laid against a life cycle: its transition and emission tensors for these animals."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from popdyn.data.histories import Histories
from popdyn.errors import InputError, listing, unknown
from popdyn.lifecycle.chain import Chain
from popdyn.lifecycle.cycle import Edge
from popdyn.lifecycle.rows import is_full
from popdyn.likelihoods.groups import Groups
from popdyn.likelihoods.plan import ONE, ZERO
from popdyn.likelihoods.planner import Records
from popdyn.likelihoods.tables import Index, Tables, numbered
from popdyn.likelihoods.term import Setting, State
from popdyn.likelihoods.weights import gather

STAGE = "stage"


class Tensors(NamedTuple):
    """Dense probabilities. Time 0 of `emission` is unused: a history is conditional on its first capture."""

    start: Tensor  # (..., cohort, state)
    transition: Tensor  # (..., group, time, from, to)
    emission: Tensor  # (..., group, time, event, state); event 0 is not being seen


class Marked(Tables):
    """
    Attributes:
        records: the histories, with the life cycle's numbers for the events.
        cohort: each row's cohort: the animals of one group that were first caught alike, at one time.
        cohort_row: a row of each cohort.
    """

    def __init__(self, histories: Histories, setting: Setting) -> None:
        self.histories, self.cycle = histories, setting.cycle
        self.chain = chain = Chain.of(setting.cycle)
        event = self._events()
        kind, starts = self._kinds(event[histories.codes[np.arange(len(histories.first)), histories.first]])
        marking = [edge.weight for edges in starts for edge in edges]
        self.animals = groups = Groups(histories, setting, [*chain.transitions, *chain.emissions, *marking])
        super().__init__(chain.source, chain.target, len(chain.states), groups.count, len(groups.times))
        self.records = Records(
            event[groups.codes],
            groups.of_row,
            kind,
            groups.first,
            groups.last,
            histories.lost,
            histories.frequency,
        )
        self.cohort_row, self.cohort = numbered(groups.of_row, groups.first, kind)

        varied = list(dict.fromkeys(weight for weight in marking if weight != 1.0))
        self._start_column = np.full((len(starts), self.states), -2)
        for position, edges in enumerate(starts):
            for edge in edges:
                column = -1 if edge.weight == 1.0 else varied.index(edge.weight)
                self._start_column[position, chain.states.index(edge.target)] = column
        self._parts = [
            groups.moves(chain.transitions),
            groups.detections(chain.emissions),
            groups.markings(varied),
        ]
        self._offsets = 2 + np.cumsum([0] + [part.used.size * len(part.expressions) for part in self._parts])
        self.requests = [request for part in self._parts for request in part.requests]
        # The last occasion of live-dead pairs has recoveries, but no survey of the living.
        self._closed = ~np.isin(chain.states, self.cycle.outside) & histories.live_dead
        self.sought = np.pad(self._parts[1].used, ((0, 0), (1, 0)))

    def _events(self) -> Index:
        """The life cycle's number for each of the data's codes. Letter case alone makes no difference."""
        histories, known = self.histories, self.chain.events
        folded = [event.casefold() for event in known]
        numbers = [0]
        for code, event in enumerate(histories.events, 1):
            if event in known or folded.count(event.casefold()) == 1:
                numbers.append(1 + (known.index(event) if event in known else folded.index(event.casefold())))
                continue
            for row, occasion in np.argwhere(histories.codes == code)[:1]:
                if not known:
                    raise InputError(
                        f"{histories.place()}: the life cycle needs a `detection` for event '{event}'."
                    )
                raise unknown("event", event, known, histories.place(row, occasion))
            numbers.append(0)
        return np.array([*numbers, 0], np.int16)

    def _kinds(self, event: Index) -> tuple[Index, list[list[Edge]]]:
        """Each row's kind of first capture, and each kind's stages."""
        histories, stages = self.histories, self.cycle.stages
        stage = np.zeros(len(event), np.intp)
        if STAGE in histories.covariates and len(set(stages) - set(self.cycle.outside)) > 1:
            given = histories.covariates[STAGE].astype(object)
            number = {name.casefold(): i for i, name in enumerate(stages, 1)} | {
                name: i for i, name in enumerate(stages, 1)
            }
            texts = given.map(lambda value: str(value).strip().removesuffix(".0"))
            stage = texts.map(number).fillna(texts.str.casefold().map(number)).fillna(0).to_numpy(np.intp)
            for row in np.flatnonzero((stage == 0) & given.notna())[:1]:
                raise unknown("stage", given[row], stages, histories.place(row))
        example, kind = numbered(event, stage)
        starts = []
        for row in example:
            name = self.chain.events[event[row] - 1]
            starts.append(
                [Edge(name, stages[stage[row] - 1], 1.0)] if stage[row] else self.cycle.first_stages(name)
            )
            if not starts[-1]:
                raise InputError(
                    f"{histories.place(row, histories.first[row])}: the life cycle does not tell in which "
                    f"stage an animal starts that is first caught with event '{name}'. Add a column "
                    f"'{STAGE}' to the data, or marking={{'{name} -> STAGE': 1}} to the life cycle. "
                    f"Stages: {listing(stages)}."
                )
            self._check_marking(starts[-1], row)
        return kind, starts

    def _check_marking(self, edges: list[Edge], row: int) -> None:
        """An event's stages sum to one; or, if the first event is itself modelled, those of all events do."""
        if not any(
            is_full([e.weight for e in part]) for part in (edges, self.cycle.declared["marking"]) if part
        ):
            raise InputError(
                f"{self.histories.place(row)}: the life cycle's marking of event '{edges[0].source}' does "
                "not sum to one. Give the rest a stage of their own, such as transients."
            )

    def weights(self, state: State) -> Tensor:
        """(..., weight)"""
        constants = torch.tensor([0.0, 1.0], dtype=torch.float64).expand(*state.batch, 2)
        return torch.cat([constants, *(part(state).flatten(-3) for part in self._parts)], -1)

    def _position(self, part: int, time: Any, group: Index, column: Index) -> Index:
        weights = self._parts[part]
        return self._offsets[part] + (group * len(weights.times) + time) * len(weights.expressions) + column

    def start(self, time: Any, group: Index, kind: Index) -> Index:
        column = self._start_column[kind]
        varied = self._position(2, np.reshape(time, (-1, 1)), group[:, None], column)
        return np.select([column == -2, column == -1], [ZERO, ONE], varied)

    def move(self, time: Any, group: Index, edge: Index) -> Index:
        return self._position(0, time, group, edge)

    def emit(self, time: Any, group: Index, code: Any, state: Index) -> Index:
        column = self.chain.emission_column[code, state]
        sought = np.where(column < 0, ZERO, self._position(1, time - 1, group, column))
        closed = self._closed[state] & (time == self.occasions - 1)
        return np.where(self.sought[group, time] & ~closed, sought, np.where(code == 0, ONE, ZERO))

    def cohort_starts(self) -> Index:
        """(cohort, state) positions."""
        row, records = self.cohort_row, self.records
        return self.start(records.first[row], records.group[row], records.kind[row])

    def tensors(self, state: State) -> Tensors:
        group, time, code, states = np.ogrid[
            : self.groups, : self.occasions, : 1 + len(self.chain.events), : self.states
        ]
        moves = np.full((self.groups, self.occasions - 1, self.states, self.states), ZERO)
        moves[..., self.source, self.target] = self.move(
            time[:, :-1, 0], group[..., 0], np.arange(len(self.source))
        )
        weights = self.weights(state)
        positions = self.cohort_starts(), moves, self.emit(time, group, code, states)
        return Tensors(*(gather(weights, torch.from_numpy(part)) for part in positions))
