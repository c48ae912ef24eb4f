"""The marked animals of mark-resight data, laid against a life cycle.

The life cycle has one detection. Its stage is where animals can be seen, and its weight is the share of a
mark's sightings that are identified. Its `marking` gives the stage on the first survey after marking; what
is left of that row is gone by then.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from popdyn.data.resightings import KNOWN, Resightings
from popdyn.errors import InputError, PopdynWarning
from popdyn.lifecycle.chain import Chain
from popdyn.lifecycle.expression import Ref
from popdyn.likelihoods.groups import Groups
from popdyn.likelihoods.quadrature import adapted_nodes, poisson_lognormal
from popdyn.likelihoods.term import Setting, State
from popdyn.likelihoods.weights import gather
from popdyn.rates.cells import distinct_rows

TOO_MANY_TO_SEE_ALL = 20


class Rates(NamedTuple):
    """A kind is a set of animals that share every rate."""

    alpha: Tensor  # (..., kind, time)
    sigma: Tensor
    identified: Tensor
    missed: Tensor  # the chance that an available animal is never identified: 1 - p*
    start: Tensor  # (..., kind, time, state)
    moves: Tensor  # (..., kind, interval, edge)


def floats(values: NDArray) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


class Sighted:
    """
    Attributes:
        available: the state in which animals can be seen.
        kind: each animal's.
        begin: where each history starts; the number of surveys if it never does.
        certain: the animals that are known to start in the available state.
        complete: (group, time): the surveys on which it is known just which marks were there.
    """

    def __init__(self, data: Resightings, setting: Setting) -> None:
        self.data, self.chain = data, Chain.of(setting.cycle)
        detections, self.times = setting.cycle.edges("detection"), len(data.occasions)
        if len(detections) != 1:
            raise InputError(
                f"{data.place()}: the life cycle needs one detection, such as {{'adult': 'r'}}: the stage in "
                "which animals are seen, and the share of a mark's sightings that are identified."
            )
        self.available, self.states = self.chain.states.index(detections[0].source), len(self.chain.states)
        self.truncated = data.estimator == "zero-truncated"
        markings = [] if self.truncated else setting.cycle.edges("marking")
        sighting = [Ref("alpha"), Ref("sigma"), detections[0].weight]
        kinds = Groups(
            data.histories(), setting, [*self.chain.transitions, *sighting, *(e.weight for e in markings)]
        )
        if len(kinds.times) != self.times:
            raise InputError(f"{data.place()}: the model's other data have occasions between its surveys.")
        self.kind, self.kinds = kinds.of_row, kinds.count
        self._lay_out_histories()

        sought, new = np.zeros((2, self.kinds, self.times), bool)
        np.logical_or.at(sought, self.kind, data.marked & data.surveyed[data.group])
        new[self.kind[~self.certain], data.first[~self.certain]] = True
        if data.design or data.estimator == "open":  # simulation marks animals before any survey
            new[:, 1:] |= kinds.marked[:, 1:]
        markings, last = markings * bool(new.any()), np.full(len(self.kind), self.times - 1)
        self._entered = [self.chain.states.index(edge.target) for edge in markings]
        self._sighting = kinds.weights(sighting, slice(None), sought, (data.first, last))
        self._start = kinds.weights([e.weight for e in markings], slice(None), new, (data.first, data.first))
        self._moves = kinds.moves(self.chain.transitions * (self.times > 1))
        self.requests = [*self._sighting.requests, *self._start.requests, *self._moves.requests]

    def _lay_out_histories(self) -> None:
        data, time = self.data, np.arange(self.times)
        known, marks = data.by_survey(KNOWN), data.tally(data.marked)
        self.complete = known == data.tally(data.present)
        opening = (marks > 0).argmax(axis=1)
        self.certain = (data.first == opening[data.group]) & (known == marks)[data.group, data.first]
        self.begin, counted = data.first, data.present.copy()
        conditioned = np.zeros_like(counted)
        if self.truncated:
            self.certain = np.ones(len(self.kind), bool)
            self.begin = np.where(data.present.any(axis=1), data.present.argmax(axis=1), self.times)
            # Where the marks are not all listed, a history only starts because the animal was found.
            found = (time == self.begin[:, None]) & ~self.complete[data.group]
            conditioned, counted = found & (data.codes > 0), counted & ~(found & (data.codes <= 0))
        self._example, self._history = distinct_rows([self.kind, data.group, *data.codes.T], len(self.kind))
        row = self._example
        unseen = (time >= self.begin[:, None]) & data.surveyed[data.group] & ~data.present
        self._hidden = (unseen & ~self.complete[data.group])[row]
        self._absent = (unseen & self.complete[data.group])[row]
        self._counts, self._counted = data.codes.clip(0)[row], counted[row]
        self._conditioned = conditioned[row]

    def warn_of_unlisted_marks(self) -> None:
        """Files for the zero-truncated estimator need not list a mark until it is seen."""
        data = self.data
        seen = data.codes[np.arange(len(data.first)), data.first] > 0
        for group, labels in enumerate(data.group_labels):
            new = seen[(data.group == group) & ~self.certain]
            if len(new) >= TOO_MANY_TO_SEE_ALL and new.all():
                warnings.warn(
                    f"{', '.join([data.place(), *labels])}: all {len(new)} new marks were seen on their "
                    "first survey. If those that were missed are not listed, the abundance will be too low: "
                    "list them with 0 sightings, or use the zero-truncated estimator.",
                    PopdynWarning,
                    stacklevel=2,
                )

    def rates(self, state: State) -> Rates:
        alpha, sigma, identified = self._sighting(state).unbind(-1)
        zero = torch.zeros(alpha.shape[-2:], dtype=torch.float64)
        missed = poisson_lognormal(zero, alpha + identified.log(), sigma, self.data.nodes).exp()
        given = dict(zip(self._entered, self._start(state).unbind(-1), strict=True))
        given = given or {self.available: torch.ones_like(alpha)}
        living = [given.get(stage, torch.zeros_like(alpha)) for stage in range(self.states - 1)]
        start = torch.stack([*living, 1 - sum(living, zero)], -1)
        return Rates(alpha, sigma, identified, missed, start, self._moves(state))

    def starts(self, rates: Rates, rows: NDArray[np.intp]) -> Tensor:
        """(..., row, state) at the start of these animals' histories."""
        cell = self.kind[rows] * self.times + self.begin[rows].clip(max=self.times - 1)
        start = rates.start.flatten(-3, -2).index_select(-2, torch.from_numpy(cell))
        certain = floats(self.certain[rows, None])
        return start * (1 - certain) + certain * floats(np.arange(self.states) == self.available)

    def step(self, chances: list[Tensor], moves: Tensor) -> list[Tensor]:
        """Each state's chance one survey on, given (..., edge) probabilities."""
        later: list[list[Tensor]] = [[] for _ in chances]
        for source, target, move in zip(self.chain.source, self.chain.target, moves.unbind(-1), strict=True):
            later[target].append(chances[source] * move)
        return [sum(flows[1:], flows[0]) if flows else chances[0] * 0 for flows in later]

    def _paths(self, rates: Rates, missed: Tensor) -> Tensor:
        """(..., history, node): the sum over hidden states, without the probabilities of the known counts.

        `missed` is (..., history, node, time).
        """
        row = self._example
        start = self.starts(rates, row)[..., None, :].unbind(-1)
        moves = rates.moves.index_select(-3, torch.from_numpy(self.kind[row]))
        there = missed * floats(self._hidden[:, None]) + floats(~(self._hidden | self._absent)[:, None])
        chances = [torch.zeros_like(part) for part in start]
        for time in range(self.times):
            if time:
                chances = self.step(chances, moves[..., time - 1, None, :])
            if (new := self.begin[row, None] == time).any():
                chances = [chance + part * floats(new) for chance, part in zip(chances, start, strict=True)]
            elsewhere = floats(~self.data.present[row, time, None])
            chances = [
                chance * (there[..., time] if state == self.available else elsewhere)
                for state, chance in enumerate(chances)
            ]
        return sum(chances, floats(self.begin[row, None] == self.times))

    def impossible(self, generic: Rates) -> NDArray[np.intp]:
        """The animals whose histories no values of the free rates allow."""
        allowed = generic._replace(start=(generic.start > 1e-12) * 1.0, moves=(generic.moves > 1e-12) * 1.0)
        paths = self._paths(allowed, torch.ones(1, 1, self.times, dtype=torch.float64))
        return np.flatnonzero((paths[:, 0] == 0).numpy()[self._history])

    def log_likelihoods(self, rates: Rates) -> Tensor:
        """(..., animal)"""
        kind = torch.from_numpy(self.kind[self._example])
        log_rate, missed = rates.alpha + rates.identified.log(), rates.missed.index_select(-2, kind)
        if self.data.heterogeneity == "within":
            paths = self._paths(rates, missed[..., None, :])[..., 0]
            values = self._separate_counts(log_rate, rates.sigma) + paths.log()
        else:
            log_rate, sigma = log_rate.index_select(-2, kind), rates.sigma.index_select(-2, kind)
            counts, counted = floats(self._counts), floats(self._counted)
            z, log_weights = adapted_nodes(counts, counted, log_rate, sigma, self.data.nodes)
            expected = log_rate.exp()[..., None, :] * (sigma[..., None, :] * z[..., None]).exp()
            # The outermost nodes' paths may underflow, and log(0) would spoil the gradient.
            values = (log_weights + (self._paths(rates, (-expected).exp()) + 1e-300).log()).logsumexp(-1)
        if self.truncated:
            values = values - (1 - missed * floats(self._conditioned)).log().sum(-1)
        return gather(values, torch.from_numpy(self._history))

    def _separate_counts(self, log_rate: Tensor, sigma: Tensor) -> Tensor:
        """(..., history): the log probability of the known counts. Each distinct one is integrated once."""
        history, time = np.nonzero(self._counted)
        cell, counts = self.kind[self._example][history] * self.times + time, self._counts[history, time]
        example, which = distinct_rows([cell, counts], len(cell))
        at = (gather(values.flatten(-2), torch.from_numpy(cell[example])) for values in (log_rate, sigma))
        each = poisson_lognormal(floats(counts[example]), next(at), next(at), self.data.nodes)
        total = each.new_zeros(*each.shape[:-1], len(self._example))
        return total.index_add(-1, torch.from_numpy(history), gather(each, torch.from_numpy(which)))

    def expected_states(self, rates: Rates, rows: NDArray[np.intp]) -> Tensor:
        """(..., row, time, state): where these animals are expected to be, given only how they started."""
        start = self.starts(rates, rows).unbind(-1)
        moves = rates.moves.index_select(-3, torch.from_numpy(self.kind[rows]))
        chances, course = [torch.zeros_like(part) for part in start], []
        for time in range(self.times):
            chances = self.step(chances, moves[..., time - 1, :]) if time else chances
            new = floats(self.begin[rows] == time)
            chances = [chance + part * new for chance, part in zip(chances, start, strict=True)]
            course.append(torch.stack(chances, -1))
        return torch.stack(course, -2)

    def by_kind(self, values: NDArray) -> NDArray[np.float64]:
        """(group, kind, time): sums of (animal, time) values."""
        totals = np.zeros((len(self.data.group_labels), self.kinds, self.times))
        np.add.at(totals, (self.data.group, self.kind), values)
        return totals
