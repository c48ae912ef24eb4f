"""Declarations and data as JSON, with their large arrays set aside."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch.distributions import Distribution

from popdyn.errors import InputError
from popdyn.lifecycle.cycle import LifeCycle
from popdyn.likelihoods.kinds import TERMS
from popdyn.likelihoods.population import Immigration, Population, StableStages
from popdyn.rates.carried import CarriedPrior
from popdyn.rates.priors import prior_text
from popdyn.rates.rate import GP, Rate

# The only classes that a file can ask for.
_CLASSES = {
    kind.__name__: kind
    for kind in (LifeCycle, Rate, GP, Population, Immigration, StableStages, CarriedPrior, *TERMS)
}

Arrays = dict[str, NDArray[Any]]


def unsaved_code(*_: Any) -> None:
    """Stands in a saved model for the user's own Pyro code."""
    raise InputError(
        "This model's `extra` code was not saved with the fit. Give it again: model.replace(extra=...)."
    )


def encode(value: Any, arrays: Arrays) -> Any:
    """Plain JSON. Numeric arrays go into `arrays`, and are referred to by name."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, Distribution):
        return prior_text(value)
    if is_dataclass(value):
        return {
            "class": type(value).__name__,
            "fields": {f.name: encode(getattr(value, f.name), arrays) for f in fields(value)},
        }
    if isinstance(value, Mapping):
        return {"pairs": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, pd.DataFrame):
        columns = {name: _encode_column(column, arrays) for name, column in value.items()}
        return {
            "columns": [[encode(name, arrays), column] for name, column in columns.items()],
            "index": encode(value.index.to_numpy(), arrays),
        }
    if isinstance(value, pd.Series):
        return {"series": _encode_column(value, arrays), "index": encode(value.index.to_numpy(), arrays)}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            codes, distinct = pd.factorize(value.ravel())
            return {
                "texts": encode(list(distinct), arrays),
                "codes": encode(codes.reshape(value.shape), arrays),
            }
        arrays[name := f"array_{len(arrays)}"] = value.ravel()
        return {"array": name, "shape": value.shape, "dtype": value.dtype.name}
    if callable(value):
        return {"code": getattr(value, "__name__", "")}
    if isinstance(value, list | tuple | range | pd.Index):
        return [encode(item, arrays) for item in value]
    return str(value)  # such as a date among the covariates


def _encode_column(column: pd.Series, arrays: Arrays) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {
            "levels": encode(column.cat.categories, arrays),
            "codes": encode(column.cat.codes.to_numpy(), arrays),
        }
    return encode(column.to_numpy(), arrays)


def decode(value: Any, arrays: Mapping[str, NDArray[Any]]) -> Any:
    match value:
        case list():
            return tuple(decode(item, arrays) for item in value)
        case {"class": name, "fields": given}:
            return _CLASSES[name](**{key: decode(item, arrays) for key, item in given.items()})
        case {"pairs": pairs}:
            return dict(decode(pairs, arrays))
        case {"columns": columns, "index": index}:
            return pd.DataFrame(dict(decode(columns, arrays)), index=decode(index, arrays))
        case {"series": column, "index": index}:
            return pd.Series(decode(column, arrays), index=decode(index, arrays))
        case {"levels": levels, "codes": codes}:
            return pd.Categorical.from_codes(decode(codes, arrays), levels)
        case {"texts": texts, "codes": codes}:
            return np.array([*texts, None], object)[decode(codes, arrays)]
        case {"array": name, "shape": shape, "dtype": dtype}:
            return arrays[name].reshape(shape).astype(dtype)
        case {"code": _}:
            return unsaved_code
    return value
