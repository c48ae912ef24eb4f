"""The dipper of Lebreton et al. (1992), against Program MARK and R2ucare."""

import pandas as pd
from common import real_model
from papers.reproduction import beside, reference

import popdyn

ESTIMATES = pd.DataFrame({"mean": [0.5602430, 0.9025835], "sd": [0.0251330, 0.0285857]}, ["phi", "p"])
TESTS = pd.DataFrame({"chi2": [6.778, 3.250], "df": [5, 4]}, pd.Index([("Male", "3.SR"), ("Female", "2.CT")]))


def checks():
    for (phi, p), row in reference("dipper_mark", index_col=["phi", "p"]).iterrows():
        fit = real_model("cjs", rates={"phi": phi, "p": p}).fit("mle", seed=1, progress=False)
        yield f"phi {phi}, p {p}", beside({name: fit.run[name] for name in row.index}, row, 0.001)
        if phi == p == "~1":
            yield "estimates", beside(fit.summary()["mean"], ESTIMATES["mean"], 1e-4)
            yield "standard errors", beside(fit.summary()["sd"], ESTIMATES["sd"], 0.01 * ESTIMATES["sd"])
    tests = popdyn.classical_tests(real_model("cjs").data[0], by="sex").summary()
    for column in TESTS:
        yield f"classical tests: {column}", beside(tests[column], TESTS[column], 0.0005)
