"""The falcon's `cjs` written out: with Pyro's own enumeration, and with a forward algorithm in NumPyro."""

import numpy as np

STAGES = ["first", "nonbreeder", "breeder"]
VITAL = [f"{kind}_{stage}" for kind in ("s", "psi") for stage in STAGES]
DETECTION = ["p_nonbreeder", "p_breeder"]


def unique_histories(model):
    """Each distinct history's group (sex by origin), codes and count; and each year's effort."""
    histories = model.data[0]
    group = 2 * histories.covariates["sex"].cat.codes + histories.covariates["origin"].cat.codes
    table, counts = np.unique(np.column_stack([group, histories.codes]), axis=0, return_counts=True)
    effort = model.covariates["effort"].cat.codes.to_numpy()[1:]
    return table[:, 0].astype(int), table[:, 1:].astype(int), counts, effort.astype(int)


def matrices(r, xp):
    """(group, time, state, state) transitions and (group, time, state, event) emissions; event 0 is not seen.

    States: first-year, non-breeder, breeder, recovered, dead, emigrated, emigrated and dead.
    """
    zero = 0 * r["s_first"]
    one, leave, found = zero + 1, r["emigration"], r["recovery"]

    def living(s, breed):
        staying = [zero, s * (1 - breed), s * breed, (1 - s) * found, (1 - s) * (1 - found)]
        return [p * (1 - leave) for p in staying] + [s * leave, (1 - s) * leave]

    def certain(position, size):
        return [one if i == position else zero for i in range(size)]

    moves = [
        living(r["s_first"], r["psi_first"]),
        living(r["s_nonbreeder"], r["psi_nonbreeder"]),
        living(r["s_breeder"], 1 - r["psi_breeder"]),
        *(certain(state, 7) for state in (4, 4, 5, 6)),
    ]
    events = [
        certain(1, 5),
        [1 - r["p_nonbreeder"], zero, r["p_nonbreeder"], zero, zero],
        [1 - r["p_breeder"], zero, zero, r["p_breeder"], zero],
        *(certain(event, 5) for event in (4, 0, 0, 0)),
    ]
    return (xp.stack([xp.stack(row, -1) for row in rows], -2) for rows in (moves, events))


def _rates(sample, dist, xp, expit, effort, tensor):
    """Non-centred year effects, with the paper's priors."""
    uniform, rates = dist.Uniform(tensor(0.0), tensor(1.0)), {}
    for name in VITAL + DETECTION:
        mean = sample(f"mean_{name}", uniform.expand([4, 1 + (name in DETECTION)]).to_event(2))
        sd = sample(f"sd_{name}", dist.HalfNormal(tensor(2.0)).expand([4, 1]).to_event(2))
        z = sample(f"z_{name}", dist.Normal(tensor(0.0), tensor(1.0)).expand([4, len(effort)]).to_event(2))
        logit = xp.log(mean) - xp.log1p(-mean)
        rates[name] = expit((logit[:, effort] if name in DETECTION else logit) + sd * z)
    return rates | {name: sample(name, uniform) for name in ("emigration", "recovery")}


def pyro_model(model):
    import pyro
    import pyro.distributions as dist
    import torch

    group, codes, counts, effort = map(torch.from_numpy, unique_histories(model))
    first = (codes > 0).int().argmax(1)
    start = codes[torch.arange(len(codes)), first] - 1

    def enumerated():
        rates = _rates(pyro.sample, dist, torch, torch.sigmoid, effort, lambda x: torch.tensor(x).double())
        moves, events = matrices(rates, torch)
        with pyro.plate("histories", len(codes)), pyro.poutine.scale(scale=counts.double()):
            state = start
            for time in pyro.markov(range(1, codes.shape[1])):
                chances = torch.where(
                    (time > first)[:, None], moves[group, time - 1, state], torch.eye(7)[start].double()
                )
                state = pyro.sample(
                    f"state_{time}", dist.Categorical(chances), infer={"enumerate": "parallel"}
                )
                seen = dist.Categorical(events[group, time - 1, state]).mask(time > first)
                pyro.sample(f"event_{time}", seen, obs=codes[:, time])

    return enumerated


def numpyro_model(model):
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    group, codes, counts, effort = unique_histories(model)
    first = (codes > 0).argmax(1)
    start = np.eye(7)[codes[np.arange(len(codes)), first] - 1]

    def marginal():
        moves, events = matrices(_rates(numpyro.sample, dist, jnp, jax.nn.sigmoid, effort, float), jnp)

        def step(alpha, inputs):
            time, move, emit, code = inputs
            new = jnp.einsum("ns,nsr->nr", alpha, move[group]) * emit[group, :, code]
            return jnp.where((time > first)[:, None], new, alpha), None

        inputs = (np.arange(1, codes.shape[1]), moves.swapaxes(0, 1), events.swapaxes(0, 1), codes.T[1:])
        numpyro.factor("histories", jnp.log(jax.lax.scan(step, start, inputs)[0].sum(1)) @ counts)

    return marginal
