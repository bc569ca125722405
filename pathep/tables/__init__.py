"""Measured trajectories: from a file or a data frame to a `Path`."""

from pathep.tables.read import read_paths

__all__ = ["read_paths"]
