"""Path integrals and entropy production in JAX."""

from pathep._checks import AccuracyWarning
from pathep.estimate import Estimate
from pathep.paths import JumpPath, Path

__all__ = ["AccuracyWarning", "Estimate", "JumpPath", "Path"]
