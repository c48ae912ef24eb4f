"""The penguin's five variants on its example, and the checks that a reconstruction allows.

The published fit (Robinson & Butterworth 2010) cannot be reproduced. Its medians are printed beside ours, but
are no check: the example's juvenile shares and tags were simulated from them.
"""

import math

import numpy as np
import pandas as pd
from papers.reproduction import bounded, converged, fitted, reference

import popdyn
from popdyn_penguin import ADULT_COUNTS, C_HAT, VARIANTS

NAMES = {"adult_survival": "S", "reproductive_success": "H", "adult_females": "adults"}
WELL_TAGGED = [f"S[{year}]" for year in range(2002, 2007)]


def counts_inside(fit: popdyn.Fit) -> int:
    """How many of the real adult counts lie within their central 90% predictive intervals."""
    adults = fit["adults"]
    replicates = adults * np.random.default_rng(1).lognormal(0, 0.2, adults.shape)
    low, high = replicates.quantile([0.05, 0.95], ("chain", "draw")).to_numpy()
    return int(((low <= ADULT_COUNTS) & (high >= ADULT_COUNTS)).sum())


def widening(wide: popdyn.Fit, narrow: popdyn.Fit) -> pd.Series:
    """The ratios of the widths of the 90% intervals of survival, in the years that the tags inform most."""
    tables = [fit.summary("S", probability=0.9).loc[WELL_TAGGED] for fit in (wide, narrow)]
    first, second = (table["upper"] - table["lower"] for table in tables)
    return first / second


def beside_published(fit: popdyn.Fit) -> pd.DataFrame:
    table = fit.summary("mean_H", "pJ", *NAMES.values(), probability=0.9, mode=True)
    table = table[["mode", "median", "lower", "upper"]]
    published = reference("penguin_medians").query("model == @fit.model.variant")
    labels = published["quantity"].map(NAMES) + "[" + published["year"].astype(str) + "]"
    return table.assign(published_median=published["median"].set_axis(labels))


def checks():
    fits = {variant: fitted("penguin", variant) for variant in sorted(VARIANTS)}
    print("Variant D, with 90% intervals", beside_published(fits["D"]).round(3).to_string(), sep="\n")
    for variant, fit in fits.items():
        yield f"{variant}: convergence", converged(fit)
    inside = {variant: (counts_inside(fit), 18, len(ADULT_COUNTS)) for variant, fit in fits.items()}
    yield "counts within their 90% intervals", bounded(inside)
    ratios, root = widening(fits["D"], fits["C"]), math.sqrt(C_HAT)
    print(f"Widths, D / C: {ratios.min():.2f} to {ratios.max():.2f}; published 1.6 to 1.8.")
    equal, estimated = (fits[variant]["mean_H"].median().item() for variant in "AB")
    print(f"Median of mean_H: {equal:.2f} in A, {estimated:.2f} in B.")
    compared = {
        "D / C: mean width of S, 2002 to 2006": (ratios.mean(), 0.8 * root, 1.05 * root),
        "A / B: median of mean_H": (equal / estimated, 0, 1),
    }
    yield "variants compared", bounded(compared)
