"""The hoopoe, from its model file, against the posterior of Schaub & Kéry (2022, chapter 9)."""

from pathlib import Path

import pandas as pd
from common import SHARED
from papers.reproduction import beside, converged

import popdyn

MODEL_FILE = Path(__file__).parents[2] / "examples/hoopoe.toml"
PUBLISHED = pd.DataFrame.from_dict(
    {
        "mean_s_juv": (0.123, 0.012),
        "mean_s_ad": (0.364, 0.020),
        "mean_omega": (0.281, 0.047),
        "mean_f1": (5.463, 0.286),
        "mean_f2": (6.137, 0.381),
        "p": (0.794, 0.033),
        "p_juv": (0.604, 0.040),
        "N[2017]": (48.1, 3.9),
    },
    "index",
    columns=["mean", "sd"],
)


def means(fit):
    return beside(fit.summary()["mean"], PUBLISHED["mean"], 0.3 * PUBLISHED["sd"])


def checks():
    fit = popdyn.build_model(MODEL_FILE, SHARED / "data/hoopoe").fit(seed=1, progress=False)
    yield "convergence", converged(fit)
    yield "means", means(fit)
