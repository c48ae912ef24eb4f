"""Draws of the discrete sites that a fit summed out."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pyro import poutine
from pyro.infer import config_enumerate, infer_discrete

from popdyn.inference.compile.tape import Vector
from popdyn.inference.density import Density
from popdyn.inference.potential import running_pyro
from popdyn.inference.progress import progress_bar


def draw_discrete(density: Density, points: Vector, seed: int, progress: bool) -> dict[str, NDArray[Any]]:
    """The discrete sites and what depends on them, drawn from their posterior given each of (..., size)."""
    if not density.potential.drawn:
        return {}
    potential, rows = density.potential, density.uncentred(points)
    found: dict[str, list[Any]] = {name: [] for name in potential.drawn}
    with running_pyro(seed), torch.no_grad(), progress_bar(progress) as update:
        for done, row in enumerate(torch.tensor(rows)):
            update("Drawing the discrete sites", done, len(rows))
            model = config_enumerate(potential.conditioned(row)(potential.model))
            drawn = infer_discrete(model, first_available_dim=-1 - potential.plate_depth)
            nodes: Any = poutine.trace(drawn).get_trace().nodes
            for name, values in found.items():
                values.append(nodes[name]["value"].double().numpy())
    return {
        name: np.reshape(found[name], points.shape[:-1] + shape) for name, shape in potential.drawn.items()
    }
