"""Single-state histories with known faults, simulated without the package's own simulator."""

import numpy as np

import popdyn

CJS = popdyn.LifeCycle({"alive -> alive": "phi"}, detection={"alive": "p"})


def histories(seed, transients=0.0, after_capture=0.5, flock=1, marked=200, occasions=8):
    """Survival is 0.75 and detection 0.5, but `after_capture`. A `flock` shares one history."""
    rng = np.random.default_rng(seed)
    first = np.repeat(np.arange(occasions - 1), marked // flock)
    codes, alive = np.eye(occasions, dtype=int)[first], rng.random(len(first)) >= transients
    for time in range(1, occasions):
        on = first < time
        alive &= ~on | (rng.random(len(first)) < 0.75)
        codes[:, time] |= (
            on & alive & (rng.random(len(first)) < np.where(codes[:, time - 1], after_capture, 0.5))
        )
    return popdyn.Histories(codes=codes, frequency=np.full(len(first), flock))
