"""Make a model from its registered name or its file, with the user's data and settings."""

import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from popdyn.errors import InputError, unknown
from popdyn.hookspecs import Recipe
from popdyn.model import Model
from popdyn.registry import registry


def build_model(
    name: str | PathLike[str],
    data: Any = None,
    *,
    variant: str | None = None,
    rates: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Model:
    """A registered model, or that of a `.toml` model file.

    Args:
        data: a file or folder for the model's loader, or a DataFrame; by default the model's example.
        rates: formulas, numbers or `Rate`s in place of the model's own.
        settings: the model's and its loader's own; `popdyn list` shows them.
    """
    if str(name).lower().endswith(".toml"):
        from popdyn.modelfile import recipe_from_file

        recipe, loader = recipe_from_file(Path(name))
        name = Path(name).stem
    else:
        recipe = registry().get("model", str(name))
        loader = registry().get("loader", recipe.loader)
    if variant is not None and variant not in recipe.variants:
        raise unknown(f"variant of {name},", variant, recipe.variants)
    variant = variant or next(iter(recipe.variants), "")
    known = settings_of(recipe, loader)
    for key in set(settings) - set(known):
        raise unknown(f"setting of {name},", key, known)
    loading, building = (_convert(settings, function) for function in (loader, recipe.build))
    if data is not None:
        data, notes = loader(Path(data) if isinstance(data, str | PathLike) else data, **loading), []
    elif recipe.example is None:
        raise InputError(f"The model '{name}' has no example of its own; give it your data.")
    elif unused := set(loading) - set(building):
        raise InputError(f"The setting '{unused.pop()}' is for reading your own data, but none were given.")
    else:
        data, notes = recipe.example(), [recipe.example_note] * bool(recipe.example_note)
    model: Model = recipe.build(data, variant, **building).with_rates(rates or {})
    # These three change nothing that was worked out from the data, so the model need not be made again.
    vars(model).update(name=str(name), variant=variant, notes=(*notes, *model.notes))
    return model


def settings_of(recipe: Recipe, loader: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    return _keywords(loader) | _keywords(recipe.build)


def _keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function, eval_str=True).parameters
    return {
        name: parameter for name, parameter in parameters.items() if parameter.kind == parameter.KEYWORD_ONLY
    }


def _convert(settings: Mapping[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    """The settings that a function takes, read as its annotations say. Text with commas can be a list."""
    converted = {}
    for name, parameter in _keywords(function).items():
        if name not in settings:
            continue
        value, kind = settings[name], Any if parameter.annotation is parameter.empty else parameter.annotation
        options = (
            typing.get_args(kind) if typing.get_origin(kind) in (types.UnionType, typing.Union) else (kind,)
        )
        if isinstance(value, str) and any(
            typing.get_origin(option) in (Sequence, list, tuple) for option in options
        ):
            value = (
                value
                if str in options and "," not in value
                else [part.strip() for part in value.split(",") if part.strip()]
            )
        try:
            converted[name] = _validate(value, options)
        except ValidationError as error:
            raise InputError(
                f"The setting {name}={settings[name]} is not valid. {error.errors()[0]['msg']}."
            ) from None
    return converted


def _validate(value: Any, options: Sequence[Any]) -> Any:
    """As the first type that fits, so that "2.5" is a number for `float | str`."""
    if value is None and type(None) in options:
        return None
    *others, last = [option for option in options if option is not type(None)]
    value = value.tolist() if hasattr(value, "tolist") else value
    config: Any = {"arbitrary_types_allowed": True, "coerce_numbers_to_str": True, "allow_inf_nan": False}
    for option in others:
        try:
            return TypeAdapter(option, config=config).validate_python(value)
        except ValidationError:
            continue
    return TypeAdapter(last, config=config).validate_python(
        list(value) if isinstance(value, range) else value
    )
