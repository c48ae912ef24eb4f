"""NUTS on the CPU: a pilot run adapts the coordinates, then chains run until they have converged."""

import os
from functools import partial
from typing import Any

import numpy as np

from popdyn.inference.chains import Chains
from popdyn.inference.compile.tape import Vector
from popdyn.inference.density import Density
from popdyn.inference.progress import progress_bar
from popdyn.inference.result import Options, Result, Shortfall, available_cores
from popdyn.inference.starts import starting_points

X = lambda k, d: type(d)(os.environ.get(k, d))

CHAINS = 4
WARMUP = X("WARM", 400)
PILOT_WARMUP, PILOT_DRAWS = X("PW", 100), X("PD", 100)
FIRST_DRAWS, MOST_DRAWS = 1_000, 10_000
GROWTH = (1.25, 1.6)  # the least and most by which chains are lengthened at a time


def nuts(density: Density, options: Options, shortfall: Shortfall, start: Vector | None = None) -> Result:
    """Sample with nutpie's NUTS.

    Unless `options.draws` is set, the chains are lengthened until they have no `shortfall`.
    `start` is a rough posterior sample, (draw, coordinate), to use in place of the pilot run.
    """
    rng = np.random.default_rng(options.seed)
    count, cores = options.chains or CHAINS, options.cores or available_cores()
    gradients, complete = 0, True

    def chains_from(starts: Vector, warmup: int, most: int, **settings: Any) -> Chains:
        return Chains(density, starts, rng.integers(2**63, size=count), cores, warmup, most, **settings)

    with progress_bar(options.progress) as update:
        if start is not None:
            starts = rng.choice(density.recentre(start), count)
        else:
            starts = starting_points(density, count, rng)
            for _ in range(X("PILOTS", 1) if density.has_random_effects else 0):
                with chains_from(starts, PILOT_WARMUP, PILOT_DRAWS, maxdepth=X("PDEPTH", 7)) as pilot:
                    pilot.run(PILOT_DRAWS, partial(update, "Pilot run"))
                starts, gradients = density.recentre(pilot.points())[:, -1], gradients + pilot.gradients()
                if X("V", 0):
                    print(
                        "pilot",
                        pilot.gradients(),
                        pilot.stats()["diverging"].mean(),
                        pilot.stats()["step_size"][:, -1],
                    )

        draws, most = options.draws or FIRST_DRAWS, options.draws or MOST_DRAWS
        settings = {"target_accept": options.target_accept or X("TA", 0.8)}
        if X("LR", 0):
            settings |= {
                "low_rank_modified_mass_matrix": True,
                "mass_matrix_eigval_cutoff": X("CUT", 2.0),
                "mass_matrix_gamma": X("GAM", 1e-5),
            }
        with chains_from(starts, options.warmup or WARMUP, most, **settings) as chains:
            try:
                chains.run(draws, partial(update, f"Sampling {count} chains"))
                while draws < most and (short := shortfall(chains.points())) > 1:
                    draws = min(most, int(round(draws * np.clip(short, *GROWTH), -2)))
                    chains.run(
                        draws, partial(update, f"Not yet converged: going on to {draws:,} draws a chain")
                    )
            except KeyboardInterrupt:
                if chains.length < 4:
                    raise
                complete = False
    stats = chains.stats()
    info = {
        "divergences": int(stats["diverging"].sum()),
        "gradients": gradients + chains.gradients(),
        "warmup": chains.warmup,
        "complete": complete,
    }
    return Result(chains.points(), stats, info)
