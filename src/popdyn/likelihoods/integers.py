"""Demographic stochasticity in whole animals.

Each draw is the quantile of one uniform number, so runs with one seed and different rates stay comparable.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def draw_poisson(mean: Array, rng: np.random.Generator) -> Array:
    from popdyn.likelihoods.quantiles import count_quantile

    return count_quantile(rng.random(np.shape(mean)), mean, 0.0)


def draw_binomial(trials: Array, chance: Array, rng: np.random.Generator) -> Array:
    from popdyn.likelihoods.quantiles import count_quantile

    uniform, chance = rng.random(np.shape(trials)), np.clip(chance, 0, 1)
    likely = chance > 0.5  # then the failures are fewer to count
    rarer = np.where(likely, 1 - chance, chance)
    drawn = np.minimum(count_quantile(np.where(likely, 1 - uniform, uniform), trials * rarer, rarer), trials)
    return np.where(likely, trials - drawn, drawn)


def draw_whole(amount: Array, rng: np.random.Generator) -> Array:
    """Round up or down at random, so that the mean stays as it is."""
    return np.floor(amount + rng.random(np.shape(amount)))


def advance_integers(
    sizes: Array,
    weights: Array,
    source: NDArray[np.int64],
    fate: NDArray[np.bool_],
    binomial: NDArray[np.bool_],
    rng: np.random.Generator,
    after: Mapping[int, int],
) -> Array:
    """(..., flow) animals. The fates of a stage are one multinomial, drawn as a chain of binomials.

    Args:
        after: for a flow of births, the earlier flow whose animals are the parents.
    """
    moved, left, rest = np.empty(weights.shape), sizes.copy(), np.ones(sizes.shape)
    for flow, stage in enumerate(source):
        weight = weights[..., flow]
        if fate[flow]:
            moved[..., flow] = draw_binomial(left[..., stage], weight / rest[..., stage].clip(1e-300), rng)
            left[..., stage] -= moved[..., flow]
            rest[..., stage] -= weight
            continue
        animals = sizes[..., stage]
        if flow in after:
            animals, weight = moved[..., after[flow]], weight / weights[..., after[flow]].clip(1e-300)
        moved[..., flow] = (
            draw_binomial(animals, weight, rng) if binomial[flow] else draw_poisson(animals * weight, rng)
        )
    return moved
