"""Simulate the robin's example: three sites, with the covariates of the paper's table D1."""

from pathlib import Path

import numpy as np
import pandas as pd

import popdyn
import popdyn_robin

FOLDER = Path(__file__).parents[1] / "plugins/popdyn_robin/simulated"
SURVEYS = ["2005-Mar", "2005-Aug", "2006-Mar", "2006-Aug", "2007-Mar", "2007-Aug"]
INTERVALS = [1.25, 1.75, 1.25, 1.75, 1.25]  # in units of four months
MARKED = {"east": [24, 6, 8, 4, 8, 4], "north": [0, 20, 8, 4, 8, 4], "west": [28, 6, 8, 4, 8, 4]}
UNMARKED = {"east": 60, "north": 40, "west": 80}


def design(rng: np.random.Generator) -> popdyn.Resightings:
    """Juveniles are marked before a March survey, and are adults by the next."""
    animals = [(site, t) for site, counts in MARKED.items() for t, n in enumerate(counts) for _ in range(n)]
    sites, first = np.array([site for site, _ in animals]), np.array([t for _, t in animals])
    since = np.arange(len(SURVEYS)) - first[:, None]
    young = (first % 2 == 0) & (rng.random(len(first)) < 0.5)
    surveys = [
        {
            "survey": survey,
            "site": site,
            "unmarked_seen": 1,
            "known_marks": counts[t] if not sum(counts[:t]) else np.nan,
            "season": "breeding" if survey.endswith("Aug") else "winter",
            "treatment": "rat control" if site == "west" and t >= 3 else "none",
        }
        for t, survey in enumerate(SURVEYS)
        for site, counts in MARKED.items()
        if sum(counts[: t + 1])
    ]
    return popdyn.Resightings(
        codes=np.where(since < 0, -1, 0),
        surveys=pd.DataFrame(surveys).assign(unidentified=1),
        occasions=SURVEYS,
        intervals=INTERVALS,
        covariates=pd.DataFrame({"site": sites, "sex": rng.choice(["female", "male"], len(first))}),
        varying={"age": np.where(young[:, None] & (since < 2), "juvenile", "adult").astype(object)},
    )


def main() -> None:
    model = popdyn_robin.build(design(np.random.default_rng(1)), "open").with_rates({"superpopulation": 1000})
    values = popdyn_robin.scenario(mean=4, tau=1) | {"phi": 0.9, "h": 0.9, "psi": 0.02, "c": 0.1}
    values |= {f"psi_first[{site}]": size / 1000 for site, size in UNMARKED.items()}
    simulated = model.simulate(values, seed=1)
    FOLDER.mkdir(exist_ok=True)
    simulated.model.data[0].write(FOLDER / "resightings.csv")
    simulated.truth.round(4).to_csv(FOLDER / "truth.csv", lineterminator="\n")


if __name__ == "__main__":
    main()
