"""The contract between a model and one of its data sets."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch
from numpy.typing import NDArray
from torch import Tensor

from popdyn.data.occasions import Label
from popdyn.lifecycle.cycle import LifeCycle
from popdyn.rates.covariates import Covariates, Output, Request
from popdyn.rates.rate import Rate


@dataclass(frozen=True, eq=False)
class State:
    """What the data depend on. The tensors may share leading dimensions, such as one for draws.

    Attributes:
        rates: each rate's (..., cell) values.
        abundance: (..., time, stage) on the population's occasions, if there is one.
        immigrants: (..., time, entry), for each immigration that is given as a number.
        longest: caps the intervals, so that survival over many units of time is not taken for impossible.
    """

    rates: Mapping[str, Tensor]
    abundance: Tensor | None = None
    immigrants: Tensor | None = None
    longest: float = np.inf

    @property
    def batch(self) -> torch.Size:
        return torch.broadcast_shapes(*(values.shape[:-1] for values in self.rates.values()))

    def __getitem__(self, draws: Any) -> "State":
        abundance, immigrants = (x if x is None else x[draws] for x in (self.abundance, self.immigrants))
        return State({name: values[draws] for name, values in self.rates.items()}, abundance, immigrants)


@dataclass(frozen=True, eq=False)
class Setting:
    """What a data set needs to know of its model.

    Attributes:
        variables: for each rate with a formula, the variables in it.
        stages, census_times: the population's stages and the positions of its occasions, if there is one.
        group: the levels of factors at which the population takes its rates.
    """

    cycle: LifeCycle
    covariates: Covariates
    variables: Mapping[str, Sequence[str]]
    stages: tuple[str, ...]
    census_times: NDArray[np.intp]
    group: Mapping[str, Any]

    def times(self, occasions: Sequence[Label]) -> NDArray[np.intp]:
        """The positions of some occasions among the model's."""
        position = {label: i for i, label in enumerate(self.covariates.occasions)}
        return np.array([position[label] for label in occasions], np.intp)


class Term(ABC):
    """One data set's part of the likelihood.

    Attributes:
        data: the user's container.
        requests: the values of rates that it needs.
        defaults: what it suggests for rates of its own, such as a count's sd.
        outputs: the quantities that `observe` reports.
        frequency: how many independent observations each value of `pointwise` stands for.
    """

    frequency: NDArray[np.int64]

    def __init__(self, data: Any, setting: Setting) -> None:
        self.data, self.name, self.setting = data, str(data.name), setting
        self.requests: list[Request] = []
        self.defaults: dict[str, Rate] = {}
        self.outputs: dict[str, Output] = {}

    @abstractmethod
    def prepare(self, generic: State) -> None:
        """Learn what is impossible from a state that is zero or one only where it must be."""

    @abstractmethod
    def pointwise(self, state: State) -> Tensor:
        """(..., observation) log likelihoods, divided by c-hat."""

    @abstractmethod
    def simulate(self, state: State, rng: np.random.Generator) -> Any:
        """New data of the same design, for a state without leading dimensions."""

    def truth(self, state: State, simulated: Any) -> dict[str, NDArray[Any]]:
        """The true values of its `outputs` behind the data that `simulate` has just given."""
        return {}

    def log_likelihood(self, state: State) -> Tensor:
        return self.pointwise(state) @ torch.from_numpy(self.frequency).double()

    def observe(self, state: State) -> None:
        """Add the data to the running Pyro model."""
        pyro.factor(f"{self.name}.observed", self.log_likelihood(state))
