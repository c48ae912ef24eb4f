"""What a likelihood counts as one observation, and whether two fits have the same ones."""

from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from popdyn.data.resightings import KNOWN, UNIDENTIFIED, UNMARKED
from popdyn.likelihoods.histories import HistoriesTerm, PoissonFormTerm
from popdyn.likelihoods.resightings import ResightingsTerm
from popdyn.likelihoods.series import SeriesTerm
from popdyn.likelihoods.term import Term


def places(term: Term) -> list[str]:
    """Where in the data each value of the term's `pointwise` is."""
    if isinstance(term, SeriesTerm):
        return [f"occasion {label}" for label in term.data.values.index[term.row]]
    if isinstance(term, PoissonFormTerm):
        return [f"cell {i + 1}" for i in range(len(term.frequency))]
    if isinstance(term, HistoriesTerm):
        return [f"row {row}" for row in term.histories.rows]
    animals = len(term.data.codes)
    return [
        f"animal {i + 1}" if i < animals else f"total {i + 1 - animals}" for i in range(len(term.frequency))
    ]


def positions(term: Term) -> NDArray[np.intp]:
    """Each observation's number among all that any model of these data could have.

    A model leaves out a count that must be zero. Its log likelihood is 0, but another model may have it.
    """
    if not isinstance(term, SeriesTerm):
        return np.arange(len(term.frequency))
    return np.asarray(term.row * term.data.values.shape[1] + term.column)


def fingerprint(term: Term) -> str:
    """Equal for two terms just if they give the probability of the same thing. Covariates do not count."""
    data = term.data
    parts: list[Any] = [[str(label) for label in data.occasions]]
    if isinstance(term, HistoriesTerm):
        histories = term.histories
        # Events are numbered in order of appearance, as a model may have renamed them.
        seen = np.zeros(histories.codes.shape)
        seen[histories.codes > 0] = 1 + pd.factorize(histories.codes[histories.codes > 0])[0]
        parts += [seen, histories.frequency, histories.lost]
        parts += [term.marked.cohort, term.frequency] * isinstance(term, PoissonFormTerm)
    elif isinstance(term, ResightingsTerm):
        totals = (data.by_survey(column) for column in (UNMARKED, UNIDENTIFIED, KNOWN))
        parts += [[data.estimator], data.codes, *totals, term.frequency]
    else:
        parts.append(data.values.to_numpy())
    digest = sha256()
    for part in parts:
        text = isinstance(part, list)
        digest.update(repr(part).encode() if text else np.nan_to_num(part.astype(float), nan=-1).tobytes())
    return digest.hexdigest()
