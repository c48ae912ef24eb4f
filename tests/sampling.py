from popdyn.inference.diagnostics import rhat_and_ess, shortfall


def shortfall_of_points(points, superchains):
    """For samplers run on a bare Pyro model, which reports nothing but its points."""
    return shortfall(*rhat_and_ess(points, superchains))
