"""The data of the paper's experiments."""

from .simulation import SCALINGS, SCENARIOS, Simulation, simulate

__all__ = ["SCALINGS", "SCENARIOS", "Simulation", "simulate"]
