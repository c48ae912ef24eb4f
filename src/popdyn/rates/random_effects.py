"""Random effects, on a rate's link scale."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from popdyn.errors import InputError
from popdyn.inference.centring import random_effect
from popdyn.rates.cells import Cells
from popdyn.rates.covariates import Output
from popdyn.rates.formula import TIME, RandomTerm
from popdyn.rates.gaussian_process import GaussianProcess
from popdyn.rates.parameter import Parameter, report
from popdyn.rates.priors import Prior
from popdyn.rates.rate import GP


class RandomEffects:
    """One term `(by | over)`. `name` is that of its sd."""

    def __init__(
        self,
        name: str,
        term: RandomTerm,
        sd: Prior | float | GP,
        cells: Cells,
        elapsed: NDArray[np.float64],
        place: str,
    ) -> None:
        self.name, self.term = name, term
        _, first, effect, sizes = np.unique(
            cells.combination(list(dict.fromkeys(term.by + term.over))), True, True, True
        )
        self._effect, self._sizes = torch.from_numpy(effect), torch.from_numpy(sizes)
        self._sd: Parameter | GaussianProcess
        if isinstance(sd, GP):
            if term != RandomTerm((), (TIME,)):
                raise InputError(f"{place}: a GP can only be the sd of the term (1 | time).")
            by: tuple[str, ...] = (TIME,)
            self._sd = GaussianProcess(name, sd, elapsed, place)
        else:
            by = term.by
            self._sd = Parameter(
                f"{name}.value", sd, math.prod(len(cells.levels[v]) for v in by), f"{place}, sd", 0
            )
        self._output = Output("parameter", {v: cells.levels[v] for v in by}, top_level=not isinstance(sd, GP))
        self._which_sd = torch.from_numpy(cells.combination(by)[first])

    @property
    def outputs(self) -> dict[str, Output]:
        return {self.name: self._output} | (self._sd.outputs if isinstance(self._sd, GaussianProcess) else {})

    @property
    def priors(self) -> list[str]:
        return [
            f"log sd ~ {self._sd.priors[0]}" if isinstance(self._sd, GaussianProcess) else f"sd {self._sd}"
        ]

    def sample(self, linear: Tensor) -> Tensor:
        """The effects for each grid cell, given what they are added to."""
        sd = self._sd.sample().exp() if isinstance(self._sd, GaussianProcess) else self._sd.sample()
        report(self.name, sd, self._output.shape)
        loc = linear.new_zeros(len(self._sizes)).index_add(0, self._effect, linear) / self._sizes
        return random_effect(f"{self.name}.effects", loc, sd[self._which_sd])[self._effect]
