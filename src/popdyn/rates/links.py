"""Links between a rate's natural scale and the scale on which effects add."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

LinkName = Literal["logit", "log", "identity", "multinomial"]

RANGES: dict[str, tuple[float, float]] = {
    "logit": (0.0, 1.0),
    "log": (0.0, math.inf),
    "identity": (-math.inf, math.inf),
    "multinomial": (0.0, 1.0),
}


@dataclass(frozen=True)
class Link:
    """A logit between `low` and `high`, a log, or nothing. A multinomial link is a log, to be normalised."""

    name: LinkName
    low: float
    high: float

    def __call__(self, value: Tensor) -> Tensor:
        if self.name == "logit":
            return torch.logit((value - self.low) / (self.high - self.low))
        return value if self.name == "identity" else value.log()

    def inverse(self, linear: Tensor) -> Tensor:
        if self.name == "logit":
            return self.low + (self.high - self.low) * linear.sigmoid()
        return linear if self.name == "identity" else linear.exp()

    def __str__(self) -> str:
        return self.name + (
            f" from {self.low:g} to {self.high:g}" if (self.low, self.high) != RANGES[self.name] else ""
        )
