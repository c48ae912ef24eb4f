import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import popdyn
from unfitted import counted


def truth_in(folder):
    return pd.read_csv(folder / "truth.csv", index_col="parameter")["value"]


def test_recaptures_follow_the_given_values():
    design = popdyn.build_model("cjs", occasions=3, releases=20_000, rates={"p": "~ time"})
    table = design.simulate({"phi": 0.8, "p": 0.5, "p[3]": 0.25}, seed=1).model.data[0].m_array()
    chances = np.array([0.8 * 0.5, 0.8**2 * 0.5 * 0.25, 0.52])
    assert stats.chisquare(table.iloc[0, 1:], 20_000 * chances).pvalue > 0.001


def test_what_is_not_given_comes_from_its_prior():
    design = popdyn.build_model(
        "cjs", occasions=2, releases=1, rates={"phi": popdyn.Rate(prior="Beta(8, 2)")}
    )
    drawn = [design.simulate({"p": 0.5}, seed=seed).truth["phi"] for seed in range(100)]
    assert stats.kstest(drawn, stats.beta(8, 2).cdf).pvalue > 0.001


def test_year_effects_follow_their_mean_and_sd():
    design = popdyn.build_model("cjs", occasions=150, releases=1, rates={"phi": "~ (1 | time)"})
    truth = design.simulate({"mean_phi": 0.5, "sd_phi": 0.3}, seed=1).truth
    phi = truth.filter(like="phi[")
    assert stats.kstest(np.log(phi / (1 - phi)), stats.norm(0, 0.3).cdf).pvalue > 0.001
    assert not {"mean_phi", "sd_phi"} & set(design.simulate({"phi": 0.5}, seed=1).truth.index)


def test_shares_that_are_not_given_make_up_the_rest():
    design = popdyn.build_model("multistate", releases=1)
    psi = design.simulate({"psi[A,B]": 0.9}, seed=1).truth.filter(like="psi").to_numpy().reshape(3, 3)
    assert psi[0, 1] == 0.9 and psi.sum(axis=1) == pytest.approx(1)
    with pytest.raises(popdyn.InputError, match="must sum to one"):
        design.simulate({"psi": 0.5})


def test_a_rate_stays_fixed_where_the_model_fixes_it():
    design = popdyn.build_model("cjs", rates={"p": popdyn.Rate(fixed={3: 0}), "phi": 0.9})
    simulation = design.simulate({"p": 0.8}, seed=1)
    assert simulation.truth[["p[2]", "p[3]"]].tolist() == [0.8, 0]
    assert not simulation.model.data[0].m_array()[3].any()
    with pytest.raises(popdyn.InputError, match=r"fixed at 0\.9"):
        design.simulate({"phi": 0.5})


def test_the_command_repeats_itself_and_takes_its_own_truth(run, tmp_path):
    a, b, c = (tmp_path / name for name in "abc")
    for out in (a, b):
        assert run("simulate", "ipm", "--out", out, "--seed", 3, "--value", "s_ad=0.4")[0] == 0
    assert all(path.read_bytes() == (b / path.name).read_bytes() for path in a.iterdir())
    assert truth_in(a)[["s_ad", "s_juv"]].tolist() == [0.4, 0.25]
    assert (truth_in(a).filter(like="abundance") % 1 == 0).all()
    assert run("simulate", "ipm", "--out", c, "--values", a / "truth.csv", "--prior")[0] == 0
    assert truth_in(c)[["s_ad", "s_juv", "N[1]"]].equals(truth_in(a)[["s_ad", "s_juv", "N[1]"]])


def test_a_typical_value_becomes_the_mean_of_a_rate_with_year_effects(run, tmp_path):
    assert run("simulate", "cjs", "--out", tmp_path, "--rate", "phi=~(1|time)")[0] == 0
    truth = truth_in(tmp_path)
    assert truth["mean_phi"] == 0.7 and truth["phi[1]"] != truth["phi[2]"]


def test_a_posterior_gives_one_whole_draw(run, kestrel_fit, tmp_path):
    kestrel_fit.save(tmp_path / "fit.nc")
    assert run("simulate", "kestrel", "--out", tmp_path / "new", "--posterior", tmp_path)[0] == 0
    truth = truth_in(tmp_path / "new")
    same = np.isclose(kestrel_fit["p_ad"], truth["p_ad"], rtol=1e-12, atol=0)
    assert kestrel_fit["s_ad"].values[same][0] == pytest.approx(truth[["s_ad[2008]", "s_ad[2009]"]].tolist())
    with pytest.warns(popdyn.PopdynWarning, match="no values that suit phi, p"):
        popdyn.build_model("cjs").simulate(kestrel_fit)


@pytest.mark.parametrize("model", ["kestrel", "falcon", "seal", "penguin", "robin", "robin --variant open"])
def test_every_species_reads_what_it_simulates(run, tmp_path, model):
    assert run("simulate", *model.split(), "--out", tmp_path, "--seed", 1)[0] == 0
    status, out, _ = run("check", *model.split(), tmp_path)
    assert status == 0 and "The data are simulated." in out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--value", "s_add=0.5"], "Did you mean 's_ad'"),
        (["--value", "s_ad=1.5"], "not between 0 and 1"),
        (["--value", "s_ad=high"], "takes one number"),
        (["--value", "N=100"], "follows from the rates"),
        (["--value", "abundance=-1"], "cannot be -1"),
        (["--value", "fecundity=5000"], "grows past"),
        (["--posterior", "fit", "--prior"], "gives every value"),
    ],
)
def test_bad_values_are_refused(run, tmp_path, options, message):
    status, _, error = run("simulate", "ipm", "--out", tmp_path / "new", *options)
    assert status == 2 and message in error and not (tmp_path / "new").exists()


def test_real_data_are_never_overwritten(run, tmp_path):
    (tmp_path / "histories.csv").write_text("ch\n101\n")
    assert run("simulate", "cjs", "--out", tmp_path, "--overwrite")[0] == 2
    assert (tmp_path / "histories.csv").read_text() == "ch\n101\n"
    assert [run("simulate", "cjs", "--out", tmp_path / "new", *o)[0] for o in ([], [], ["--overwrite"])] == [
        0,
        2,
        0,
    ]


def test_a_given_mean_holds_whatever_the_slope():
    rain = pd.DataFrame({"rain": [10.0, 12, 14, 0]}, index=range(1, 5))
    design = popdyn.build_model("cjs", occasions=4).replace(covariates=rain).with_rates({"phi": "~ rain"})
    truth = design.simulate({"mean_phi": 0.7, "beta_phi[rain]": 0.5}, seed=1).truth
    np.testing.assert_allclose(
        special.logit(truth[["phi[1]", "phi[2]"]]), special.logit(0.7) + np.array([-1, 0])
    )
    with pytest.raises(popdyn.InputError, match="cannot be as given"):
        design.simulate({"mean_phi": 0.7, "beta_phi": [0.0, 0.5]})
    with pytest.raises(popdyn.InputError, match="'sd_phi' cannot be as given"):
        design.with_rates({"phi": popdyn.Rate("~ (1 | time)", sd=0.1)}).simulate({"sd_phi": 2})


def test_immigrants_follow_their_given_number_from_the_first_year_and_in_fractions():
    cycle = popdyn.LifeCycle({"a -> a": "s", "new -> a": "s"})
    arriving = popdyn.Immigration("new", number="m", stochastic=False)
    design = counted(cycle, {"s": 1}, popdyn.Population({"a": 10}, immigration=arriving), range(1000, 1300))
    assert design.simulate({"m": 100}, seed=1).truth[["immigrants[1000]", "N[1000]"]].tolist() == [100, 110]
    assert design.simulate({"m": 0.4}, seed=1).truth["N[1299]"] == pytest.approx(130, abs=30)
