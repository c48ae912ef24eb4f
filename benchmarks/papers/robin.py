"""Bias and coverage of ziPNE's abundance, on data simulated animal by animal from the paper's appendix A.

The estimates and 95% intervals are those of `fit.summary`, by maximum likelihood. No fit is left out.
"""

import warnings

import numpy as np
import pandas as pd
from papers.reproduction import bounded, converged, fitted

import popdyn
from popdyn_robin import VARIANTS, scenario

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


def checks(sets=200, seed=1):
    """The surveys of one data set are not independent, so the standard errors are between data sets."""
    for variant in VARIANTS:
        yield f"{variant}: convergence on the example", converged(fitted("robin", variant))
    for tau, heterogeneity in SCENARIOS:
        table = replicates(tau, heterogeneity, sets, seed)
        by_set, by_survey = (table.groupby(level).mean() for level in ("set", "survey"))
        mean, se, title = by_set.mean(), by_set.sem(), f"{heterogeneity}, tau {tau:g}, {sets} data sets"
        print(
            f"{title}: bias {mean['bias']:+.2%} (se {se['bias']:.2%}),",
            f"coverage {mean['coverage']:.1%} (se {se['coverage']:.1%}),",
            f"by survey {by_survey['coverage'].min():.1%} to {by_survey['coverage'].max():.1%};",
            f"a rate on a boundary in {mean['boundary']:.1%}, other cautions in {mean['other_caution']:.1%}",
        )
        yield (
            title,
            bounded(
                {"bias": (mean["bias"], -MOST_BIAS, MOST_BIAS), "coverage": (mean["coverage"], *COVERAGE)}
            ),
        )
