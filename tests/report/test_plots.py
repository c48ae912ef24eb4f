import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import popdyn
from popdyn import InputError, plots
from unfitted import from_prior


def drawn_text(figure):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image := io.StringIO(), format="svg")
    return image.getvalue()


def test_rates_show_the_summary_in_the_users_years(kestrel_fit):
    (axes,) = plots.rates(kestrel_fit, "s_ad").axes
    table = kestrel_fit.summary("s_ad")
    np.testing.assert_allclose(axes.lines[0].get_xydata(), np.c_[[2008, 2009], table["median"]])
    np.testing.assert_allclose(
        np.array(axes.collections[0].get_segments())[..., 1], table[["lower", "upper"]]
    )


def test_each_group_has_its_own_line(awkward_fit):
    (axes,) = plots.rates(awkward_fit, "s").axes
    medians = awkward_fit["s"].median(["chain", "draw"]).transpose("group", "time")
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], medians)


def test_counts_lie_on_the_abundance(kestrel_fit):
    expected, counted = plots.abundance(kestrel_fit).axes[0].lines
    assert counted.get_xydata().tolist() == [[2008, 88], [2009, 83], [2010, 85]]
    np.testing.assert_allclose(expected.get_ydata(), kestrel_fit.summary("N")["median"], rtol=0.01)


def test_the_diagram_has_every_stage_and_flow():
    (axes,) = plots.life_cycle(popdyn.life_cycle("kestrel")).axes
    assert sum(isinstance(patch, matplotlib.patches.FancyArrowPatch) for patch in axes.patches) == 7
    assert {"juvenile", "yearling", "adult", "immigrant", "s_juv"} <= {text.get_text() for text in axes.texts}


def test_a_forecast_shows_each_scenarios_risk(awkward_fit):
    scenarios = {r"$\frac$": popdyn.Scenario(scale={"s": 0.5})}
    forecast = awkward_fit.project(5, scenarios=scenarios, threshold=5, draws=50, seed=1)
    figure = plots.forecast(forecast)
    np.testing.assert_allclose([line.get_ydata() for line in figure.axes[1].lines], forecast.risk)
    assert r">$\frac$<" in drawn_text(figure)


def test_plots_leave_no_trace_in_matplotlib(kestrel_fit, awkward_fit):
    before = dict(matplotlib.rcParams), pyplot.get_fignums()
    assert "s_ad[2008]: ranks" in drawn_text(plots.traces(kestrel_fit, "s_ad[2008]"))
    assert "immigration" in drawn_text(plots.ltre(kestrel_fit))
    assert "counts" in drawn_text(plots.gof(kestrel_fit))
    assert "posterior" in drawn_text(plots.overlap(kestrel_fit))
    assert r"$\frac$" in drawn_text(plots.contrasts(awkward_fit, "p"))
    assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == before


def test_what_cannot_be_plotted_is_explained(kestrel_fit, awkward_fit):
    histories = popdyn.Histories.from_strings(["110", "011"])
    marked = popdyn.Model(popdyn.LifeCycle({"a -> a": "s"}, detection={"a": "p"}), {}, histories)
    for plot, message in [
        (lambda: plots.rates(kestrel_fit, "s_add"), "Did you mean 's_ad'"),
        (lambda: plots.contrasts(kestrel_fit), "no rate has a factor"),
        (lambda: plots.traces(awkward_fit), "has no chains"),
        (lambda: plots.abundance(from_prior(marked, 3)), "does not estimate abundance"),
    ]:
        with pytest.raises(InputError, match=message):
            plot()
