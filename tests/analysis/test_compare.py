import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popdyn
from planted import CJS
from popdyn import Histories, InputError, Model, compare, model_average
from unfitted import from_prior

pytestmark = pytest.mark.filterwarnings("ignore::popdyn.PopdynWarning")

SEXES = pd.DataFrame({"sex": ["f", "f", "m", "m"]})
LIVED, DIED = np.array([30, 22]), np.array([10, 18])
KNOWN_FATES = Histories.from_strings(["11", "10"] * 2, frequency=[30, 10, 22, 18], covariates=SEXES)


def mle(data, **rates):
    return Model(CJS, rates, [data]).fit("mle", seed=1, progress=False)


@pytest.fixture(scope="module")
def binomials():
    return {"same": mle(KNOWN_FATES, p=1), "by sex": mle(KNOWN_FATES, p=1, phi="~ sex")}


@pytest.fixture(scope="module")
def posteriors():
    rng = np.random.default_rng(0)
    draws = {"~ 1": rng.beta(53, 29, 4000), "~ sex": rng.beta(1 + LIVED, 1 + DIED, (4000, 2))}
    return {
        f: from_prior(Model(CJS, {"p": 1, "phi": f}, [KNOWN_FATES]), 1, 4000, phi=x) for f, x in draws.items()
    }


def test_the_dipper_table_is_that_of_mark(dipper, shared):
    mark = pd.read_csv(shared / "reference/dipper_mark.csv")
    fits = [mle(dipper, phi=row.phi, p=row.p) for row in mark.itertuples()]
    table = compare(fits[::-1])
    assert list(table.index) == ["model (3)", "model (2)", "model (1)"]
    np.testing.assert_allclose(table[["k", "minus2loglik", "aicc"]], mark.iloc[:, 2:], atol=1e-3)
    confounded = model_average({"full": fits[2]}, "phi").iloc[-1]
    assert np.isnan(confounded["se"]) and confounded["flag"] == "not identifiable in 'full'"


@pytest.mark.parametrize("c_hat", [None, 2.5])
def test_weights_and_unconditional_errors_in_closed_form(binomials, c_hat):
    c, k = c_hat or 1, np.array([1, 2])
    phi, sizes = np.array([[52 / 80] * 2, LIVED / 40]), np.array([[80], [40]])
    criterion = (
        -2 * (LIVED * np.log(phi) + DIED * np.log(1 - phi)).sum(1) / c + 2 * k + 2 * k * (k + 1) / (79 - k)
    )
    weights = np.exp(-criterion / 2) / np.exp(-criterion / 2).sum()
    table = compare(binomials, c_hat=c_hat).loc[list(binomials)]
    np.testing.assert_allclose(table["qaicc" if c_hat else "aicc"], criterion)
    np.testing.assert_allclose(table["weight"], weights, rtol=1e-5)
    mean, found = weights @ phi, model_average(binomials, "phi", c_hat=c_hat)
    se = np.sqrt(weights @ (c * phi * (1 - phi) / sizes + (phi - mean) ** 2))
    upper = 1 / (1 + (1 - mean) / mean * np.exp(-1.959964 * se / (mean * (1 - mean))))
    assert list(found.index) == ["phi[f]", "phi[m]"]
    np.testing.assert_allclose(found[["estimate", "se", "upper"]].T, [mean, se, upper], rtol=1e-3)


def test_c_hat_of_the_data_is_the_same_as_the_option(binomials):
    data = KNOWN_FATES.replace(c_hat=2.5)
    fits = {"same": mle(data, p=1), "by sex": mle(data, p=1, phi="~ sex")}
    for function, arguments in [(compare, ()), (model_average, ("phi",))]:
        expected = function(binomials, *arguments, c_hat=2.5)
        pd.testing.assert_frame_equal(function(fits, *arguments), expected, rtol=1e-3)
    with pytest.raises(InputError, match="differ in the c_hat"):
        compare([fits["same"], binomials["same"]])


def test_posteriors_are_ranked_by_exact_leave_one_out(posteriors):
    counts = [30, 10, 22, 18]
    same = np.log(np.repeat([52 / 81, 28 / 81] * 2, counts))
    apart = np.log(np.repeat(np.array(counts) / 41, counts))
    table = compare(posteriors)
    assert list(table.index) == ["~ sex", "~ 1"]
    np.testing.assert_allclose(table["elpd"], [apart.sum(), same.sum()], atol=0.1)
    np.testing.assert_allclose(table["delta_se"], [0, np.sqrt(80 * np.var(apart - same))], rtol=0.05)
    assert table["weight"].iloc[0] == pytest.approx(1 / (1 + np.exp(same.sum() - apart.sum())), abs=0.03)


def test_posteriors_are_averaged_as_a_mixture(posteriors):
    weights = compare(posteriors)["weight"][["~ 1", "~ sex"]].to_numpy()
    found, parts = model_average(posteriors, "phi").loc["phi[m]"], stats.beta([53, 23], [29, 19])
    mean = weights @ parts.mean()
    assert found["estimate"] == pytest.approx(mean, abs=0.004)
    assert found["se"] == pytest.approx(
        np.sqrt(weights @ (parts.var() + (parts.mean() - mean) ** 2)), rel=0.04
    )
    assert weights @ parts.cdf(found["lower"]) == pytest.approx(0.025, abs=0.007)


def test_what_cannot_be_compared_is_refused(binomials, posteriors):
    fit, model = posteriors["~ 1"], posteriors["~ 1"].model
    changed = [
        [KNOWN_FATES.replace(frequency=[30, 10, 22, 19])],
        [KNOWN_FATES.replace(form="poisson")],
        [KNOWN_FATES, KNOWN_FATES.replace(name="again")],
        [KNOWN_FATES.select(np.arange(3))],
    ]
    for data in changed:
        with pytest.raises(InputError, match="different data"):
            compare([fit, from_prior(model.replace(data=data), 1)])
    for call, message in [
        (lambda: compare([fit, binomials["same"]]), "fit all by mle, or none"),
        (lambda: compare([model.fit("map", progress=False)]), "by map"),
        (lambda: compare([]), "Give fits"),
        (lambda: compare(fit), "Give fits"),
        (lambda: compare(posteriors, c_hat=2), "c_hat is for mle"),
        (lambda: compare(binomials, c_hat=0.5), "at least 1"),
        (lambda: model_average(binomials, "Phi"), "Model 'same': unknown quantity"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_the_order_and_names_of_data_sets_do_not_matter(kestrel_fit):
    model = kestrel_fit.model
    data = [item.replace(name=f"{item.name}_2") for item in model.data[::-1]]
    other = popdyn.Fit(model.replace(data=data), kestrel_fit.draws, {}, kestrel_fit.run, None)
    np.testing.assert_allclose(compare([kestrel_fit, other])[["delta", "delta_se"]], 0, atol=1e-9)


def test_the_command(binomials, posteriors, run, tmp_path):
    for name, fit in [*binomials.items(), ("bayes", posteriors["~ 1"])]:
        (tmp_path / name).mkdir()
        fit.save(tmp_path / name / "fit.nc")
    same, apart = tmp_path / "same", tmp_path / "by sex"
    status, out, _ = run("compare", same, apart, "--c-hat", 2, "--average", "phi")
    assert status == 0 and "qaicc" in out and "phi[m]" in out
    assert f"{compare(binomials, c_hat=2)['weight'].iloc[0]:.4f}" in out.splitlines()[1]
    for other, message in [(tmp_path / "bayes", "by svi"), (same, "twice"), (tmp_path / "none", "none")]:
        status, _, error = run("compare", same, other)
        assert status == 2 and message in error
