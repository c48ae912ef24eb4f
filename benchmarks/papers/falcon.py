"""The falcon of Rolek et al. (2022). See docs/species/falcon.md for why emigration is also fixed."""

import pandas as pd
from papers.reproduction import beside, converged, fitted, reference

KEYS = ["rate", "factor"]
IMMIGRATION = pd.Series({"mean_immigration_breeder": 0.109, "mean_immigration_nonbreeder": 0.012})


def contrasts(fit):
    return fit.contrast().set_index(KEYS)["median"]


def checks():
    published = reference("falcon_contrasts").set_index(["variant", *KEYS])["median"].sort_index()
    for variant in ("cjs", "ipm", "ipm-immigration", "ipm-by-origin"):
        for emigration in (None, 0.001):
            fit = fitted("falcon", variant, emigration=emigration)
            title = f"{variant}, emigration {emigration or 'estimated'}"
            yield f"{title}: convergence", converged(fit)
            if variant == "cjs":
                yield f"{title}: contrasts", beside(contrasts(fit), published[variant], 0.03)
            elif variant == "ipm" and emigration:
                yield f"{title}: contrasts", beside(contrasts(fit), published[variant], 0.04)
            elif variant == "ipm-immigration" and emigration:
                yield title, beside(fit.summary()["median"], IMMIGRATION, [0.04, 0.01])
    fit, nuts = fitted("falcon", "cjs", method="hmc"), fitted("falcon", "cjs")
    yield "cjs by hmc: convergence", converged(fit)
    yield "cjs by hmc: contrasts, beside those of nuts", beside(contrasts(fit), contrasts(nuts), 0.03)
