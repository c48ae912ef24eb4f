"""How near SVI comes to NUTS on the seal's annual vital rates."""

import pandas as pd
from papers.reproduction import bounded, fitted

VITAL = ["s0", "sN", "sB", "sW", "f3", "f4", "bb", "nb"]


def distances(approximate, exact):
    """By quantity: the medians' difference in posterior sds, and the ratio of the sds."""
    ours, theirs = approximate.summary(), exact.summary()
    table = pd.DataFrame(
        {
            "shift": (ours["median"] - theirs["median"]).abs() / theirs["sd"],
            "sd_ratio": ours["sd"] / theirs["sd"],
        }
    )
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
    return pd.DataFrame.from_dict(rows, "index")


def checks():
    table = compare(fitted("seal", "re-re", method="svi"), fitted("seal", "re-re"))
    print(table.round(2).to_string())
    vital = table.loc["annual vital rates"]
    yield (
        "annual vital rates",
        bounded(
            {
                "median shift": (vital["median_shift"], 0, 0.2),
                "median ratio of sds": (vital["median_sd_ratio"], 0.8, float("inf")),
            }
        ),
    )
