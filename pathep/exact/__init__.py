"""Entropy production, densities and large deviations of a model, from its own equations.

These solvers use neither paths nor closed forms, so they check both.
"""

from pathep.exact.results import Accuracy, Density, Distribution, Gaussian, Spectrum
from pathep.exact.verbs import (
    entropy_flow,
    entropy_production,
    log_density,
    rate_function,
    scgf,
    spectrum,
    stationary,
)

__all__ = [
    "Accuracy",
    "Density",
    "Distribution",
    "Gaussian",
    "Spectrum",
    "entropy_flow",
    "entropy_production",
    "log_density",
    "rate_function",
    "scgf",
    "spectrum",
    "stationary",
]
