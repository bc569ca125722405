"""Entropy production from measured trajectories, with no model."""

from pathep.infer.entropy import entropy_production
from pathep.infer.result import Inference

__all__ = ["Inference", "entropy_production"]
