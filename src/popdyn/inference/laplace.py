"""A rough location and scale of a posterior, with coordinates to suit, from a few thousand gradients."""

from functools import partial

import numpy as np

from popdyn.inference.centring import centring_from_slopes, shift_and_shrink
from popdyn.inference.compile.tape import Gradient, Gradients, Vector
from popdyn.inference.density import Density
from popdyn.inference.starts import climb

ROUNDS, CLIMB_STEPS, STEP = 3, 150, 1e-4


def curvatures(gradients: Gradients, point: Vector) -> Vector:
    """Minus the Hessian's diagonal."""
    slope, found = gradients(point[None])[1][0], np.empty(len(point))
    for batch in np.array_split(np.arange(len(point)), 1 + len(point) // 64):
        moved = point + STEP * np.eye(len(batch), len(point), batch[0])
        found[batch] = (slope[batch] - gradients(moved)[1].diagonal(batch[0])) / STEP
    return np.nan_to_num(found, posinf=0, neginf=0)


def settle(density: Density, point: Vector, cores: int) -> tuple[Vector, Vector]:
    """Climb, and centre each random effect by the curvature there, in turn. Gives the top and its scales.

    Centring takes out each effect's conditional sd, so the top comes near the mode of the other parameters
    with the effects integrated out, and not at the joint mode, whose sds are far too large.
    """
    least = density.potential.unit**-2
    curvature = curvatures(density.gradients(cores), point)
    for _ in range(ROUNDS if density.has_random_effects else 1):
        gradient, scales = density.gradient(), np.maximum(curvature, least) ** -0.5
        point = scales * climb(partial(_scaled, gradient, scales), point / scales, CLIMB_STEPS)
        z, loc, scale = density.frames(point)[0]
        shrink = shift_and_shrink(loc, scale, *density.centring)[1]
        curvature = curvatures(density.gradients(cores), point) / shrink**2
        density.centring = centring_from_slopes(z, loc, scale, gradient(point)[1] / shrink, curvature)
        shift, shrink = shift_and_shrink(loc, scale, *density.centring)
        point, curvature = (z - shift) / shrink, curvature * shrink**2
    return point, np.maximum(curvature, least) ** -0.5


def _scaled(gradient: Gradient, scales: Vector, place: Vector) -> tuple[float, Vector]:
    value, slope = gradient(place * scales)
    return value, slope * scales
