"""Path integrals and entropy production in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from pathep._checks import AccuracyWarning
from pathep.actions import action, log_ratio, reverse
from pathep.ensemble.cloning import scgf
from pathep.ensemble.passage import FirstPassage, first_passage
from pathep.ensemble.production import entropy_production, mean_rate
from pathep.ensemble.stored import simulate
from pathep.ensemble.totals import accumulate, medium_entropy
from pathep.estimate import Estimate
from pathep.lattice import Lattice
from pathep.models.chain import DiscreteChain, MarkovChain
from pathep.models.diffusion import Diffusion
from pathep.models.field import Field
from pathep.models.lagrangian import Lagrangian
from pathep.models.moves import LatticeProcess
from pathep.models.network import ReactionNetwork
from pathep.models.observed import Observed, Posterior
from pathep.models.particles import Particles
from pathep.models.process import JumpProcess
from pathep.models.switching import SwitchingDiffusion
from pathep.paths import JumpPath, Path

if TYPE_CHECKING:
    from pathep import catalogue, doi_peliti, exact, infer, optimize, plot, response_field, thermo
    from pathep.tables import read_paths

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Diffusion",
    "DiscreteChain",
    "Estimate",
    "Field",
    "FirstPassage",
    "JumpPath",
    "JumpProcess",
    "Lagrangian",
    "Lattice",
    "LatticeProcess",
    "MarkovChain",
    "Observed",
    "Particles",
    "Path",
    "Posterior",
    "ReactionNetwork",
    "SwitchingDiffusion",
    "accumulate",
    "action",
    "catalogue",
    "doi_peliti",
    "entropy_production",
    "exact",
    "first_passage",
    "infer",
    "log_ratio",
    "mean_rate",
    "medium_entropy",
    "optimize",
    "plot",
    "read_paths",
    "response_field",
    "reverse",
    "scgf",
    "simulate",
    "thermo",
]


def __getattr__(name: str) -> Any:
    """The subpackages are imported on first use, which keeps `import pathep` quick."""
    if name == "read_paths":
        return importlib.import_module("pathep.tables").read_paths
    if name in __all__:
        return importlib.import_module(f"pathep.{name}")
    raise AttributeError(f"module 'pathep' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
