"""Bias and coverage of ziPNE's abundance, on data simulated animal by animal from the paper's appendix A.

The estimates and 95% intervals are those of `fit.summary`, by maximum likelihood. No fit is left out.

Run: python benchmarks/papers/robin_coverage.py [--sets 200] [--seed 1]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import popdyn
from popdyn_robin import scenario

SCENARIOS = [(tau, heterogeneity) for heterogeneity in ("within", "across") for tau in (0.5, 1.0)]
MOST_BIAS, COVERAGE = 0.03, (0.90, 0.98)
NODES = 9  # enough at these sigmas, and faster than the default


def replicates(tau: float, heterogeneity: str, sets: int, seed: int) -> pd.DataFrame:
    """For each data set and survey: N's relative error, and whether its interval holds the true number."""
    design = popdyn.build_model(
        "robin", variant=f"zipne-{heterogeneity}", marked=120, unmarked=600, surveys=7, nodes=NODES
    )
    tables = []
    for own_seed in np.random.SeedSequence([seed, round(10 * tau)]).generate_state(sets).tolist():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", popdyn.PopdynWarning)  # counted below
            simulated = design.simulate(scenario(mean=5, tau=tau, r=0.9), seed=own_seed)
            fit = simulated.model.fit("mle", seed=own_seed, cores=1, progress=False)
        table = fit.summary("N").join(simulated.truth)
        columns = {
            "bias": table["mean"] / table["value"] - 1,
            "coverage": table["value"].between(table["lower"], table["upper"]),
            "boundary": any("boundary" in caution for caution in fit.cautions),
            "other_caution": any("boundary" not in caution for caution in fit.cautions),
        }
        tables.append(pd.DataFrame(columns, dtype=float))
    return pd.concat(tables, keys=range(sets), names=["set", "survey"])


def main(sets: int = 200, seed: int = 1) -> pd.DataFrame:
    """The surveys of one data set are not independent, so the standard errors are between data sets."""
    rows = {}
    for tau, heterogeneity in SCENARIOS:
        table = replicates(tau, heterogeneity, sets, seed)
        by_set, by_survey = (table.groupby(level).mean() for level in ("set", "survey"))
        row = by_set.mean().to_dict() | by_set[["bias", "coverage"]].sem().add_suffix("_se").to_dict()
        row["met"] = abs(row["bias"]) < MOST_BIAS and COVERAGE[0] <= row["coverage"] <= COVERAGE[1]
        rows[heterogeneity, tau] = row
        print(
            f"{heterogeneity}, tau {tau:g}, {sets} data sets:",
            f"bias {row['bias']:+.2%} (se {row['bias_se']:.2%}),",
            f"coverage {row['coverage']:.1%} (se {row['coverage_se']:.1%}),",
            f"by survey {by_survey['coverage'].min():.1%} to {by_survey['coverage'].max():.1%};",
            f"a rate on a boundary in {row['boundary']:.1%}, other cautions in {row['other_caution']:.1%}:",
            "met" if row["met"] else "MISSED",
            flush=True,
        )
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["heterogeneity", "tau"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200, help="data sets in each scenario")
    parser.add_argument("--seed", type=int, default=1)
    raise SystemExit(not main(**vars(parser.parse_args()))["met"].all())
