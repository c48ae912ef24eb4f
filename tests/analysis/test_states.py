"""Hidden states, against sums over every path."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popdyn
from planted import CJS, histories
from popdyn import Histories, InputError, LifeCycle, Model
from unfitted import from_prior

UNCERTAIN = LifeCycle(
    {"a -> a": "s * (1 - m)", "a -> b": "s * m", "b -> a": "s * 0.2", "b -> b": "s * 0.8"},
    detection={"a -> A": "p * 0.7", "a -> U": "p * 0.3", "b -> B": "0.2", "b -> U": "0.4"},
    marking={"U -> a": 0.35, "U -> b": 0.65},
)


def by_paths(start, moves, emissions):
    """(time, state) joint probabilities, given each step's matrix and each time's (state,) emissions."""
    total = np.zeros((len(emissions), len(start)))
    for path in itertools.product(range(len(start)), repeat=len(emissions)):
        steps = [move[i, j] for move, (i, j) in zip(moves, itertools.pairwise(path), strict=True)]
        seen = [emission[i] for emission, i in zip(emissions, path, strict=True)]
        total[np.arange(len(path)), path] += start[path[0]] * np.prod(steps) * np.prod(seen)
    return total


def test_multi_event_histories():
    texts = ["A0U00", "U0B0A", "0U.U0", "0A000", "0A000", "B0U00", "0000U", "00B00"]
    lost, sexes = np.arange(8) >= 5, list("fmfmffmm")
    data = Histories.from_strings(texts, lost=lost, covariates=pd.DataFrame({"sex": sexes}))
    fit = from_prior(Model(UNCERTAIN, {"s": "~ sex", "p": "~ time"}, [data]), 3)
    expected = np.full((3, 8, 5, 3), np.nan)
    for draw, (row, text) in itertools.product(range(3), enumerate(texts)):
        s, m = fit["s"].sel(sex=sexes[row])[0, draw].item(), fit["m"][0, draw].item()
        move = np.array([[s * (1 - m), s * m, 1 - s], [s * 0.2, s * 0.8, 1 - s], [0, 0, 1]])
        first, end = len(text) - len(text.lstrip("0")), len(text.rstrip("0") if lost[row] else text)
        emissions = [[1, 1, 1]]
        for time in range(first + 1, end):
            p = fit["p"].sel(time=time + 1)[0, draw].item()
            table = {"A": [p * 0.7, 0, 0], "B": [0, 0.2, 0], "U": [p * 0.3, 0.4, 0], "0": [1 - p, 0.4, 1]}
            emissions.append(table.get(text[time], [1, 1, 1]))
        start = {"A": [1, 0, 0], "B": [0, 1, 0], "U": [0.35, 0.65, 0]}[text[first]]
        joint = by_paths(start, [move] * (end - first - 1), emissions)
        expected[draw, row, first:end] = joint / joint[0].sum()
    found = fit.hidden_states()
    assert list(found["state"]) == ["a", "b", "gone"] and list(found["time"]) == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(found, expected.mean(axis=0), atol=1e-12)


@pytest.mark.parametrize("heterogeneity", ["within", "across"])
def test_mark_resight_histories(heterogeneity):
    codes = [[3, 0, 0, 0], [-2, 9, 0, 1], [-1, 0, 0, 0], [-1, 1, 2, 0]]
    known = [2, np.nan, 1, np.nan]
    surveys = pd.DataFrame(
        {"survey": range(1, 5), "unmarked_seen": 20, "unidentified": 1, "known_marks": known}
    )
    data = popdyn.Resightings(codes=codes, surveys=surveys, heterogeneity=heterogeneity)
    cycle = LifeCycle(
        {"on -> on": 0.7, "on -> off": 0.2, "off -> on": 0.5, "off -> off": 0.4},
        detection={"on": 0.9},
        marking={"1 -> on": 0.6, "1 -> off": 0.3},
    )
    found = from_prior(Model(cycle, {"alpha": 0.3, "sigma": 0.8}, [data]), 1).hidden_states()
    move, z = np.array([[0.7, 0.2, 0.1], [0.5, 0.4, 0.1], [0, 0, 1]]), np.linspace(-7, 7, 71)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    for row, history in enumerate(codes):
        first = history.count(-1)
        chances = np.zeros((len(z), 4, 3))
        for time, code in enumerate(history):
            # On the third survey the one mark that was there is known, so the others were not.
            chances[:, time, 0] = stats.poisson.pmf(max(code, 0), 0.9 * np.exp(0.3 + 0.8 * z)) * (
                time != 2 or code != 0
            )
            chances[:, time, 1:] = code == 0
        mixture = (
            [(1, np.tensordot(weights, chances, 1))]
            if heterogeneity == "within"
            else zip(weights, chances, strict=True)
        )
        start = [0.6, 0.3, 0.1] if first else [1, 0, 0]
        joint = sum(weight * by_paths(start, [move] * (3 - first), part[first:]) for weight, part in mixture)
        np.testing.assert_allclose(found[row, first:], joint / joint[0].sum(), atol=1e-5)
        assert found[row, :first].isnull().all()


def test_maximum_likelihood_uses_the_estimates():
    data = histories(0, occasions=3)
    fit = Model(CJS, {}, [data]).fit("mle", seed=1, progress=False)
    phi, p = fit.estimates["estimate"][["phi", "p"]]
    row = np.flatnonzero((data.codes == [1, 1, 0]).all(axis=1))[0]
    assert fit.hidden_states().sel(row=row, time=3, state="alive") == pytest.approx(
        phi * (1 - p) / (1 - phi * p)
    )


def test_the_data_must_be_named_and_of_single_animals(kestrel_fit):
    fit = from_prior(Model(CJS, {}, [histories(0, marked=2), histories(0, marked=3).replace(name="more")]), 2)
    assert fit.hidden_states("more").sizes["row"] == 21
    for call, message in [(fit.hidden_states, "histories, more"), (kestrel_fit.hidden_states, "has none")]:
        with pytest.raises(InputError, match=message):
            call()
