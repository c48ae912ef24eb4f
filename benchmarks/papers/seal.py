"""The elephant seal of Christian et al. (2024): tLTRE contributions and predictive checks."""

from papers.reproduction import beside, converged, fitted, reference

P_VALUES = [
    ("cmr-re", {}, {"histories (breeders)": 0.05, "histories (all)": 0.17}),
    ("cmr-gp", {"cheap_gp": True}, {"histories (breeders)": 0.43, "histories (all)": 0.45}),
    ("gp-re", {}, {"counts (new population)": 0.48}),
]


def contributions(variant, **settings):
    return fitted("seal", variant, **settings).ltre().summary()["median"]


def checks():
    published = reference("seal_ltre").set_index(["variant", "parameter"]).sort_index()
    width = published["q95"] - published["q05"]
    for variant, share in {"re-re": 10, "gp-re": 6}.items():
        yield f"{variant}: convergence", converged(fitted("seal", variant), divergences=0.005)
        yield (
            f"{variant}: tLTRE",
            beside(contributions(variant), published["median"][variant], width[variant] / share),
        )
    joint = contributions("re-re")[width["re-re"].index]
    yield "two stages: convergence", converged(fitted("seal", "re-re", two_stage=True))
    yield (
        "two stages: tLTRE, beside the joint fit's",
        beside(contributions("re-re", two_stage=True), joint, width["re-re"] / 6),
    )
    for variant, settings, p_values in P_VALUES:
        ours = fitted("seal", variant, **settings).gof(replicates=400, seed=1).summary()
        ours = ours[ours["statistic"] == "freeman_tukey"].set_index("data")["p_value"]
        yield f"{variant}: Freeman-Tukey p-values", beside(ours, p_values, 0.15)
    for variant in ("gp-gp", "cmr-fixed", "cmr-re", "cmr-gp"):
        yield f"{variant}: convergence", converged(fitted("seal", variant))
