"""Histories with a Pyro site for each hidden state: far slower than the plan, but open to extension."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from popdyn.data.occasions import Label
from popdyn.errors import InputError
from popdyn.likelihoods.histories import HistoriesTerm
from popdyn.likelihoods.joint import Joint
from popdyn.likelihoods.term import State, Term

# Given the data's name, an occasion, and each animal's state as its position in the life cycle's stages.
Visit = Callable[[str, Label, Tensor], Any]


def enumerated_model(joint: Joint, visit: Visit | None) -> Callable[[], None]:
    """The same posterior as `joint`, once Pyro has summed the states out."""
    chosen = [term for term in joint.terms if type(term) is HistoriesTerm]
    if not chosen:
        raise InputError("This model has no capture histories or m-arrays, so it has no states to enumerate.")
    for term in chosen:
        if term.data.c_hat != 1:
            raise InputError(f"'{term.name}' has a c_hat, and Pyro cannot weight a sum over hidden states.")

    def observe(term: Term, state: State) -> None:
        _observe(term, state, visit) if type(term) is HistoriesTerm else term.observe(state)

    return lambda: joint(observe)


def _observe(term: HistoriesTerm, state: State, visit: Visit | None) -> None:
    """One plate entry for each animal: Pyro's samplers would scale a frequency inside the sum."""
    marked, records = term.marked, term.marked.records
    row = np.repeat(np.arange(len(records.first)), records.frequency)
    ends = np.where(records.lost, records.last, marked.occasions - 1)
    group, cohort, first, end, codes = (
        torch.from_numpy(values[row]).long()
        for values in (records.group, marked.cohort, records.first, ends, records.codes)
    )
    start, transition, emission = marked.tensors(state)
    hidden = torch.full_like(first, marked.states - 1)
    gone = torch.eye(marked.states, dtype=torch.float64)[-1]
    with pyro.plate(f"{term.name}.animals", len(row), dim=-1):
        pyro.factor(f"{term.name}.marking", start.sum(-1).log()[cohort])
        for time in pyro.markov(range(marked.occasions)):
            label = term.setting.covariates.occasions[marked.animals.times[time]]
            followed = (first < time) & (time <= end)
            chances = torch.where((first == time)[:, None], start[cohort], gone)
            if time:
                chances = torch.where(followed[:, None], transition[group, time - 1, hidden], chances)
            hidden = pyro.sample(
                f"{term.name}.state.{label}", dist.Categorical(chances), infer={"enumerate": "parallel"}
            )
            events = torch.where(followed[:, None], emission.mT[group, time, hidden], 1.0)
            pyro.sample(
                f"{term.name}.event.{label}", dist.Categorical(events).mask(followed), obs=codes[:, time]
            )
            if visit:
                visit(term.name, label, hidden)
