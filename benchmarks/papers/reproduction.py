"""What the reproductions share: fits on default settings, and checks of them as rows of a table."""

import os
from pathlib import Path

import pandas as pd
from common import SHARED, real_model

import popdyn

_made = {}


def fitted(name, variant=None, *, method="nuts", emigration=None, **settings):
    """Made once however many reproductions use it, and kept between runs if POPDYN_FITS names a folder."""
    rates = {} if emigration is None else {"emigration": emigration}
    title = " ".join([name, *filter(None, [variant]), *(f"{k}={v}" for k, v in (rates | settings).items())])
    if (title, method) in _made:
        return _made[title, method]
    folder = os.environ.get("POPDYN_FITS")
    if folder and (kept := Path(folder, f"{title} {method}.nc".replace(" ", "_"))).exists():
        fit = popdyn.load_fit(kept)
    else:
        fit = real_model(name, variant, rates=rates, **settings).fit(method, seed=1, progress=False)
        if folder:
            fit.save(kept)
    print(f"{title}, by {method} in {fit.run['seconds']:.0f} s. {fit.verdict}", flush=True)
    return _made.setdefault((title, method), fit)


def reference(name, **options):
    return pd.read_csv(SHARED / "reference" / f"{name}.csv", **options)


def beside(ours, published, within):
    """Rows that are met if ours is `within` that much of the published value."""
    table = pd.DataFrame({"published": published}).assign(ours=pd.Series(ours), within=within)
    return table.assign(met=(table["ours"] - table["published"]).abs() <= table["within"])


def bounded(checks):
    """Rows from {label: (ours, least, most)}."""
    table = pd.DataFrame.from_dict(checks, "index", columns=["ours", "least", "most"])
    return table.assign(met=table["ours"].between(table["least"], table["most"]))


def converged(fit, divergences=0.01):
    run = fit.run
    return bounded(
        {
            "R-hat": (run["max_rhat"], 0, 1.01),
            "ESS": (run["min_ess"], 400, float("inf")),
            "share diverged": (run["divergences"] / run["draws"], 0, divergences),
            "on the fast path": (int(run["fast_path"]), 1, 1),
        }
    )
