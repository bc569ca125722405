"""The action put to work: most likely paths, and models fitted to data."""

from pathep.optimize.fitting.verb import Fit, fit
from pathep.optimize.instanton.verb import MinimumActionPath, minimum_action_path

__all__ = ["Fit", "MinimumActionPath", "fit", "minimum_action_path"]
