"""Entropy production, densities and large deviations of a model, from its own equations.

These solvers use neither paths nor closed forms, so they check both.
"""

from pathep.exact.results import Accuracy, Current, Density, Distribution, Gaussian, Spectrum
from pathep.exact.verbs import (
    current,
    entropy_flow,
    entropy_production,
    first_passage_time,
    housekeeping,
    log_density,
    rate_function,
    scgf,
    spectrum,
    stationary,
)

__all__ = [
    "Accuracy",
    "Current",
    "Density",
    "Distribution",
    "Gaussian",
    "Spectrum",
    "current",
    "entropy_flow",
    "entropy_production",
    "first_passage_time",
    "housekeeping",
    "log_density",
    "rate_function",
    "scgf",
    "spectrum",
    "stationary",
]
