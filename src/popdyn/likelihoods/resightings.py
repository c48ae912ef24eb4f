"""The Poisson-lognormal composite likelihood of mark-resight data, after McClintock, White & Pryde (2019).

With m and v the mean and variance of an animal's sighting rate, and n the marks that are available:

    unmarked sightings ~ Normal(U m, variance U (m + v)),
    unidentified marks ~ Normal(n (1 - r) m, variance n ((1 - r) m + (1 - r)² v)),

both truncated at zero, and N = U + n. Where animals differ in their covariates, the moments are averaged
over the marks that are there, each animal seen standing for 1 / p* of them.
"""

import math
import warnings
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyro
import torch
from numpy.typing import NDArray
from torch import Tensor

from popdyn.data.resightings import KNOWN, UNIDENTIFIED, UNMARKED, Resightings
from popdyn.errors import InputError, PopdynWarning
from popdyn.likelihoods.individuals import Individuals
from popdyn.likelihoods.sighted import Rates, Sighted, floats
from popdyn.likelihoods.term import Setting, State, Term
from popdyn.likelihoods.unmarked import OpenUnmarked, Unmarked
from popdyn.likelihoods.weights import gather
from popdyn.rates.cells import distinct_rows
from popdyn.rates.covariates import Output
from popdyn.rates.formula import TIME
from popdyn.rates.parameter import report
from popdyn.rates.rate import Rate


class Moments(NamedTuple):
    """(..., group, time): the marks that are available, and the sightings of one animal."""

    marks: Tensor
    mean: Tensor
    variance: Tensor
    unidentified_mean: Tensor
    unidentified_variance: Tensor


class ResightingsTerm(Term):
    """The observations are the marked animals, and then the surveys' totals."""

    def __init__(self, data: Resightings, setting: Setting) -> None:
        super().__init__(data, setting)
        self.sighted = sighted = Sighted(data, setting)
        self.unmarked = (OpenUnmarked if data.estimator == "open" else Unmarked)(sighted, setting)
        self.requests = [*sighted.requests, *self.unmarked.requests]
        self.defaults = self.unmarked.defaults | {
            "alpha": Rate(link="identity", prior="Normal(1, 2.5)"),
            "sigma": Rate(link="log", prior="HalfNormal(1)"),
        }
        output = Output("abundance", {**data.groups, TIME: data.occasions}, data.surveyed.ravel())
        self.outputs = dict.fromkeys(["U", "N", "N_total"] if data.estimator == "open" else ["N"], output)
        self._truths: WeakKeyDictionary[Resightings, dict[str, NDArray[Any]]] = WeakKeyDictionary()

        self._known, self._unidentified = data.by_survey(KNOWN), np.nan_to_num(data.by_survey(UNIDENTIFIED))
        self._seen, complete = sighted.by_kind(data.codes > 0), sighted.complete[:, None]
        self._sampled = self._seen * ~complete
        none_seen = ~complete & (self._seen.sum(axis=1, keepdims=True) == 0)
        self._listed = sighted.by_kind(data.present) * complete + (self.unmarked.shares + 1e-300) * none_seen
        self._has_marks = (self._known > 0) | (self._seen.sum(axis=1) > 0)
        self._cohort_row, self._cohort = distinct_rows(
            [sighted.kind, data.group, sighted.begin], len(sighted.kind)
        )
        # Where a history tells whether the animal was seen: its start is given if zero-truncated.
        self._open = data.surveyed[data.group] & (
            np.arange(sighted.times) >= sighted.begin[:, None] + sighted.truncated
        )

    def prepare(self, generic: State) -> None:
        data, rates = self.data, self.sighted.rates(generic)
        for row in self.sighted.impossible(rates)[:1]:
            raise InputError(
                f"{data.place(row)}: this history is impossible with this life cycle and its fixed rates."
            )
        if not (rates.identified > 0).all():
            raise InputError(f"{data.place()}: the share of sightings that are identified cannot be 0.")
        imperfect = (self._moments(rates).unidentified_mean > 1e-14).numpy() & (not self.sighted.truncated)
        self._misread = data.surveyed & self._has_marks & imperfect
        ignored = (self._unidentified > 0) & ~imperfect & (not self.sighted.truncated)
        for group, time in np.argwhere(ignored)[:1]:
            warnings.warn(
                f"{data.survey_place(group, time)}: some marks were not identified, but the model has every "
                "mark identified. Those sightings are left out, which makes the abundance too high.",
                PopdynWarning,
                stacklevel=2,
            )
        self.sighted.warn_of_unlisted_marks()
        self.frequency = np.ones(self.pointwise(generic).shape[-1], np.int64)

    def _moments(self, rates: Rates) -> Moments:
        alpha, sigma, identified, missed = (part[..., None, :, :] for part in rates[:4])
        weights = floats(self._sampled) / (1 - missed) + floats(self._listed)
        shares = weights / weights.sum(-2, keepdim=True)
        estimated = (floats(self._seen * np.isnan(self._known)[:, None]) / (1 - missed)).sum(-2)
        each = (alpha + sigma**2 / 2).exp()
        spread, lost = each**2 * (sigma**2).expm1(), 1 - identified
        mean = (shares * each).sum(-2)
        return Moments(
            estimated + floats(np.nan_to_num(self._known)),
            mean,
            mean + (shares * (spread + (each - mean[..., None, :]) ** 2)).sum(-2),
            (shares * lost * each).sum(-2),
            (shares * (lost * each + lost**2 * spread)).sum(-2),
        )

    def _evaluate(self, state: State) -> tuple[Tensor, dict[str, Tensor]]:
        """The log likelihoods, and the (..., group, time) abundances."""
        data, sighted, rates = self.data, self.sighted, self.sighted.rates(state)
        moments, parts = self._moments(rates), [sighted.log_likelihoods(rates)]
        marks, mean, variance = moments[:3]
        if sighted.truncated:
            extra = floats(self._unidentified * self._has_marks) / (marks + floats(~self._has_marks))
            mean, variance = mean + extra, variance + extra
        if isinstance(self.unmarked, OpenUnmarked):
            sizes = self.unmarked.sizes(state, rates)
            unmarked = sizes[..., sighted.available]
            values = {"U": unmarked, "N_total": sizes.sum(-1) + marks * self._alive_per_available(rates)}
            parts.append(self.unmarked.marking_log_likelihoods(state, sizes))
        else:
            unmarked, values = self.unmarked.available(state, rates), {}
        parts += [
            _positive_normal(data.by_survey(UNMARKED), unmarked * mean, unmarked * variance, data.surveyed),
            _positive_normal(self._unidentified, marks * moments[3], marks * moments[4], self._misread),
        ]
        return torch.cat(parts, -1) / data.c_hat, values | {"N": unmarked + marks}

    def _alive_per_available(self, rates: Rates) -> Tensor:
        """(..., group, time): among the marked animals, in expectation."""
        states = self.sighted.expected_states(rates, self._cohort_row)
        groups = np.arange(len(self.data.surveyed))[:, None] == self.data.group[self._cohort_row]
        sizes = floats(groups * np.bincount(self._cohort))[..., None, None]
        totals = (states[..., None, :, :, :] * sizes).sum(-3)
        return totals[..., :-1].sum(-1) / (totals[..., self.sighted.available] + 1e-300)

    def pointwise(self, state: State) -> Tensor:
        return self._evaluate(state)[0]

    def observe(self, state: State) -> None:
        pointwise, abundances = self._evaluate(state)
        pyro.factor(f"{self.name}.observed", pointwise.sum(-1))
        for name, output in self.outputs.items():
            report(name, abundances[name], output.shape)

    @property
    def releases(self) -> int:
        """The sample size for AICc: how often a marked animal was known to be there, and the surveys."""
        return int(self.data.present.sum() + self.data.surveyed.sum())

    def _tally(self, seen: NDArray[np.bool_]) -> NDArray[np.float64]:
        counts = np.zeros((len(self._cohort_row), self.sighted.times))
        np.add.at(counts, self._cohort, seen & self._open)
        return counts[..., None]

    def expected_detections(self, state: State) -> Tensor:
        """(..., cohort, time, event)"""
        sighted, rates = self.sighted, self.sighted.rates(state)
        there = sighted.expected_states(rates, self._cohort_row)[..., sighted.available]
        found = 1 - rates.missed.index_select(-2, torch.from_numpy(sighted.kind[self._cohort_row]))
        return (there * found)[..., None] * floats(self._tally(self._open))

    def sightings(self) -> NDArray[np.int64]:
        """(animal, time): the identified sightings, with 0 where a history's start is given."""
        return self.data.codes.clip(0) * self._open

    def replicate_sightings(self, state: State, rng: np.random.Generator) -> NDArray[np.int64]:
        """(animal, time): those of one replicate."""
        animals = Individuals(self.sighted, self.sighted.rates(state), rng)
        marks = animals.marks(np.arange(len(self._cohort)), self.sighted.begin)
        return animals.follow(marks)[2] * self._open

    def simulate(self, state: State, rng: np.random.Generator) -> Resightings:
        data, truth = Individuals(self.sighted, self.sighted.rates(state), rng).survey(self.unmarked, state)
        self._truths[data] = {name: truth[name] for name in self.outputs}
        unused = {"chance", *(self.unmarked.defaults if self.data.design else ())} - {"U"}
        for request in self.unmarked.requests:
            values = state.rates[name := request.ref.name].numpy().copy()
            if name == "U":
                values[request.cells.numpy()[request.used]] = truth["U"][request.used]
            # Whole animals have no standardised deviations, and a design sets entry and marking itself.
            self._truths[data][name] = values * np.nan if name in unused else values
        return data

    def truth(self, state: State, simulated: Resightings) -> dict[str, NDArray[Any]]:
        return self._truths[simulated]


def _positive_normal(
    counts: NDArray[Any], mean: Tensor, variance: Tensor, cells: NDArray[np.bool_]
) -> Tensor:
    """(..., cell): the log density of some (group, time) cells, under a normal that is truncated at zero."""
    mean, variance = (
        gather(x.flatten(-2), torch.from_numpy(np.flatnonzero(cells))) for x in (mean, variance)
    )
    squares = (floats(counts[cells]) - mean) ** 2 / variance
    return -(squares + (2 * math.pi * variance).log()) / 2 - torch.special.log_ndtr(mean * variance.rsqrt())
