"""The hoopoe, from its model file, against the posterior of Schaub & Kéry (2022, chapter 9).

Run: python benchmarks/papers/hoopoe.py
"""

import os
from pathlib import Path
from typing import Any

import pandas as pd

import popdyn

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("POPDYN_SHARED", ROOT.parent / "shared"))
MOST_SDS = 0.3
PUBLISHED = {
    "mean_s_juv": (0.123, 0.012),
    "mean_s_ad": (0.364, 0.020),
    "mean_omega": (0.281, 0.047),
    "mean_f1": (5.463, 0.286),
    "mean_f2": (6.137, 0.381),
    "p": (0.794, 0.033),
    "p_juv": (0.604, 0.040),
    "N[2017]": (48.1, 3.9),
}


def compare(folder: Path, **options: Any) -> tuple[pd.DataFrame, popdyn.Fit]:
    fit = popdyn.build_model(ROOT / "examples/hoopoe.toml", folder).fit(seed=1, progress=False, **options)
    table = pd.DataFrame.from_dict(PUBLISHED, "index", columns=["published", "published_sd"])
    table = table.join(fit.summary()[["mean", "sd"]])
    table["sds_off"] = (table["mean"] - table["published"]) / table["published_sd"]
    return table.assign(met=table["sds_off"].abs() < MOST_SDS), fit


def main() -> pd.DataFrame:
    table, fit = compare(SHARED / "data/hoopoe")
    print(table.round(3), fit.verdict, sep="\n")
    return table


if __name__ == "__main__":
    raise SystemExit(not main()["met"].all())
