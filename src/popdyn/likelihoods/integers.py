"""Demographic stochasticity in whole animals.

Each draw is the quantile of one uniform number, so runs with one seed and different rates stay comparable.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Beyond this the relative sd is negligible, and quantile functions fail.
_HUGE = 1e9


def _uniform(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    return rng.random(shape).clip(1e-15)


def draw_poisson(mean: Array, rng: np.random.Generator) -> Array:
    from scipy.stats import poisson

    return np.where(mean < _HUGE, poisson.ppf(_uniform(mean.shape, rng), mean.clip(0, _HUGE)), mean)


def draw_binomial(trials: Array, chance: Array, rng: np.random.Generator) -> Array:
    from scipy.stats import binom

    chance = chance.clip(0, 1)
    drawn = binom.ppf(_uniform(trials.shape, rng), trials.clip(0, _HUGE), chance)
    return np.where(trials < _HUGE, drawn, trials * chance)


def advance_integers(
    sizes: Array,
    weights: Array,
    source: NDArray[np.int64],
    fate: NDArray[np.bool_],
    binomial: NDArray[np.bool_],
    rng: np.random.Generator,
) -> Array:
    """(..., flow) animals. The fates of a stage are one multinomial, drawn as a chain of binomials."""
    moved, left, rest = np.empty(weights.shape), sizes.copy(), np.ones(sizes.shape)
    for flow, stage in enumerate(source):
        weight = weights[..., flow]
        if fate[flow]:
            moved[..., flow] = draw_binomial(left[..., stage], weight / rest[..., stage].clip(1e-300), rng)
            left[..., stage] -= moved[..., flow]
            rest[..., stage] -= weight
        elif binomial[flow]:
            moved[..., flow] = draw_binomial(sizes[..., stage], weight, rng)
        else:
            moved[..., flow] = draw_poisson(sizes[..., stage] * weight, rng)
    return moved
