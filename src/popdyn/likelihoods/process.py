"""The population from census to census.

Abundances are continuous. The flows into a stage are binomial and Poisson counts; their sum is replaced by
the lognormal with its mean and variance, as in Christian et al. (2024). What must be zero stays zero.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from popdyn.data.counts import Counts
from popdyn.errors import InputError, unknown
from popdyn.inference.centring import standard_effect
from popdyn.lifecycle.cycle import LifeCycle
from popdyn.lifecycle.expression import parse
from popdyn.lifecycle.flows import Flow, census_flows, projection_matrix
from popdyn.likelihoods.initial import InitialSizes
from popdyn.likelihoods.population import Population
from popdyn.likelihoods.steering import Aim, steer
from popdyn.likelihoods.term import Setting, State
from popdyn.likelihoods.weights import Weights
from popdyn.rates.covariates import Output
from popdyn.rates.formula import TIME
from popdyn.rates.parameter import report

# From a site, its means and variances, and perhaps a count with what else it counts, to sizes.
Noise = Callable[..., Tensor]


def population_cycle(population: Population, cycle: LifeCycle) -> LifeCycle:
    return population.cycle or cycle.unmarked or cycle


class Process:
    """
    Attributes:
        stages, occasions: of the censuses.
        flows: every flow that is proportional to a stage, immigration at a rate included.
        weights: gives the flows' (..., 1, interval, flow) values.
        entries: the immigrations that are given as a number.
        numbers: gives their (..., 1, time, entry) expectations.
        releases: (time, stage).
        source, target, binomial: for each flow, its stages' positions, and whether it is not Poisson.
        after: for a flow of births, the flow whose survivors are the parents.
        into, poisson: for each entry, its stage's position, and whether it varies by chance.
        arrives: (time, entry): whether there are any.
    """

    def __init__(self, population: Population, counts: Sequence[Counts], setting: Setting) -> None:
        self.population, self.stages, times = population, setting.stages, setting.census_times
        self.occasions = [setting.covariates.occasions[time] for time in times]
        if len(times) < 2:
            raise InputError("A population needs at least two occasions.")
        self._check_stages()
        self.cycle = population_cycle(population, setting.cycle)
        self.flows: list[Flow] = census_flows(self.cycle, population.census)[1]
        for entry in population.immigration:
            if entry.rate is not None:
                rate = parse(entry.rate, f"Immigration into '{entry.into}'")
                self.flows += [
                    Flow(stage, entry.into, rate, "immigration") for stage in entry.per or self.stages
                ]
        self.initial = InitialSizes(population, self.flows, counts, setting)
        self.entries = [entry for entry in population.immigration if entry.number is not None]

        where = (setting.covariates, "the population", setting.group)
        self.weights = Weights([flow.weight for flow in self.flows], times[:-1], *where)
        arrives: Any = np.array(
            [
                [t > 0 or e.into in self.initial.from_immigration for e in self.entries]
                for t in range(len(times))
            ],
            bool,
        )
        numbers = [parse(entry.number, f"Immigration into '{entry.into}'") for entry in self.entries]
        self.numbers = Weights(numbers, times, *where, used=arrives[None].any(axis=2), ending=True)
        self.requests = [*self.weights.requests, *self.numbers.requests, *self.initial.requests]
        self.arrives = torch.from_numpy(arrives)

        self.releases = torch.zeros(len(times), len(self.stages), dtype=torch.float64)
        for stage, animals in population.releases.items():
            self.releases[:, self.stages.index(stage)] = torch.tensor(
                animals.reindex(self.occasions).fillna(0).to_numpy()
            )
        self.source, self.target, self.into = (
            torch.tensor([self.stages.index(stage) for stage in stages], dtype=torch.long)
            for stages in (
                [f.source for f in self.flows],
                [f.target for f in self.flows],
                [e.into for e in self.entries],
            )
        )
        binomial = ["fate", "extra", *["birth"] * (population.births == "binomial")]
        self.binomial = torch.tensor([flow.kind in binomial for flow in self.flows], dtype=torch.bool)
        self.poisson = torch.tensor(
            [population.stochastic if e.stochastic is None else e.stochastic for e in self.entries],
            dtype=torch.bool,
        )
        flows: list[Any] = self.flows if population.parents == "survivors" else []
        self.after = {i: flows.index(flow.after) for i, flow in enumerate(flows) if flow.after in flows}
        self._parents = torch.tensor([self.after.get(i, i) for i in range(len(self.flows))], dtype=torch.long)
        self._late = self._parents != torch.arange(len(self.flows))
        self._random: dict[str, Tensor] = {}

    def _check_stages(self) -> None:
        population = self.population
        places = {"Releases": list(population.releases)}
        places |= {f"Class '{name}'": list(stages) for name, stages in population.classes.items()}
        places["Immigration"] = [
            stage for entry in population.immigration for stage in (entry.into, *entry.per)
        ]
        for place, stages in places.items():
            for stage in set(stages) - set(self.stages):
                raise unknown("stage of the census", stage, self.stages, place)

    def prepare(self, generic: State) -> State:
        """Find which sizes are random, and return the generic state with abundances."""

        def note(site: str, mean: Tensor, variance: Tensor, *_: Any) -> Tensor:
            self._random[site] = (variance.flatten() > 1e-14 * mean.flatten()).nonzero()[:, 0]
            return mean

        state = self._run(generic, self.initial.sample(generic, generic=True), note, {})
        assert state.abundance is not None
        self._present = (state.abundance.sum(-1) > 0).numpy()
        if self._present.sum() < 2:
            raise InputError("The population is always empty. Give it initial sizes, releases or immigrants.")
        return state

    @property
    def outputs(self) -> dict[str, Output]:
        time, stage = {TIME: self.occasions}, {"stage": self.stages}
        outputs = {
            "N": Output("abundance", time),
            "abundance": Output("abundance", stage | time),
            "lambda": Output("derived", {TIME: self.occasions[:-1]}, self._present[:-1]),
            "mean_lambda": Output("derived"),
        }
        if self.entries:
            into = {"into": [entry.into for entry in self.entries]} if len(self.entries) > 1 else {}
            outputs["immigrants"] = Output("abundance", into | time, self.arrives.T.numpy().ravel())
        return outputs

    def sample(self, state: State, aims: Mapping[int, Aim]) -> State:
        """Add the population to the running Pyro model."""
        state = self._run(state, self.initial.sample(state), self._lognormal, aims)
        for name, value in self.reported(state).items():
            report(name, value, self.outputs[name].shape)
        return state

    def reported(self, state: State) -> dict[str, Tensor]:
        assert state.abundance is not None and state.immigrants is not None
        total, (start, *_, end) = state.abundance.sum(-1), np.flatnonzero(self._present)
        values = {
            "N": total,
            "abundance": state.abundance.mT,
            "lambda": total[..., 1:] / (total[..., :-1] + torch.from_numpy(~self._present[:-1])),
            "mean_lambda": (total[..., end] / total[..., start]) ** (1 / int(end - start)),
        }
        return values | ({"immigrants": state.immigrants.mT} if self.entries else {})

    def matrices(self, state: State) -> Tensor:
        """(..., interval, to, from) projection matrices."""
        return projection_matrix(self.stages, self.flows, self.weights(state)[..., 0, :, :])

    def _lognormal(
        self, site: str, mean: Tensor, variance: Tensor, aim: Aim | None = None, added: Any = 0
    ) -> Tensor:
        if not len(random := self._random[site]):
            return mean
        centre = mean.flatten()[random]
        spread = (variance.flatten()[random] / centre**2).log1p()
        loc, scale, remap = centre.log() - spread / 2, spread.sqrt(), None
        if aim and set(aim.stages) & set(random.tolist()):
            others = aim.weights @ (mean.index_copy(0, random, torch.zeros_like(centre)) + added)
            remap = partial(steer, aim._replace(weights=aim.weights[random]), others, loc, scale)
        sizes = (loc + scale * standard_effect(site, loc, scale, remap)).exp()
        return mean.flatten().index_copy(0, random, sizes).reshape(mean.shape)

    def added(self, immigrants: Tensor) -> Tensor:
        """(..., time, stage) releases and immigrants."""
        return self.releases.expand(*immigrants.shape[:-1], -1).index_add(-1, self.into, immigrants)

    def _run(self, state: State, initial: Tensor, noise: Noise, aims: Mapping[int, Aim]) -> State:
        expected = self.numbers(state)[0] * self.arrives
        immigrants = noise("population.immigrants", expected, expected * self.poisson)
        added, weights = self.added(immigrants), self.weights(state)[0]
        chances = weights
        if self.after and self.population.births == "binomial":
            chances = weights / torch.where(self._late, weights[:, self._parents].clamp(min=1e-100), 1.0)
        variances = weights * (1 - chances * self.binomial) * self.population.stochastic
        sizes = [initial + added[0]]
        for time, moments in enumerate(torch.stack([weights, variances], 1), 1):
            site = f"population.{self.occasions[time]}"
            flows = moments * sizes[-1][self.source]
            sizes.append(self._next_census(site, flows, noise, aims.get(time), added[time]) + added[time])
        return State(state.rates, torch.stack(sizes), immigrants)

    def _next_census(
        self, site: str, moments: Tensor, noise: Noise, aim: Aim | None, added: Tensor
    ) -> Tensor:
        """From the flows' (mean and variance, flow). Young that follow survival are born to the survivors."""

        def totals(flows: Tensor) -> Tensor:
            return flows.new_zeros(2, len(self.stages)).index_add(1, self.target, flows)

        if not (self.after and self.population.stochastic):
            return noise(site, *totals(moments), aim, added)
        mean, variance = totals(moments * ~self._late)
        counts_young = aim and set(aim.stages) & set(self.target[self._late].tolist())
        survivors = noise(site, mean, variance, None if counts_young else aim, added)
        luck = (survivors / torch.where(mean > 0, mean, 1.0))[self.target[self._parents]]
        return survivors + noise(f"{site}.young", *totals(moments * self._late * luck))
