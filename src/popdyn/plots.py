"""Plots, as matplotlib figures to restyle and save. They leave pyplot and the user's style alone."""

from popdyn.report.chains import traces
from popdyn.report.checks import gof, overlap
from popdyn.report.diagram import life_cycle
from popdyn.report.dynamics import forecast, ltre
from popdyn.report.estimates import abundance, contrasts, rates

__all__ = ["abundance", "contrasts", "forecast", "gof", "life_cycle", "ltre", "overlap", "rates", "traces"]
