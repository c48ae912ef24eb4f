"""Whole data sets from a model, with the values that they came from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from pyro import poutine

from popdyn.analysis.draws import flatten, label_draws
from popdyn.analysis.posterior import Posterior
from popdyn.data.occasions import labels_of
from popdyn.errors import InputError, unknown
from popdyn.inference.potential import is_reported, running_pyro
from popdyn.likelihoods.joint import Joint
from popdyn.model import Model

Values = dict[str, NDArray[np.float64]]

SIMULATED = "The data are simulated."


@dataclass(frozen=True, eq=False)
class Simulation:
    """
    Attributes:
        model: the same model, with the simulated data.
        truth: the value behind them of every quantity, by the labels of a summary.
    """

    model: Model
    truth: pd.Series


def simulate(model: Model, values: Mapping[str, Any] | Posterior | None, seed: int | None) -> Simulation:
    rng, joint = np.random.default_rng(seed), model.joint
    if model.extra:
        raise InputError(
            "A model with `extra` sites cannot simulate itself. Simulate model.replace(extra=None)."
        )
    if isinstance(values, Posterior):
        draw = rng.integers(values.size)
        given = _by_cell(dict(zip(*_one_draw(values, draw), strict=True)), joint, skip_unknown=True)
    else:
        given = _by_cell(values or {}, joint, skip_unknown=False)
    truth = _draw(joint, given, rng)
    state = joint.state({name: value[None] for name, value in truth.items()})[0]
    if joint.process:
        state = joint.process.simulate(state, rng)
        truth |= {name: value.numpy() for name, value in joint.process.reported(state).items()}
    data = [term.simulate(state, rng) for term in joint.terms]
    for term, item in zip(joint.terms, data, strict=True):
        truth |= term.truth(state, item)
    reported = {name: value.reshape(1, 1, *joint.outputs[name].shape) for name, value in truth.items()}
    labels, table = flatten(label_draws(reported, joint.outputs, model.derived))
    series = pd.Series(table[0, 0], pd.Index(labels, name="parameter"), name="value")
    return Simulation(model.replace(data=data, notes=[SIMULATED]), series)


def _one_draw(fit: Posterior, draw: Any) -> tuple[list[str], NDArray[np.float64]]:
    labels, table = flatten(fit.draws)
    return labels, table.reshape(fit.size, -1)[draw]


def _by_cell(values: Mapping[str, Any], joint: Joint, skip_unknown: bool) -> Values:
    """Each quantity that is given, flat, with nan where it is not. A label wins over its quantity's name."""
    cells = {
        label: (name, i)
        for name, o in joint.outputs.items()
        for i, label in enumerate(labels_of(name, o.axes.values()))
    }
    given: Values = {}
    for key in sorted(values, key=lambda key: key not in joint.outputs):
        name, cell = (key, slice(None)) if key in joint.outputs else cells.get(key, (None, 0))
        if name is None or (joint.outputs[name].role in ("derived", "abundance") and name != "abundance"):
            if skip_unknown:
                continue
            if name is None:
                raise unknown("quantity", key, [*joint.outputs, *cells], "Values to simulate from")
            raise InputError(f"'{key}' follows from the rates and the initial `abundance`; give those.")
        shape = joint.outputs[name].shape
        try:
            value = np.broadcast_to(np.asarray(values[key], float), shape if key == name else ())
        except (TypeError, ValueError):
            raise InputError(
                f"'{key}' takes one number, or an array of shape {shape}; not {values[key]!r}."
            ) from None
        given.setdefault(name, np.full(np.prod(shape, dtype=int), np.nan))[cell] = value.ravel().squeeze()
    return given


def _draw(joint: Joint, given: Values, rng: np.random.Generator) -> Values:
    """Every reported quantity: as given, else from its prior given what is above it."""
    seed = int(rng.integers(2**63))

    def run(sites: Mapping[str, torch.Tensor]) -> Values:
        with running_pyro(seed):
            nodes = poutine.trace(poutine.condition(joint.sample_state, dict(sites))).get_trace().nodes
        found = {name: site["value"].flatten().numpy() for name, site in nodes.items() if is_reported(site)}
        return found | {name: np.where(np.isnan(value), found[name], value) for name, value in given.items()}

    first = {name: torch.tensor(value) for name, value in run({}).items() if name in given}
    values = run(
        {site: v for layout in joint.layouts.values() for site, v in layout.sites_for(first).items()}
    )
    for name, layout in joint.layouts.items():
        for value in values[name][(values[name] < layout.link.low) | (values[name] > layout.link.high)][:1]:
            raise InputError(
                f"'{name}': {value:g} is not between {layout.link.low:g} and {layout.link.high:g}."
            )
    values |= {name: values[target] for name, target in joint.ties.items()}
    if process := joint.process:  # initial sizes may be arithmetic on rates, which have just changed
        state = joint.state({name: value[None] for name, value in values.items()})[0]
        with running_pyro(seed + 1):
            start = process.first_census(state).numpy()
        chosen = given.get("abundance", values["abundance"] * np.nan).reshape(len(start), -1)
        values["abundance"] = np.where(np.isnan(chosen), start[:, None], chosen).ravel()
    return values
