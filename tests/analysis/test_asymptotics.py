import numpy as np
import pytest

from popdyn import InputError, LifeCycle, PopdynWarning, Population
from unfitted import counted, from_prior

CYCLE = LifeCycle(
    {"chick -> young": "s0", "young -> adult": "s", "adult -> adult": "s"}, offspring={"adult -> chick": "f"}
)


def root(s0, s, f):
    """Of λ² = sλ + s·s0·f."""
    return (s + np.sqrt(s**2 + 4 * s * s0 * f)) / 2


def test_a_two_stage_matrix_has_its_closed_form():
    fit = from_prior(counted(CYCLE, {"s": "~ time"}, Population("Uniform(10, 50)")), 6)
    result = fit.asymptotics((2002, 2005))
    rates = {"s0": fit["s0"], "s": fit["s"].sel(time=slice(2002, 2005)).mean("time"), "f": fit["f"]}
    rates = {name: values.to_numpy()[0] for name, values in rates.items()}
    growth, recruits = root(**rates), rates["s0"] * rates["f"]
    np.testing.assert_allclose(result.growth, growth)
    np.testing.assert_allclose(result.stable_stages.sel(stage="young"), recruits / (growth + recruits))
    worth = result.reproductive_values
    np.testing.assert_allclose(worth.sel(stage="young") / worth.sel(stage="adult"), rates["s"] / growth)
    np.testing.assert_allclose((worth * result.stable_stages).sum("stage"), 1)
    np.testing.assert_allclose(result.matrix_elasticities.sum(["to", "from"]), 1)
    for name, value in rates.items():
        slope = root(**rates | {name: value + 1e-20j}).imag / 1e-20
        np.testing.assert_allclose(result.sensitivities.sel(rate=name), slope)
        np.testing.assert_allclose(result.elasticities.sel(rate=name), slope * value / growth)
    np.testing.assert_allclose(
        result.matrix_sensitivities.sel({"to": "young", "from": "adult"}),
        result.sensitivities.sel(rate="f") / rates["s0"],
    )
    assert result.summary().loc[("growth", ""), "median"] == pytest.approx(np.median(growth))


def test_without_immigration_the_kestrels_matrix_is_reducible(kestrel_fit):
    with pytest.warns(PopdynWarning, match=r"reducible.*\(yearling, adult; immigrant\)"):
        closed = kestrel_fit.asymptotics(immigration=False)
    gap = kestrel_fit.asymptotics().growth - closed.growth
    np.testing.assert_allclose(gap, kestrel_fit["immigration"].mean("time").to_numpy().ravel())
    np.testing.assert_allclose(closed.stable_stages.sel(stage="immigrant"), 0, atol=1e-12)


def test_equal_parts_have_no_one_stable_distribution():
    fit = from_prior(counted(CYCLE.by("site", ["x", "y"]), {}, Population("Uniform(10, 50)")), 3)
    with pytest.raises(InputError, match=r"reducible.*Several parts grow equally fast"):
        fit.asymptotics()
    part = fit.asymptotics(stages=["young:x", "adult:x"])
    np.testing.assert_allclose(part.growth, root(fit["s0"], fit["s"], fit["f"])[0])
