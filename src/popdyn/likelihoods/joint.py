"""Rates, population and data, joined into one Pyro model."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from popdyn.data.counts import Counts, Productivity
from popdyn.errors import InputError, PopdynWarning, listing, unknown
from popdyn.lifecycle.cycle import LifeCycle
from popdyn.lifecycle.expression import INTERVAL, Ref, parse, refs
from popdyn.lifecycle.flows import census_flows
from popdyn.lifecycle.rows import SHARE
from popdyn.likelihoods.kinds import marked_animals, term_for
from popdyn.likelihoods.population import Population
from popdyn.likelihoods.process import Process, population_cycle
from popdyn.likelihoods.series import SeriesTerm, needs_population
from popdyn.likelihoods.term import Setting, State, Term
from popdyn.likelihoods.timeline import gather_covariates, join_occasions
from popdyn.rates.carried import CarriedPrior, CarriedValues
from popdyn.rates.covariates import Output, Request
from popdyn.rates.layout import RateLayout, formula_of
from popdyn.rates.parameter import report
from popdyn.rates.rate import Rate

Extra = Callable[[Mapping[str, Tensor]], Any]


class Joint:
    """
    Attributes:
        terms: one for each data set.
        process: the population, if there is one.
        layouts: each rate that is used and not tied.
        ties: each tied rate, and the one that it equals.
        outputs: every quantity that the model reports, but for those of `extra`.
    """

    def __init__(
        self,
        cycle: LifeCycle,
        rates: Mapping[str, Rate],
        data: Sequence[Any],
        population: Population | None,
        yearly: pd.DataFrame | None,
        extra: Extra | None,
        carried: CarriedPrior | None,
    ) -> None:
        self.cycle, self.extra = cycle, extra
        self.ties = {name: _follow_tie(name, rates) for name, rate in rates.items() if rate.tie}
        if population is None and any(map(needs_population, data)):
            population = Population()
        self.setting = setting = self._setting(rates, data, population, yearly)
        self.terms = [term_for(item, setting) for item in data]
        counts = [item for item in data if isinstance(item, Counts)]
        self.process = Process(population, counts, setting) if population else None
        self._cycles = list(dict.fromkeys([cycle, self.process.cycle if self.process else cycle]))

        self.layouts = self._lay_out(rates, carried.rates if carried else set())
        labels = [
            label for layout in self.layouts.values() if layout.carried for label in layout.carried_labels
        ]
        self._carried = CarriedValues(carried, labels) if carried and labels else None
        self._check_cycles()
        self._check_productivity()
        rng = np.random.default_rng(0)
        generic = self._tied({name: layout.generic(rng) for name, layout in self.layouts.items()})
        self.generic = self.process.prepare(generic) if self.process else generic
        for term in self.terms:
            term.prepare(replace(self.generic, longest=1.0))
        self.outputs = self._outputs()

    @property
    def parts(self) -> list[Term | Process]:
        """All that asks for rates."""
        return [*self.terms, self.process] if self.process else [*self.terms]

    def _setting(
        self,
        rates: Mapping[str, Rate],
        data: Sequence[Any],
        population: Population | None,
        yearly: pd.DataFrame | None,
    ) -> Setting:
        if not data:
            raise InputError("A model needs data.")
        histories = [marked for item in data if (marked := marked_animals(item))]
        for name, count in Counter(item.name for item in data).items():
            if count > 1:
                raise InputError(f"{count} data sets are called '{name}'. Give each its own name.")
        parts = {f"'{item.name}'": item.occasions for item in data}
        censuses = {f"'{item.name}'": item.occasions for item in data if needs_population(item)}
        for stage, animals in population.releases.items() if population else ():
            parts[f"the releases into '{stage}'"] = censuses[stage] = tuple(animals.index.tolist())
        covariates = gather_covariates(
            join_occasions(parts, every_step=population is not None), histories, yearly
        )
        counted = {label for labels in censuses.values() for label in labels}
        times = [t for t, label in enumerate(covariates.occasions) if label in counted or not counted]
        return Setting(
            cycle=self.cycle,
            covariates=covariates,
            variables={
                name: formula_of(name, rates.get(self.ties.get(name, name), Rate())).variables
                for name in rates
            },
            stages=census_flows(population_cycle(population, self.cycle), population.census)[0]
            if population
            else (),
            census_times=np.arange(times[0], times[-1] + 1),
            group=population.group if population else {},
        )

    def _lay_out(self, rates: Mapping[str, Rate], carried: set[str]) -> dict[str, RateLayout]:
        requests, covariates = defaultdict(list), self.setting.covariates
        for part in self.parts:
            for request in part.requests:
                requests[request.ref.name].append(request)
        known = [*(name for cycle in self._cycles for name in cycle.rates), *requests]
        for name in rates:
            if name not in known and name not in self.ties.values():
                if not self.extra:
                    raise unknown("rate", name, dict.fromkeys(known))
                times = np.arange(len(covariates.occasions))
                requests[name].append(
                    Request(Ref(name), self.setting.group, times, times[None] >= 0, "extra")
                )
        defaults = self._defaults()
        for name, target in list(self.ties.items()):
            if target not in known and target not in rates:
                raise unknown(
                    "rate", target, dict.fromkeys(known), f"Rate '{name}' (a formula starts with '~')"
                )
            if name in requests:
                requests[target] += requests.pop(name)
                defaults.setdefault(target, defaults.get(name, Rate()))
            else:
                del self.ties[name]
        layouts = {}
        for name in dict.fromkeys(name for name in [*known, *requests] if name in requests):
            rate = rates.get(name, Rate()).over(defaults.get(name, Rate())).completed()
            if not any(request.used.any() for request in requests[name]):
                raise InputError(
                    f"The data say nothing of '{name}': no animal was released before the last survey."
                )
            layouts[name] = RateLayout(
                name, rate, requests[name], covariates, name in carried and rate.value is None
            )
        return layouts

    def _defaults(self) -> dict[str, Rate]:
        """A rate in a probability gets a logit link, and a share a multinomial one."""
        defaults = {name: rate for term in self.terms for name, rate in term.defaults.items()}
        for cycle in self._cycles:
            edges = [
                edge for kind in ("transitions", "detection", "marking") for edge in cycle.declared[kind]
            ]
            for ref in refs(*(edge.weight for edge in edges)):
                defaults[ref.name] = Rate(link="multinomial" if SHARE in dict(ref.at) else "logit")
        return defaults

    def _check_cycles(self) -> None:
        ranges = {}
        for name in (*self.layouts, *self.ties):
            layout = self.layouts[self.ties.get(name, name)]
            value = layout.rate.value
            values = [
                *layout.rate.fixed.values(),
                *([layout.link.low, layout.link.high] if value is None else [value]),
            ]
            ranges[name] = (min(values), max(values))
        for cycle in self._cycles:
            cycle.check_rows(ranges)
        intervals = self.setting.covariates.intervals
        mentioned = refs(*(edge.weight for edge in self.cycle.declared["transitions"]))
        if len(intervals) and np.ptp(intervals) > 1e-9 and Ref(INTERVAL) not in mentioned:
            warnings.warn(
                f"The intervals between occasions differ ({listing(f'{step:g}' for step in intervals)}), but "
                f"the life cycle takes each as one step. Write survival as 's ** {INTERVAL}'.",
                PopdynWarning,
                stacklevel=2,
            )

    def _check_productivity(self) -> None:
        """A mistyped rate would be a new one, and the broods would then tell the population nothing."""
        known = [self.ties.get(name, name) for cycle in self._cycles for name in cycle.rates]
        for term in self.terms if self.process and not self.extra else ():
            if isinstance(term.data, Productivity):
                names = [ref.name for ref in refs(parse(term.data.rate, term.data.place()))]
                if names and not {self.ties.get(name, name) for name in names} & set(known):
                    doubt = unknown(
                        "rate of the life cycle", names[0], dict.fromkeys(known), term.data.place()
                    )
                    warnings.warn(
                        f"{doubt} As it is, these data do not inform the population's births.",
                        PopdynWarning,
                        stacklevel=2,
                    )

    def _outputs(self) -> dict[str, Output]:
        parts = [layout.outputs for layout in self.layouts.values()]
        for name, target in self.ties.items():
            same = self.layouts[target].outputs[target]
            parts.append({name: Output("derived", same.axes, same.valid)})
        parts += [part.outputs for part in self.parts]
        for name, times in Counter(name for part in parts for name in part).items():
            if times > 1:
                raise InputError(
                    f"The model reports a quantity '{name}' of its own. Give the rate another name."
                )
        return {name: output for part in parts for name, output in part.items()}

    def _tied(self, rates: dict[str, Tensor]) -> State:
        return State(rates | {name: rates[target] for name, target in self.ties.items()})

    def sample_state(self) -> State:
        """The Pyro model of the priors alone."""
        carried = self._carried.sample() if self._carried else torch.zeros(0, dtype=torch.float64)
        rates = {}
        for name, layout in self.layouts.items():
            size = len(layout.carried_labels) if layout.carried else 0
            rates[name], carried = layout.sample(carried[:size] if layout.carried else None), carried[size:]
        for name, target in self.ties.items():
            report(name, rates[target][: self.layouts[target].cells.size], self.outputs[name].shape)
        state = self._tied(rates)
        series = [term for term in self.terms if isinstance(term, SeriesTerm)]
        aims = {census: aim for term in reversed(series) for census, aim in term.aims(state).items()}
        return self.process.sample(state, aims) if self.process else state

    def __call__(self, observe: Callable[[Term, State], None] | None = None) -> None:
        state = self.sample_state()
        for term in self.terms:
            observe(term, state) if observe else term.observe(state)
        if self.extra:
            self.extra(self.values(state))

    def values(self, state: State) -> dict[str, Tensor]:
        """The rates and the population's quantities, each with the axes of its output."""
        flat = {
            name: values[..., : np.prod(self.outputs[name].shape, dtype=int)]
            for name, values in state.rates.items()
        }
        flat |= self.process.reported(state) if self.process else {}
        return {
            name: value.reshape((*state.batch, *self.outputs[name].shape)) for name, value in flat.items()
        }

    def state(self, draws: Mapping[str, NDArray[Any]]) -> State:
        """The state of some draws, given each reported quantity as (draw, ...)."""

        def flat(name: str) -> Tensor:
            return torch.tensor(np.asarray(draws[name], float)).reshape(len(draws[name]), -1)

        rates = {
            name: layout.restore(flat(name), flat(f"beta_{name}") if f"beta_{name}" in draws else None)
            for name, layout in self.layouts.items()
        }
        if not (process := self.process):
            return self._tied(rates)
        abundance = flat("abundance").unflatten(1, (len(process.stages), -1)).mT
        immigrants = (
            flat("immigrants").nan_to_num(0).unflatten(1, (len(process.entries), -1)).mT
            if process.entries
            else abundance[..., :0]
        )
        return State(self._tied(rates).rates, abundance, immigrants)


def _follow_tie(name: str, rates: Mapping[str, Rate]) -> str:
    chain = [name]
    while (target := rates.get(chain[-1], Rate()).tie) is not None:
        if target in chain:
            raise InputError(f"Rates are tied in a circle: {' = '.join([*chain, target])}.")
        chain.append(target)
    return chain[-1]
