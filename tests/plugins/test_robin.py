from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from papers import robin

import popdyn
import popdyn_robin

pytestmark = pytest.mark.filterwarnings("ignore::popdyn.errors.PopdynWarning")

TRUTH = pd.read_csv(Path(popdyn_robin.__file__).parent / "simulated/truth.csv", index_col=0)["value"]


def mle(model):
    return model.fit("mle", seed=1, cores=1, progress=False)


def test_alpha_of_marks_two_group_example(shared):
    model = popdyn.build_model(
        "robin",
        shared / "data/markresight/Poisson_twoMR.csv",
        variant="ztpne-within",
        rates={"sigma": 0},
        unmarked_seen="1237,588",
        unidentified="10,5",
        known_marks="60,0",
    )
    found = mle(model).summary()["mean"]
    assert found["alpha"] == pytest.approx(0.97414, abs=1e-5)
    assert found["N[group1,1]"] - found["U[group1,1]"] == pytest.approx(60)
    assert found["N[group2,1]"] - found["U[group2,1]"] == pytest.approx(
        33 / -np.expm1(-np.exp(0.97414)), 1e-5
    )


@pytest.mark.parametrize("variant", ["zipne-across", "ztpne-within", "ztpne-across"])
def test_each_estimator_finds_the_examples_abundance(variant):
    fit = mle(popdyn.build_model("robin", variant=variant))
    table = fit.summary("N").join(TRUTH)
    assert fit.run["fast_path"]
    assert len(table) == 17  # one site joined at the second survey
    assert (abs(table["mean"] - table["value"]) < 3.5 * table["sd"]).all()


def test_the_open_population_by_nuts(tmp_path):
    model = popdyn.build_model("robin", variant="open")
    fit = model.fit(seed=1, chains=1, draws=300, warmup=300, cores=1, progress=False)
    table = fit.summary("N", "N_total", "phi", "alpha", "sigma", "r").join(TRUTH)
    assert fit.run["fast_path"]
    assert (abs(table["mean"] - table["value"]) < 3.5 * table["sd"]).all()
    assert not (fit["N_total"] < fit["N"]).any()
    fit.save(tmp_path / "fit.nc")
    loaded = popdyn.load_fit(tmp_path / "fit.nc")
    before, after = (f.joint.terms[0].pointwise(f.state(5)) for f in (fit, loaded))
    assert before.isfinite().all()
    np.testing.assert_allclose(after, before)


def test_formulas_of_table_d1_and_random_emigration():
    rates = {"alpha": "~ age + sex + treatment", "phi": "~ site + sex + season", "sigma": "~ sex"}
    fit = mle(popdyn.build_model("robin", variant="zipne-across", rates=rates, random_emigration=True))
    table = fit.summary()
    effects = table[table.index.str.startswith("beta_") & ~table.index.str.contains("Intercept")]
    assert len(effects) == 7
    assert (abs(effects["mean"]) < 3.5 * effects["sd"]).all()  # none was simulated
    assert table.loc["gamma_prime", "mean"] == table.loc["gamma_double_prime", "mean"]


def test_a_small_coverage_study():
    table = robin.replicates(1.0, "within", sets=10, seed=1)
    assert abs(table["bias"].mean()) < 0.03 + 2 * table["bias"].sem()
    assert table["coverage"].mean() >= 0.8


def test_the_simulator_has_the_papers_moments():
    model = popdyn.build_model("robin", marked=20_000, unmarked=50_000, surveys=2)
    simulated = model.simulate(popdyn_robin.scenario(mean=5, tau=1, r=1), seed=1)
    data, truth = simulated.model.data[0], simulated.truth
    counts = data.codes[data.first == 0, 0].clip(0)
    assert (counts.mean(), counts.var()) == pytest.approx((5, 10), rel=0.04)
    assert (truth["U[1]"], truth["N[1]"]) == (50_000, 70_000)
    assert truth["N[2]"] == pytest.approx(70_000 * 0.95 * 0.9, rel=0.01)
    assert (data.first == 1).sum() == pytest.approx(50_000 * 0.02, rel=0.12)


@pytest.mark.parametrize("variant", ["zipne-within", "ztpne-across", "open"])
def test_data_from_the_prior_are_read_back(tmp_path, variant):
    simulation = popdyn.build_model("robin", variant=variant).simulate(seed=1)
    simulation.write(tmp_path)
    simulated = simulation.model
    again = popdyn.build_model("robin", tmp_path, variant=variant).data[0]
    np.testing.assert_array_equal(again.codes, simulated.data[0].codes)
    pd.testing.assert_frame_equal(again.surveys, simulated.data[0].surveys)
