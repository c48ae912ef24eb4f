"""NUTS on the CPU: a pilot run adapts the coordinates, then chains run until they have converged."""

from functools import partial
from typing import Any

import numpy as np

from popdyn.inference.chains import Chains
from popdyn.inference.compile.tape import Vector
from popdyn.inference.density import Density
from popdyn.inference.progress import Update, progress_bar
from popdyn.inference.result import Options, Result, Shortfall, available_cores, longer
from popdyn.inference.starts import starting_points

CHAINS = 4
WARMUP = 300
PILOT_WARMUP, PILOT_DRAWS, PILOT_DEPTH = 100, 100, 6
FIRST_DRAWS, MOST_DRAWS = 1_000, 10_000

# While more than a few draws diverge, the chains start again with the next of these targets.
TARGET_ACCEPTS = (0.85, 0.95, 0.99)
FEW_DIVERGENCES = 0.005


def nuts(density: Density, options: Options, shortfall: Shortfall, start: Vector | None = None) -> Result:
    """Sample with nutpie's NUTS.

    Unless `options.draws` is set, the chains are lengthened until they have no `shortfall`, and unless
    `options.target_accept` is set too, they are run again with smaller steps if they diverge.
    `start` is a rough posterior sample, (draw, coordinate), to use in place of the pilot run.
    """
    with progress_bar(options.progress) as update:
        run = _Run(density, options, shortfall, update)
        starts = run.pilot() if start is None else run.rng.choice(density.recentre(start), run.count)
        targets = (
            [options.target_accept]
            if options.target_accept
            else TARGET_ACCEPTS[: 1 if options.draws else None]
        )
        for target in targets:
            result = run.sample(starts, target, is_last=target == targets[-1])
            if target == targets[-1] or not result.info["complete"] or not _diverges(result.stats):
                break
            starts = density.recentre(result.points[:, 9::10])[:, -1]
    return result


def _diverges(stats: dict[str, Any]) -> bool:
    return bool(stats["diverging"].mean() >= FEW_DIVERGENCES)


class _Run:
    def __init__(self, density: Density, options: Options, shortfall: Shortfall, update: Update) -> None:
        self.density, self.options, self.shortfall, self.update = density, options, shortfall, update
        self.rng, self.count, self.gradients = (
            np.random.default_rng(options.seed),
            options.chains or CHAINS,
            0,
        )

    def _chains(self, starts: Vector, warmup: int, most: int, **settings: Any) -> Chains:
        seeds, cores = self.rng.integers(2**63, size=self.count), self.options.cores or available_cores()
        return Chains(self.density, starts, seeds, cores, warmup, most, **settings)

    def pilot(self) -> Vector:
        """Where the chains start, in coordinates that suit the random effects."""
        starts = starting_points(self.density, self.count, self.rng)
        if not self.density.has_random_effects:
            return starts
        with self._chains(starts, PILOT_WARMUP, PILOT_DRAWS, maxdepth=PILOT_DEPTH) as chains:
            chains.run(PILOT_DRAWS, partial(self.update, "Pilot run"))
        self.gradients += chains.gradients()
        return self.density.recentre(chains.points())[:, -1]

    def sample(self, starts: Vector, target: float, is_last: bool) -> Result:
        draws, most, complete = self.options.draws or FIRST_DRAWS, self.options.draws or MOST_DRAWS, True
        again = target in TARGET_ACCEPTS[1:] and not self.options.target_accept
        label = (
            "Some draws diverged: sampling again with smaller steps"
            if again
            else f"Sampling {self.count} chains"
        )
        with self._chains(starts, self.options.warmup or WARMUP, most, target_accept=target) as chains:
            try:
                chains.run(draws, partial(self.update, label))
                while draws < most and (is_last or not _diverges(chains.stats())):
                    if (short := self.shortfall(chains.points(), None)) <= 1:
                        break
                    draws = longer(draws, short, most)
                    chains.run(
                        draws, partial(self.update, f"Not yet converged: going on to {draws:,} draws a chain")
                    )
            except KeyboardInterrupt:
                if chains.length < 4:
                    raise
                complete = False
        stats = chains.stats()
        self.gradients += chains.gradients()
        info = {
            "divergences": int(stats["diverging"].sum()),
            "gradients": self.gradients,
            "warmup": chains.warmup,
        }
        return Result(chains.points(), stats, info | {"target_accept": target, "complete": complete})
