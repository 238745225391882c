"""The paper's experiments: a grid of fits that becomes a result, a table and a figure."""

from .runner import Findings, run_experiment

__all__ = ["Findings", "run_experiment"]
