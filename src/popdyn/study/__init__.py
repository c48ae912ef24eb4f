"""Simulation studies: scenarios × replicates × fitted models."""

from popdyn.study.driver import run_study

__all__ = ["run_study"]
