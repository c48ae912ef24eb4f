"""Which likelihood each kind of data has."""

from typing import Any

from popdyn.data.counts import Counts, Productivity, Ratio
from popdyn.data.histories import Histories
from popdyn.data.marray import MArray
from popdyn.data.resightings import Resightings
from popdyn.errors import InputError, listing
from popdyn.likelihoods.histories import HistoriesTerm, PoissonFormTerm
from popdyn.likelihoods.resightings import ResightingsTerm
from popdyn.likelihoods.series import SeriesTerm
from popdyn.likelihoods.term import Setting, Term

TERMS: dict[type, type[Term]] = {
    Histories: HistoriesTerm,
    MArray: HistoriesTerm,
    Resightings: ResightingsTerm,
    Counts: SeriesTerm,
    Productivity: SeriesTerm,
    Ratio: SeriesTerm,
}


def marked_animals(data: Any) -> Histories | None:
    """The histories in a data set, if it has any."""
    if type(data) not in TERMS:
        raise InputError(
            f"A model's data are {listing(kind.__name__ for kind in TERMS)}, not {type(data).__name__}."
        )
    if isinstance(data, Histories):
        return data
    return data.histories() if hasattr(data, "histories") else None


def term_for(data: Any, setting: Setting) -> Term:
    if isinstance(data, Histories) and data.form == "poisson":
        return PoissonFormTerm(data, setting)
    return TERMS[type(data)](data, setting)
