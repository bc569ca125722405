"""The action put to work: most likely paths, escape times, and models fitted to data."""

from pathep.optimize.escape.verb import EscapeTime, escape_time
from pathep.optimize.fitting.verb import Fit, fit
from pathep.optimize.instanton.verb import MinimumActionPath, minimum_action_path

__all__ = ["EscapeTime", "Fit", "MinimumActionPath", "escape_time", "fit", "minimum_action_path"]
