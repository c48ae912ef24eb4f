"""Bias and coverage of ziPNE's abundance, on data simulated animal by animal from the paper's appendix A.

The interval is the Wald interval of log N, from the estimate and its standard error.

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
Z_95 = 1.959964


def replicates(tau: float, heterogeneity: str, sets: int, seed: int) -> pd.DataFrame:
    """For each data set, over its seven surveys: N's relative error, and its 95% interval's coverage."""
    design = popdyn.build_model(
        "robin", variant=f"zipne-{heterogeneity}", marked=120, unmarked=600, surveys=7
    )
    rows = []
    for own_seed in np.random.SeedSequence([seed, round(10 * tau)]).generate_state(sets).tolist():
        simulated = design.simulate(scenario(mean=5, tau=tau, r=0.9), seed=own_seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", popdyn.PopdynWarning)  # counted below; no fit is left out
            fit = simulated.model.fit("mle", seed=own_seed, cores=1, progress=False)
        table = fit.summary("N").join(simulated.truth)
        covered = abs(np.log(table["mean"] / table["value"])) < Z_95 * table["sd"] / table["mean"]
        error = table["mean"] / table["value"] - 1
        rows.append({"bias": error.mean(), "coverage": covered.mean(), "cautioned": bool(fit.cautions)})
    return pd.DataFrame(rows)


def main(sets: int = 200, seed: int = 1) -> pd.DataFrame:
    """The surveys of one data set are not independent, so the standard errors are between data sets."""
    rows = {}
    for tau, heterogeneity in SCENARIOS:
        table = replicates(tau, heterogeneity, sets, seed)
        row = table.mean().to_dict() | table[["bias", "coverage"]].sem().add_suffix("_se").to_dict()
        row["met"] = abs(row["bias"]) < MOST_BIAS and COVERAGE[0] <= row["coverage"] <= COVERAGE[1]
        rows[heterogeneity, tau] = row
        print(
            f"{heterogeneity}, tau {tau:g}, {sets} data sets:",
            f"bias {row['bias']:+.2%} (se {row['bias_se']:.2%}),",
            f"coverage {row['coverage']:.1%} (se {row['coverage_se']:.1%}),",
            f"cautions on {row['cautioned']:.0%}: {'met' if row['met'] else 'MISSED'}",
            flush=True,
        )
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["heterogeneity", "tau"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200, help="data sets in each scenario")
    parser.add_argument("--seed", type=int, default=1)
    raise SystemExit(not main(**vars(parser.parse_args()))["met"].all())
