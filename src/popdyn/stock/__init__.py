"""The stock models. They use the same hooks and the same public API as any plugin."""

from collections.abc import Callable
from typing import Any

import popdyn

CJS = popdyn.LifeCycle({"alive -> alive": "phi ** interval"}, detection={"alive": "p"})


def cjs(histories: popdyn.Histories, variant: str) -> popdyn.Model:
    return popdyn.Model(CJS, data=[histories])


@popdyn.hookimpl
def popdyn_loaders() -> dict[str, Callable[..., Any]]:
    return {"histories": popdyn.read_histories}


@popdyn.hookimpl
def popdyn_models() -> dict[str, popdyn.Recipe]:
    return {"cjs": popdyn.Recipe(cjs, "Cormack-Jolly-Seber survival and recapture", loader="histories")}
