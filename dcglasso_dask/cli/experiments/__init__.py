"""The paper's experiments: a grid of fits that becomes a result, a table and a figure."""

from .runner import ExperimentResult, run_experiment

__all__ = ["ExperimentResult", "run_experiment"]
