import math

import numpy as np
import pandas as pd
import pytest

import popdyn
from popdyn_penguin import ADULT_COUNTS

# Short chains are enough for these comparisons, though not for the warning on ESS.
pytestmark = pytest.mark.filterwarnings("ignore::popdyn.errors.PopdynWarning")

YEARS = np.arange(21)
VALUES = {
    "S": 0.75 + 0.15 * np.cos(YEARS / 3),
    "H": 0.8 * np.exp(0.5 * np.sin(2.0 * YEARS)),
    "mean_H": 0.8,
    "p": 0.35,
    "pJ": 0.7,
    "N0": 600,
    "decay": 0.3,
}


def short_fit(model):
    return model.fit(seed=1, chains=1, draws=800, warmup=300, cores=1, progress=False)


def interval(draws):
    return draws.quantile([0.05, 0.95], ("chain", "draw")).to_numpy()


@pytest.fixture(scope="module")
def fit():
    return short_fit(popdyn.build_model("penguin"))


def test_the_population_follows_the_equations():
    truth = popdyn.build_model("penguin").simulate(VALUES, seed=1).truth
    ages = 600 * np.exp(-0.3 * np.arange(10))
    for survival, success in zip(VALUES["S"], VALUES["H"], strict=True):
        ages = np.array([success * ages[3:].sum(), *survival * ages[:8], survival * ages[8:].sum()])
    np.testing.assert_allclose([truth[f"abundance[age{age},2010]"] for age in range(1, 11)], ages)
    assert truth["adults[2010]"] == pytest.approx(ages[1:].sum())


def test_known_values_are_recovered():
    simulated = popdyn.build_model("penguin", variant="C").simulate(VALUES, seed=1)
    table = short_fit(simulated.model).summary("S", "H", "p", "pJ", "N0", "decay").join(simulated.truth)
    assert table["value"].between(table["lower"], table["upper"]).mean() >= 0.85
    assert (abs(table["mean"] - table["value"]) < 3.5 * table["sd"]).all()
    assert (table.loc[[f"S[{year}]" for year in range(2002, 2007)], "sd"] < 0.06).all()


def test_c_hat_widens_survival_intervals_by_nearly_its_square_root(fit):
    plain = short_fit(popdyn.build_model("penguin", variant="C"))
    wide, narrow = (np.ptp(interval(f["S"].sel(time=slice(2002, 2006))), axis=0) for f in (fit, plain))
    assert 0.8 < (wide / narrow).mean() / math.sqrt(3) < 1.05


def test_equal_detectability_lowers_reproductive_success(fit):
    equal = short_fit(fit.model.with_rates({"pJ": 1}))
    assert (equal["H"].median(("chain", "draw")) < fit["H"].median(("chain", "draw"))).all()
    assert equal["H"].median() < 0.8 * fit["H"].median()


def test_the_real_counts_lie_within_the_predictive_intervals(fit):
    adults = fit["adults"]
    low, high = interval(adults * np.random.default_rng(1).lognormal(0, 0.2, adults.shape))
    assert fit.run["fast_path"]
    assert ((low <= ADULT_COUNTS) & (high >= ADULT_COUNTS)).sum() >= 18


def test_the_variants():
    models = {variant: popdyn.build_model("penguin", variant=variant) for variant in "ABCDE"}
    tags = {v: [(d.form, d.c_hat, d.animals) for d in model.data[2:]] for v, model in models.items()}
    poisson, plain = [("poisson", 3, 6484)], [("multinomial", 1, 6484)]
    assert tags == {"A": poisson, "B": poisson, "C": plain, "D": [("multinomial", 3, 6484)], "E": []}
    assert [v for v, model in models.items() if model.rates["pJ"].value == 1] == ["A"]
    with pytest.raises(popdyn.InputError, match="variant E leaves out"):
        popdyn.build_model("penguin", variant="E", c_hat=2)


def test_simulated_data_are_read_back(tmp_path):
    simulation = popdyn.build_model("penguin").simulate(VALUES, seed=1)
    simulation.write(tmp_path)
    simulated = simulation.model
    counts, shares, tags = popdyn.build_model("penguin", tmp_path).data
    pd.testing.assert_frame_equal(counts.values, simulated.data[0].values)
    pd.testing.assert_frame_equal(shares.values, simulated.data[1].values)
    pd.testing.assert_frame_equal(tags.m_array(), simulated.data[2].m_array())
