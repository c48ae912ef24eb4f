"""How near SVI comes to NUTS on the seal's annual vital rates.

Run: python benchmarks/reproduce.py svi
"""

import pandas as pd
from common import fitted

VITAL = ["s0", "sN", "sB", "sW", "f3", "f4", "bb", "nb"]


def distances(approximate, exact):
    """By quantity: the medians' difference in posterior sds, and the ratio of the sds."""
    ours, theirs = approximate.summary(), exact.summary()
    table = pd.DataFrame({"shift": (ours["median"] - theirs["median"]).abs() / theirs["sd"], "sd_ratio": ours["sd"] / theirs["sd"]})
    return table[theirs["sd"] > 0]


def compare(approximate, exact):
    table = distances(approximate, exact)
    names = table.index.str.partition("[").get_level_values(0)
    parts = {
        "annual vital rates": names.isin(VITAL) & table.index.str.contains("[", regex=False),
        "their sds": names.str.startswith("sd_"),
        "immigrants": names == "immigrants",
        "abundance": names == "N",
    }
    rows = {
        part: {
            "median_shift": table["shift"][rows].median(),
            "worst_shift": table["shift"][rows].max(),
            "at": table["shift"][rows].idxmax(),
            "median_sd_ratio": table["sd_ratio"][rows].median(),
            "least_sd_ratio": table["sd_ratio"][rows].min(),
        }
        for part, rows in parts.items()
    }
    found = pd.DataFrame.from_dict(rows, "index")
    # Only the vital rates have a target.
    return found.assign(met=(found.index != "annual vital rates") | (found["median_shift"] <= 0.2) & (found["median_sd_ratio"] >= 0.8))


def main():
    table = compare(approximate := fitted("seal", "re-re", method="svi"), fitted("seal", "re-re"))
    print(table.round(2).to_string(), approximate.verdict, sep="\n")
    return table
