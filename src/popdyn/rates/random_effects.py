"""Random effects and Gaussian processes, on a rate's link scale."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from popdyn.errors import InputError
from popdyn.inference.centring import random_effect
from popdyn.inference.potential import running_pyro
from popdyn.rates.cells import Cells
from popdyn.rates.covariates import Output
from popdyn.rates.formula import TIME, RandomTerm
from popdyn.rates.parameter import Parameter, report
from popdyn.rates.priors import UNSAVED, Prior
from popdyn.rates.rate import GP

# The basis follows the kernel and its spectrum out to this many sds, where they are exp(-8) of their peak.
_REACH = 4.0
_MOST_BASIS = 400


class GaussianProcess:
    """A squared-exponential process as a sum of sines (Solin & Särkkä 2020), so no Cholesky factor is needed.

    For lengths in the central 98% of their prior, the covariance is within 0.001 sd² of the exact one.
    """

    def __init__(self, name: str, gp: GP, elapsed: NDArray[np.float64], place: str) -> None:
        if len(elapsed) < 3 or gp.constant < 0:
            raise InputError(
                f"{place}: a Gaussian process needs three occasions and a constant of zero or more."
            )
        self.name, self._constant = name, math.sqrt(gp.constant)
        self._sd = Parameter(f"{name}.gp_sd", gp.sd, 1, f"{place}, gp sd", 0)
        self._length = Parameter(
            f"{name}.gp_length",
            gp.length,
            1,
            f"{place}, gp length",
            1e-3 * isinstance(gp.length, int | float),
        )
        time = torch.from_numpy((elapsed - elapsed.mean()) / elapsed.std(ddof=1))
        shortest, longest = self._plausible_lengths()
        edge = float(time.abs().max()) + longest * _REACH / 2
        count = min(_MOST_BASIS, math.ceil(2 * edge * _REACH / (math.pi * shortest)))
        self._frequencies = torch.arange(1, count + 1, dtype=torch.float64) * math.pi / (2 * edge)
        self.basis = torch.sin(torch.outer(time + edge, self._frequencies)) / math.sqrt(edge)

    def _plausible_lengths(self) -> tuple[float, float]:
        if isinstance(given := self._length.given, int | float):
            return given, given
        if str(given).startswith(UNSAVED):
            return 1.0, 1.0  # such a model is never sampled
        with running_pyro(seed=0):
            shortest, longest = np.quantile(self._length.prior().sample((20_000,)).numpy(), [0.01, 0.99])
        return float(shortest), float(longest)

    def weights_sd(self, sd: Tensor, length: Tensor) -> Tensor:
        """The square root of the spectral density at the basis's frequencies."""
        return (
            sd
            * (math.sqrt(2 * math.pi) * length).sqrt()
            * torch.exp(-((length * self._frequencies) ** 2) / 4)
        )

    @property
    def outputs(self) -> dict[str, Output]:
        return {f"gp_{part}_{self.name}": Output("parameter", top_level=True) for part in ("sd", "length")}

    @property
    def priors(self) -> list[str]:
        constant = f", constant {self._constant**2:.4g}" if self._constant else ""
        return [f"GP(sd {self._sd}, length {self._length}{constant})"]

    def sample(self) -> Tensor:
        sd, length = self._sd.sample(), self._length.sample()
        report(f"gp_sd_{self.name}", sd, ())
        report(f"gp_length_{self.name}", length, ())
        scale = self.weights_sd(sd, length)
        values = self.basis @ random_effect(f"{self.name}.gp", torch.zeros_like(scale), scale)
        if self._constant:
            values = values + random_effect(
                f"{self.name}.gp_constant", sd.new_zeros(1), sd.new_full((1,), self._constant)
            )
        return values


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
