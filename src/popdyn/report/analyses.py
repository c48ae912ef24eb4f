"""The analyses that follow every fit, each run once for both the files and the page."""

import warnings
from collections.abc import Callable
from typing import Any

from popdyn.errors import InputError, PopdynWarning
from popdyn.fit import Fit


class Analyses:
    """An analysis that could not be made is None.

    Attributes:
        missing: for each of those, why.
    """

    def __init__(self, fit: Fit) -> None:
        self.missing: dict[str, str] = {}
        self.contrasts = self.attempt("contrasts", fit.contrast)
        self.ltre = self.attempt("tLTRE", fit.ltre) if fit.joint.process else None
        self.gof = self.attempt("predictive checks", lambda: fit.gof(seed=fit.run["seed"]))
        self.overlap = None
        if fit.run["method"] != "mle":
            self.overlap = self.attempt("prior overlap", lambda: fit.overlap(seed=fit.run["seed"]))

    def attempt(self, name: str, analysis: Callable[[], Any]) -> Any:
        """An analysis that does not apply leaves a note. A fault is a warning too, and the rest goes on."""
        try:
            return analysis()
        except InputError as error:
            self.missing[name] = str(error)
        except OSError:
            raise
        except Exception as error:
            self.missing[name] = f"The {name} could not be made ({type(error).__name__}: {error})."
            warnings.warn(self.missing[name], PopdynWarning, stacklevel=2)
        return None
