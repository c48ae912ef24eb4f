import numpy as np
import pandas as pd

import popdyn


def test_the_posterior_is_that_of_the_exact_integer_model(kestrel_fit, shared):
    exact = pd.read_csv(shared / "reference/kestrel.csv", index_col="parameter")
    ours = kestrel_fit.summary().loc[exact.index]
    assert kestrel_fit.run["fast_path"] and not kestrel_fit.cautions
    assert ((ours["mean"] - exact["mean"]).abs() < 0.1 * exact["sd"]).all()
    np.testing.assert_allclose(ours["sd"], exact["sd"], rtol=0.1)


def test_a_closed_population_needs_higher_survival(kestrel_fit):
    closed = popdyn.build_model("kestrel", variant="closed").fit(seed=1, progress=False)
    assert not closed.cautions and "immigration" not in list(closed)
    assert closed["geomean_s_juv"].mean() > 1.5 * kestrel_fit["geomean_s_juv"].mean()
    assert (closed["abundance"].sel(stage="immigrant") == 0).all()
