"""Plots. Each takes `ax=` and returns it. They need matplotlib, the `plot` extra."""

from pathep.plot.local import local_entropy_production

__all__ = ["local_entropy_production"]
