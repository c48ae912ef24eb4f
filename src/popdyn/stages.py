"""Fitting in stages: what a fit to the marked animals passes on to the next model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from popdyn.analysis.draws import cell_labels
from popdyn.errors import InputError
from popdyn.inference.diagnostics import varies
from popdyn.likelihoods.kinds import marked_animals
from popdyn.rates.carried import CarriedPrior
from popdyn.rates.rate import GP, Rate

if TYPE_CHECKING:
    from popdyn.fit import Fit
    from popdyn.model import Model


def _rates_of(model: "Model", parts: list[Any]) -> dict[str, Rate]:
    """The declarations that some parts of a model need."""
    asked = {request.ref.name for part in parts for request in part.requests}
    asked |= {model.joint.ties[name] for name in asked & set(model.joint.ties)}
    return {
        name: Rate(model.joint.ties[name]) if rate.tie else rate
        for name, rate in model.rates.items()
        if name in asked
    }


def marked_only(model: "Model") -> "Model":
    """The model of the marked animals alone."""
    data = [item for item in model.data if marked_animals(item)]
    if not data:
        raise InputError("two_stage and cheap_gp need data on marked animals to fit first.")
    rates = _rates_of(model, [term for term in model.joint.terms if term.data in data])
    return model.replace(
        data=data, rates=rates, population=None, derived={}, extra=None, two_stage=False, cheap_gp=False
    )


def carry_posterior(model: "Model", fit: "Fit") -> dict[str, Any]:
    """The changes to `model` that put the posterior of `fit` in place of its data."""
    earlier = {item.name for item in fit.model.data}
    data = [item for item in model.data if item.name not in earlier]
    if not data:
        raise InputError("The model has no data but those of the earlier fit, so there is no second stage.")
    labels, columns = [], []
    for name, layout in fit.joint.layouts.items():
        values = layout.link(torch.tensor(fit[name].to_numpy())).reshape(1, fit.size, -1).numpy()
        if name in model.joint.layouts and layout.link.name == "multinomial":
            raise InputError(
                f"Rate '{name}': shares cannot be carried from one fit to the next. Fit the data jointly."
            )
        free = varies(values)
        labels += [label for label, kept in zip(cell_labels(name, fit[name]), free, strict=True) if kept]
        columns.append(values[0][:, free])
    table = np.concatenate(columns, axis=1)
    rest = [part for part in model.joint.parts if getattr(part, "name", None) not in earlier]
    return {
        "data": data,
        "rates": model.rates if model.extra else _rates_of(model, rest),
        "carried": CarriedPrior(labels, table.mean(axis=0), np.atleast_2d(np.cov(table.T))),
        "two_stage": False,
        "cheap_gp": False,
    }


def fix_hyperparameters(model: "Model", fit: "Fit") -> dict[str, Rate]:
    """The model's rates, with each Gaussian process that `fit` has fixed at its medians."""

    def fixed(gp: Any, name: str) -> Any:
        if not isinstance(gp, GP) or f"gp_sd_{name}" not in fit.draws:
            return gp
        sd, length = (float(fit[f"gp_{part}_{name}"].median()) for part in ("sd", "length"))
        return GP(sd, length, gp.constant)

    if not any(name.startswith("gp_sd_") and name in model.joint.outputs for name in fit.draws):
        raise InputError("The earlier fit has none of this model's Gaussian processes.")
    rates = dict(model.rates)
    for name in set(rates) & set(model.joint.layouts):
        layout = model.joint.layouts[name]
        sd = fixed(rates[name].sd, layout.random[0].name) if layout.random else rates[name].sd
        rates[name] = rates[name].replace(gp=fixed(layout.rate.gp, name), sd=sd)
    return rates
