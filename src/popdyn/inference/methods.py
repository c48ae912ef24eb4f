"""The ways to fit. Each takes any density and gives draws of its vector."""

from collections.abc import Callable
from dataclasses import dataclass

from popdyn.errors import unknown
from popdyn.inference.compile.tape import Vector
from popdyn.inference.density import Density
from popdyn.inference.nuts import nuts
from popdyn.inference.potential import Target
from popdyn.inference.result import Options, Result, Shortfall


@dataclass(frozen=True)
class Method:
    """`run` takes the density, the options, a measure of convergence, and perhaps draws to start from."""

    name: str
    target: Target
    run: Callable[[Density, Options, Shortfall, Vector | None], Result]


METHODS = {method.name: method for method in [Method("nuts", "posterior", nuts)]}


def choose_method(name: str | None, options: Options) -> Method:
    name = name or "nuts"
    if name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]
