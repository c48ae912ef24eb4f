"""The likelihood of yearly observations: counts, productivity and ratios of stages."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from popdyn.data.counts import Counts, Productivity, Ratio
from popdyn.errors import InputError, unknown
from popdyn.inference.potential import running_pyro
from popdyn.lifecycle.expression import Expression, Ref, parse, refs
from popdyn.likelihoods.steering import Aim
from popdyn.likelihoods.term import Setting, State, Term
from popdyn.likelihoods.weights import Weights
from popdyn.rates.rate import Rate


def needs_population(data: object) -> bool:
    return isinstance(data, Counts | Ratio) or (isinstance(data, Productivity) and data.broods is None)


class SeriesTerm(Term):
    """An observation is one value that is not blank, and is not zero by the model's structure.

    Attributes:
        values: the observations.
        row, column: where each is in the data's table.
    """

    def __init__(self, data: Counts | Productivity | Ratio, setting: Setting) -> None:
        super().__init__(data, setting)
        factor = parse(data.rate if isinstance(data, Productivity) else data.detection, data.place())
        if isinstance(data, Counts):
            self.defaults = {ref.name: Rate(link="logit") for ref in refs(factor)}
        self._times = setting.times(data.occasions)
        expressions = [factor, self._dispersion()]
        self._weights = Weights(expressions, self._times, setting.covariates, data.place(), setting.group)
        self.requests = self._weights.requests
        if needs_population(data):
            self._stages = self._positions(data.stages or setting.stages)
            self._others = self._positions(data.others if isinstance(data, Ratio) else ())
        self._keep(data.values.notna().to_numpy())

    def _dispersion(self) -> Expression:
        data = self.data
        if data.family == "poisson":
            return 1.0
        if data.dispersion is not None:
            dispersion = parse(data.dispersion, f"{data.place()}, dispersion")
        else:
            name = "".join(c if c.isalnum() else "_" for c in data.name)
            dispersion = Ref(f"{name}_{'size' if data.family == 'negative_binomial' else 'sd'}")
        spread = max(float(np.nanstd(data.values)), 0.1 * float(np.nanmean(data.values))) or 1.0
        priors = {"normal": f"HalfNormal({spread:.2g})", "lognormal": "HalfNormal(0.5)"}
        if isinstance(dispersion, Ref):
            self.defaults[dispersion.name] = Rate(link="log", prior=priors.get(data.family, "Gamma(2, 0.1)"))
        return dispersion

    def _positions(self, stages: Sequence[str]) -> Tensor:
        for stage in set(stages) - set(self.setting.stages):
            raise unknown("stage of the census", stage, self.setting.stages, self.data.place())
        return torch.tensor([self.setting.stages.index(stage) for stage in stages], dtype=torch.long)

    def _keep(self, cells: Any) -> None:
        self.row, self.column = np.nonzero(cells)
        self.values = torch.tensor(self.data.values.to_numpy()[cells])
        self.frequency = np.ones(len(self.row), np.int64)

    def prepare(self, generic: State) -> None:
        if self.data.family == "normal" and not isinstance(self.data, Ratio):
            return
        absent = ~(self.expected(generic) > 0).numpy()
        for i in np.flatnonzero(absent & (self.values > 0).numpy())[:1]:
            raise InputError(
                f"{self.data.place(self.data.occasions[self.row[i]])}: {self.values[i]:g} is impossible, as "
                "the model can have none then. Check the initial sizes, the releases and the fixed rates."
            )
        cells = self.data.values.notna().to_numpy().copy()
        cells[self.row[absent], self.column[absent]] = False
        self._keep(cells)

    def expected(self, state: State) -> Tensor:
        """(..., observation): the mean, or the median if lognormal."""
        factor, data = self._weights(state)[..., 0, self.row, 0], self.data
        if not needs_population(data):
            return factor * torch.tensor(data.broods.to_numpy()[self.row, self.column])
        assert state.abundance is not None
        abundance = state.abundance[..., self._times[self.row] - self.setting.census_times[0], :]
        seen = factor * abundance[..., self._stages].sum(-1)
        return seen / (seen + abundance[..., self._others].sum(-1)) if isinstance(data, Ratio) else seen

    def aims(self, state: State) -> dict[int, Aim]:
        """By census: what counts with an error of their own say of it."""
        data = self.data
        if not (isinstance(data, Counts) and data.family in ("normal", "lognormal")):
            return {}
        counted = torch.zeros(len(self.setting.stages), dtype=torch.float64).index_fill(0, self._stages, 1)
        weights, found = self._weights(state)[0], {}
        for row in np.unique(self.row):
            values = self.values[torch.from_numpy(self.row == row)]
            if (mean := float(values.mean())) > 0:
                unit = (data.c_hat / len(values)) ** 0.5 / (mean if data.family == "normal" else 1)
                census = int(self._times[row] - self.setting.census_times[0])
                found[census] = Aim(
                    self._stages.tolist(), counted * weights[row, 0], math.log(mean), weights[row, 1] * unit
                )
        return found

    def distribution(self, state: State) -> Any:
        """Of the observations, with batch shape (..., observation)."""
        mean, family = self.expected(state), self.data.family
        if family == "poisson":
            return dist.Poisson(mean, validate_args=False)
        spread = self._weights(state)[..., 0, self.row, 1]
        if family == "negative_binomial":
            return dist.NegativeBinomial(spread, logits=mean.log() - spread.log(), validate_args=False)
        if family == "lognormal":
            return dist.LogNormal(mean.log(), spread, validate_args=False)
        return dist.Normal(mean, spread, validate_args=False)

    def pointwise(self, state: State) -> Tensor:
        return self.distribution(state).log_prob(self.values) / self.data.c_hat

    def observe(self, state: State) -> None:
        if len(self.values):
            with (
                pyro.plate(f"{self.name}.values", len(self.values)),
                pyro.poutine.scale(scale=1 / self.data.c_hat),
            ):
                pyro.sample(f"{self.name}.observed", self.distribution(state), obs=self.values)

    def replicate(self, state: State, rng: np.random.Generator) -> Tensor:
        """(..., observation): new values."""
        with running_pyro(seed=int(rng.integers(2**63))):
            return self.distribution(state).sample()

    def simulate(self, state: State, rng: np.random.Generator) -> Counts | Productivity | Ratio:
        # A container takes no negative count and no share above one, and a lognormal one no zero.
        least, most = 1e-12 * (self.data.family == "lognormal"), 1 if isinstance(self.data, Ratio) else None
        table = self.data.values.to_numpy().copy()
        table[self.row, self.column] = self.replicate(state, rng).nan_to_num(0).clamp(least, most).numpy()
        return self.data.replace(values=pd.DataFrame(table, index=list(self.data.occasions)), source="")
