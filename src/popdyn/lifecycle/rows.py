"""Probe a row of probabilities over all the values that its rates can take."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from popdyn.errors import InputError
from popdyn.lifecycle.expression import INTERVAL, Expression, Ref, evaluate, refs, text, total

SHARE = "to"  # a rate with this factor is a share: it sums to one over the factor's levels

Ranges = Mapping[str, tuple[float, float]]

_PROBES = 512
_ROUNDING = 1e-9


def probe(weights: Sequence[Expression], ranges: Ranges) -> NDArray[np.float64]:
    """(weight, probe) values. Most probes are corners, where products of rates have their extremes."""
    rng, mentioned = np.random.default_rng(0), refs(*weights)
    unit = rng.random((len(mentioned), _PROBES))
    unit[:, : _PROBES // 2] = (np.arange(_PROBES // 2) >> (np.arange(len(mentioned))[:, None] % 8)) & 1
    unit[:, _PROBES // 2 : -64] = unit[:, _PROBES // 2 : -64].round()
    values, shares = {}, defaultdict(list)
    for ref, position in zip(mentioned, unit.clip(1e-12, 1 - 1e-12), strict=True):
        low, high = np.clip((0.1, 5) if ref.name == INTERVAL else ranges.get(ref.name, (0, 1)), -50, 50)
        values[ref] = low + (high - low) * position
        if SHARE in dict(ref.at):
            shares[Ref(ref.name, tuple(pair for pair in ref.at if pair[0] != SHARE))].append(ref)
    for members in shares.values():
        whole = sum(values[ref] for ref in members)
        values.update({ref: values[ref] / whole for ref in members})
    with np.errstate(all="ignore"):
        return np.array([evaluate(weight, values) + np.zeros(_PROBES) for weight in weights]).reshape(
            -1, _PROBES
        )


def check_row(weights: Sequence[Expression], ranges: Ranges, subject: str) -> None:
    """Refuse weights that could be negative or sum to more than one."""
    values = probe(weights, ranges)
    for weight, row in zip(weights, values, strict=True):
        if not (row >= -_ROUNDING).all():
            raise InputError(f"{subject}: '{text(weight)}' could be negative or undefined.")
    if (largest := values.sum(axis=0).max()) > 1 + _ROUNDING:
        raise InputError(
            f"{subject} could sum to {largest:.3g}, more than one: {text(total(weights))}. "
            "Write competing outcomes as shares, such as 's * psi' and 's * (1 - psi)'."
        )


def is_full(weights: Sequence[Expression]) -> bool:
    """Whether the weights sum to one whatever the rates are."""
    return bool(np.abs(probe(weights, {}).sum(axis=0) - 1).max() < _ROUNDING)
