"""The kestrel of Brown & Collopy (2013), against the posterior of the model with whole animals."""

from papers.reproduction import beside, converged, fitted, reference


def checks():
    exact = reference("kestrel", index_col="parameter")
    for method in ("nuts", "hmc"):
        ours = (fit := fitted("kestrel", method=method)).summary()
        yield f"{method}: convergence", converged(fit)
        yield f"{method}: means", beside(ours["mean"], exact["mean"], 0.1 * exact["sd"])
        yield f"{method}: sds", beside(ours["sd"], exact["sd"], 0.1 * exact["sd"])
