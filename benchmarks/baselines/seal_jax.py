"""The seal's histories by a dense forward algorithm in JAX, with matrices written out."""

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

PB0, PB1, PB2, PB3, PB4, BR, NB = range(7)


def transitions(r, loss):
    """(time, state, state); a state is 2 * stage + tags - 1, and the last is dead or without tags."""
    moves = {
        (PB0, PB1): r["s0"],
        (PB1, PB2): r["sN"],
        (PB2, PB3): r["sN"] * (1 - r["f3"]),
        (PB2, BR): r["sN"] * r["f3"],
        (PB3, PB4): r["sN"] * (1 - r["f4"]),
        (PB3, BR): r["sN"] * r["f4"],
        (PB4, BR): r["sN"],
        (BR, BR): r["sB"] * r["bb"],
        (BR, NB): r["sB"] * (1 - r["bb"]),
        (NB, BR): r["sN"] * r["nb"],
        (NB, NB): r["sN"] * (1 - r["nb"]),
    }
    source, target = np.array(list(moves)).T
    stages = jnp.zeros((len(r["s0"]), 7, 7)).at[:, source, target].set(jnp.stack(list(moves.values()), 1))
    alive = jnp.pad(
        jnp.kron(stages, jnp.array([[[1 - loss, 0], [loss, 1 - loss]]])), ((0, 0), (0, 1), (0, 0))
    )
    return jnp.concatenate([alive, 1 - alive.sum(-1, keepdims=True)], -1)


def emissions(r):
    """(time, event, state), with the authors' events 1 to 14, and 0 for not seen."""
    periods = [(1, 1, 1), (1, 1, 0), (1, 0, 1), (1, 0, 0), (0, 1, 1), (0, 1, 0), (0, 0, 1)]
    chances = jnp.stack([r["qB"], r["p_odd"], r["p_even"]], 1)
    breeders = jnp.where(np.array(periods, bool), chances[:, None], 1 - chances[:, None]).prod(-1)
    stages = jnp.zeros((len(chances), 7, 7)).at[:, :, BR].set(breeders)
    stages = stages.at[:, 3, np.array([PB1, PB2, PB3, PB4, NB])].set(r["qN"][:, None])
    seen = jnp.pad(jnp.kron(stages, jnp.eye(2)[None]), ((0, 0), (0, 0), (0, 1)))
    return jnp.concatenate([1 - seen.sum(1, keepdims=True), seen], 1)


def make_gradient(histories):
    """A jitted function from the rates to the log likelihood and its gradient, and the histories' number."""
    table = np.column_stack([histories.covariates["tagloc"].cat.codes, histories.codes])
    table, counts = np.unique(table, axis=0, return_counts=True)
    place, codes = table[:, 0], table[:, 1:].astype(int)
    first = (codes > 0).argmax(1)
    start = np.eye(15)[2 * PB0 + (codes[np.arange(len(codes)), first] + 1) % 2]

    def forward(moves, emits, rows):
        def step(alpha, inputs):
            time, move, emit, code = inputs
            return jnp.where((time > first[rows])[:, None], (alpha @ move) * emit[code], alpha), None

        inputs = (np.arange(1, codes.shape[1]), moves, emits, codes[rows].T[1:])
        return jnp.log(jax.lax.scan(step, start[rows], inputs)[0].sum(1)) @ counts[rows]

    def log_likelihood(rates):
        # One matrix product for each tag location is several times faster than a `vmap` over histories.
        emits = emissions(rates)
        return sum(
            forward(transitions(rates, loss), emits, place == i) for i, loss in enumerate(rates["tag_loss"])
        )

    return jax.jit(jax.value_and_grad(log_likelihood)), len(codes)
