"""Gaussian processes in time, on a rate's link scale."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from popdyn.errors import InputError
from popdyn.inference.centring import random_effect, standard_effect
from popdyn.inference.potential import running_pyro
from popdyn.rates.covariates import Output
from popdyn.rates.parameter import Parameter, report
from popdyn.rates.priors import UNSAVED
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
        self._align(torch.tensor(math.sqrt(shortest * longest), dtype=torch.float64))

    def _align(self, length: Tensor) -> None:
        """Rotate the standard normal weights to the principal directions, at a typical length.

        That leaves the prior as it is. But the sines overlap, so the data pin down sums of their weights,
        and after the rotation single ones, which the sampler's centring can then follow.
        """
        shapes, sizes, rotation = torch.linalg.svd(self.basis * self.weights_sd(length**0, length))
        self._rotation = torch.where(rotation.abs() > 1e-9, rotation, 0.0).T
        self._pitches = (rotation**2 @ self._frequencies**2).sqrt()
        gains = sizes / _root_spectrum(length**0, length, self._pitches)[: len(sizes)]
        self._levels = torch.zeros_like(self._pitches)
        self._levels[: len(sizes)] = torch.where(
            sizes > 1e-3 * sizes[0], shapes.sum(0)[: len(sizes)] / gains, 0.0
        )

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
        return _root_spectrum(sd, length, self._frequencies)

    @property
    def outputs(self) -> dict[str, Output]:
        return {f"gp_{part}_{self.name}": Output("parameter", top_level=True) for part in ("sd", "length")}

    @property
    def priors(self) -> list[str]:
        constant = f", constant {self._constant**2:.4g}" if self._constant else ""
        return [f"GP(sd {self._sd}, length {self._length}{constant})"]

    def sample(self, level: Tensor | float = 0.0) -> Tensor:
        """The value on each occasion. `level` is the mean of what it is added to."""
        sd, length = self._sd.sample(), self._length.sample()
        report(f"gp_sd_{self.name}", sd, ())
        report(f"gp_length_{self.name}", length, ())
        constant = sd.new_zeros(1)
        if self._constant:
            constant = random_effect(f"{self.name}.gp_constant", constant, constant + self._constant)
        scale = _root_spectrum(sd, length, self._pitches)
        z = standard_effect(f"{self.name}.gp", (level + constant) * self._levels, scale)
        return self.basis @ (self.weights_sd(sd, length) * (self._rotation @ z)) + constant


def _root_spectrum(sd: Tensor, length: Tensor, frequencies: Tensor) -> Tensor:
    return sd * (math.sqrt(2 * math.pi) * length).sqrt() * torch.exp(-((length * frequencies) ** 2) / 4)
