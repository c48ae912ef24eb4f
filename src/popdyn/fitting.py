"""From a model and a method to a fit."""

import platform
import time
import warnings
from importlib.metadata import version
from typing import Any

import numpy as np

from popdyn.analysis.draws import Draws, flatten, label_draws
from popdyn.analysis.summary import SAMPLERS, convergence
from popdyn.errors import InputError, PopdynWarning
from popdyn.fit import Fit
from popdyn.inference.compile.tape import Vector
from popdyn.inference.density import Density
from popdyn.inference.diagnostics import shortfall
from popdyn.inference.methods import choose_method
from popdyn.inference.result import Options
from popdyn.model import Model
from popdyn.stages import marked_only

PACKAGES = ("popdyn-bayes", "torch", "pyro-ppl", "nutpie", "numba", "numpy")


def fit_model(model: Model, method: str | None, options: Options, start: Fit | None) -> Fit:
    began = time.perf_counter()
    chosen = choose_method(method, options)
    model, inherited = _after_first_stage(model, chosen.name, options)
    density = Density(model, chosen.target)

    def labelled(points: Vector) -> Draws:
        return label_draws(density.reported(points), model.joint.outputs, model.derived)

    result = chosen.run(density, options, lambda points: shortfall(flatten(labelled(points))[1]), None)
    run: dict[str, Any] = {
        "model": model.name,
        "variant": model.variant,
        "method": chosen.name,
        "device": options.device,
        "seed": int(options.seed),
        "chains": len(result.points),
        "draws": int(np.prod(result.points.shape[:2])),
        "parameters": density.size,
        "fast_path": density.tape is not None,
        "notes": model.remarks,
        **result.info,
        "cautions": [*inherited, *result.info.get("cautions", ())],
        "versions": {"python": platform.python_version()} | {name: version(name) for name in PACKAGES},
    }
    fit = Fit(model, labelled(result.points), result.stats, run, None)
    run["seconds"] = round(time.perf_counter() - began, 2)
    if chosen.name in SAMPLERS:
        run |= convergence(fit.summary())
    for caution in fit.cautions:
        warnings.warn(caution, PopdynWarning, stacklevel=3)
    return fit


def _after_first_stage(model: Model, method: str, options: Options) -> tuple[Model, list[str]]:
    """The model that is left to fit, and what was wrong with the fit that it builds on."""
    if not (model.two_stage or model.cheap_gp):
        return model, []
    if model.cheap_gp and not any(name.startswith("gp_sd_") for name in model.joint.outputs):
        raise InputError("cheap_gp: this model has no Gaussian process.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PopdynWarning)
        first = fit_model(marked_only(model), method, options, None)
    model = model.with_prior_from(first) if model.two_stage else model.with_gp_from(first)
    return model, [f"In the first stage: {caution}" for caution in first.cautions]
