"""Set-up time, gradient time and memory at one and ten times the size, on simulated data."""

import time

import numpy as np
import pandas as pd
from common import peak_gigabytes, real_model, seconds_per_call

import popdyn
from popdyn.inference.density import Density

CJS = popdyn.LifeCycle({"alive -> alive": "phi"}, detection={"alive": "p"})


def _measure(model):
    """`cells` is animals times occasions, and `products` the multiply-adds that the plan keeps of them."""
    Density(real_model("kestrel"))  # loads the machine
    began = time.perf_counter()
    density = Density(model.replace())
    set_up, gradient, point = time.perf_counter() - began, density.gradient(), density.inputs[: density.size]
    found = {
        "cells": model.data[0].animals * len(model.data[0].occasions),
        "products": model.joint.terms[0].plan.products,
        "set_up_seconds": set_up,
        "gradient_seconds": seconds_per_call(lambda: gradient(point)),
        "gigabytes": peak_gigabytes(),
        "tape": density.tape is not None,
    }
    eager = Density(model, compile=False).gradient()
    return found | {"eager_seconds": seconds_per_call(lambda: eager(point))}


def animals(factor):
    """9,500 seals, or 95,000."""
    from popdyn_seal.model import TYPICAL_RATES

    model = real_model("seal", "cmr-re")
    design = model.replace(data=[model.data[0].replace(frequency=factor * model.data[0].frequency)])
    values = {name: value for name, value in TYPICAL_RATES.items() if name != "sW"}
    values |= {"qN": 0.7, "qB": 0.6, "p_odd": 0.85, "p_even": 0.85, "tag_loss": 0.05}
    return _measure(design.simulate(values, seed=1).model)


def occasions(factor):
    """50 occasions, or 500, with year effects."""
    design = popdyn.Histories.from_releases(100, range(50 * factor))
    model = popdyn.Model(CJS, {"phi": "~ (1 | time)", "p": "~ (1 | time)"}, [design])
    return _measure(model.simulate({"phi": 0.8, "p": 0.4}, seed=1).model)


def covariate(factor):
    """10,000 animals, or 100,000, each with its own weight, on 10 occasions."""
    rng, count = np.random.default_rng(1), 10_000 * factor
    design = popdyn.Histories(
        codes=np.eye(10, dtype=np.int16)[rng.integers(9, size=count)],
        covariates=pd.DataFrame({"weight": rng.normal(size=count)}),
    )
    model = popdyn.Model(CJS, {"phi": "~ weight", "p": "~ time"}, [design])
    return _measure(model.simulate({"beta_phi": [1.0, 0.5], "p": 0.4}, seed=1).model)
