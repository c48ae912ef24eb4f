"""Courses that a population might take, for simulations, predictive checks and forecasts."""

import numpy as np
import torch

from popdyn.likelihoods.integers import Array, advance_integers, draw_poisson, draw_whole
from popdyn.likelihoods.process import Process
from popdyn.likelihoods.term import State

Generator = np.random.Generator


def first_census(process: Process, state: State, known: Array, rng: Generator) -> tuple[Array, Array]:
    """Fresh (stage,) sizes and (entry,) immigrants. `known` has the sizes that are given, or nan."""
    arrivals = _fresh_immigrants(process, state, rng)
    room = (known - process.releases[0].numpy())[process.into.numpy()].clip(0)
    arrivals[0] = np.where(np.isnan(room) | ~process.arrives[0].numpy(), arrivals[0], room)
    return (process.initial.sample(state) + process.added(torch.from_numpy(arrivals))[0]).numpy(), arrivals[0]


def simulated_course(process: Process, state: State, rng: Generator, as_fitted: bool = False) -> State:
    """A new course from the state's first census, in whole animals if the population is stochastic.

    `as_fitted` is for a predictive check. It keeps the state's immigrants, and draws a stage's fates
    apart, as the likelihood has them: a multinomial would vary less than the fit allows.
    """
    assert state.immigrants is not None
    fresh = _fresh_immigrants(process, state, rng)
    fresh[..., 0, :] = state.immigrants[..., 0, :]
    if not as_fitted:
        state = State(state.rates, state.abundance, torch.from_numpy(fresh))
    return _follow(process, state, rng if process.population.stochastic else None, not as_fitted)


def expected_course(process: Process, state: State) -> State:
    """The mean sizes, given only the state's first census, rates and immigrants."""
    return _follow(process, state, None, True)


def advance(
    process: Process, sizes: Array, weights: Array, rng: Generator | None, compete: bool = True
) -> Array:
    """The next (..., stage) sizes, by (..., flow) weights: whole animals, or without `rng` the mean."""
    source, binomial = process.source.numpy(), process.binomial.numpy()
    if rng is None:
        moved = sizes[..., source] * weights
    else:
        fate = np.array([compete and flow.kind == "fate" for flow in process.flows])
        moved = advance_integers(sizes, weights, source, fate, binomial, rng, process.after)
    return np.asarray(moved @ np.eye(len(process.stages))[process.target.numpy()])


def _fresh_immigrants(process: Process, state: State, rng: Generator) -> Array:
    expected = (process.numbers(state)[..., 0, :, :] * process.arrives).numpy()
    return np.where(process.poisson, draw_poisson(expected, rng), expected)


def _follow(process: Process, state: State, rng: Generator | None, compete: bool) -> State:
    assert state.abundance is not None and state.immigrants is not None
    added, weights = process.added(state.immigrants).numpy(), process.weights(state)[..., 0, :, :].numpy()
    sizes = [state.abundance[..., 0, :].numpy()]
    if rng is not None:
        sizes, added = [np.round(sizes[0])], draw_whole(added, rng) if (added % 1).any() else added
    for time in range(1, len(process.occasions)):
        sizes.append(
            advance(process, sizes[-1], weights[..., time - 1, :], rng, compete) + added[..., time, :]
        )
    return State(state.rates, torch.from_numpy(np.stack(sizes, -2)), state.immigrants)
