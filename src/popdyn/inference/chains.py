"""nutpie's NUTS chains, which can be asked for more draws after they have given some."""

import threading
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from popdyn.inference.compile.tape import Vector
from popdyn.inference.density import Density

# ArviZ's names for nutpie's statistics.
_STATS = {
    "diverging": "diverging",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "step_size": "step_size",
    "energy": "energy",
    "lp": "logp",
    "acceptance_rate": "mean_tree_accept",
}


def _has_ended(sampler: Any) -> bool:
    try:
        return bool(sampler.is_finished)
    except TimeoutError:  # nutpie's way of saying no
        return False


class Chains:
    """One nutpie sampler for each start, at most `cores` of them running at a time.

    nutpie cannot resume a finished run. So each chain is started for `most` draws, and its thread waits
    inside the callback that receives a draw until more are wanted. The draws do not depend on timing.
    """

    def __init__(
        self,
        density: Density,
        starts: Vector,
        seeds: Any,
        cores: int,
        warmup: int,
        most: int,
        **settings: Any,
    ) -> None:
        import nutpie  # takes seconds

        self.warmup = warmup
        self._density, self._cores = density, cores
        self._draws: list[list[Vector]] = [[] for _ in starts]
        self._wanted, self._stopping = 0, False
        self._error: Exception | None = None
        self._running: set[int] = set()
        self._turn = threading.Condition()
        self._stats: list[dict[str, NDArray[Any]]] = []
        self._samplers: list[Any] = []
        self._start = lambda chain: nutpie.sample(
            self._model(chain, starts[chain]),
            draws=most + 2,
            tune=warmup,
            chains=1,
            cores=1,
            seed=int(seeds[chain]),
            blocking=False,
            progress_bar=False,
            return_raw_trace=True,
            **settings,
        )

    def __enter__(self) -> Self:
        self._samplers.extend(self._start(chain) for chain in range(len(self._draws)))
        return self

    def __exit__(self, *_: object) -> None:
        with self._turn:
            self._stopping = True
            self._turn.notify_all()
        for sampler in self._samplers:
            table = sampler.abort().get_arrow_trace()[1][0]
            self._stats.append(
                {ours: np.asarray(table.column(theirs).to_numpy()) for ours, theirs in _STATS.items()}
            )

    @property
    def length(self) -> int:
        """How many draws after warm-up every chain has. nutpie has not yet stored the statistics of the newest."""
        return max(0, min(self._wanted, *map(len, self._draws)) - self.warmup - 1)

    def run(self, draws: int, watch: Callable[[int, int], None]) -> None:
        """Go on until each chain has `draws` draws after warm-up, calling `watch(done, total)` meanwhile."""
        with self._turn:
            self._wanted = self.warmup + draws + 1
            self._turn.notify_all()
        while self.length < draws:
            watch(sum(map(len, self._draws)), self._wanted * len(self._draws))
            if self._error:
                raise self._error
            for sampler, made in zip(self._samplers, self._draws, strict=True):
                if _has_ended(sampler) and len(made) < self._wanted:
                    self._samplers.remove(sampler)
                    sampler.wait()  # raises nutpie's reason
                    raise RuntimeError("A chain stopped early.")
            with self._turn:
                self._turn.wait_for(lambda: self.length >= draws, timeout=0.2)

    def points(self) -> Vector:
        """(chain, draw, coordinate), after warm-up."""
        return np.array([draws[self.warmup : self.warmup + self.length] for draws in self._draws])

    def stats(self) -> dict[str, NDArray[Any]]:
        """(chain, draw) statistics after warm-up, once the chains have been stopped."""
        kept = slice(self.warmup, self.warmup + self.length)
        return {name: np.stack([stats[name][kept] for stats in self._stats]) for name in _STATS}

    def gradients(self) -> int:
        """How many leapfrog steps were taken, warm-up included."""
        return sum(int(stats["n_steps"][: self.warmup + self.length].sum()) for stats in self._stats)

    def _may_run(self, chain: int) -> bool:
        # The chains that are furthest behind go first, so that an interrupted run has draws from all.
        behind = sorted((len(draws), i) for i, draws in enumerate(self._draws) if i not in self._running)
        first = (i for made, i in behind[: self._cores - len(self._running)] if made < self._wanted)
        return self._stopping or chain in first

    def _take_turn(self, chain: int) -> None:
        with self._turn:
            self._running.discard(chain)
            self._turn.notify_all()
            self._turn.wait_for(lambda: self._may_run(chain))
            self._running.add(chain)

    def _model(self, chain: int, start: Vector) -> Any:
        from nutpie.compiled_pyfunc import from_pyfunc

        gradient, draws, nothing = self._density.gradient(), self._draws[chain], {"unused": np.zeros(1)}

        def guarded(point: Vector) -> tuple[float, Vector]:
            try:
                return gradient(point)
            except Exception as error:  # raising inside the sampler would poison it
                self._error = error
                return np.nan, np.zeros(len(point))

        def receive(point: Vector) -> dict[str, Vector]:
            draws.append(point.copy())
            if len(draws) >= self._wanted or len(draws) % 100 == 1:
                self._take_turn(chain)
            return nothing

        return from_pyfunc(
            self._density.size,
            lambda: gradient if self._density.tape else guarded,
            lambda *_: receive,
            [np.dtype("float64")],
            [(1,)],
            ["unused"],
            make_initial_point_fn=lambda _: start.copy(),
        )
