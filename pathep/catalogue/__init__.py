"""The thirteen exactly solvable systems of Cocconi et al., Entropy 22, 1252 (2020).

Each constructor returns a `System`: a model, its start, and its exact entropy rates.

>>> print(f"{pp.catalogue.ring_walk(sites=5, right=2.0, left=1.0).entropy_production():.4f}")
0.6931
"""

from pathep.catalogue.brownian import drift_diffusion, harmonic
from pathep.catalogue.chains import complete_graph, two_state
from pathep.catalogue.particles import (
    distinguishable,
    indistinguishable,
    indistinguishable_two_state,
)
from pathep.catalogue.switching import run_and_tumble, switching_diffusion
from pathep.catalogue.system import System
from pathep.catalogue.tilted_ring import ring_potential
from pathep.catalogue.walks import lattice_walk, ring_walk, three_state

# After `System`, in the order of the paper, which `pathep check` follows.
__all__ = [  # noqa: RUF022
    "System",
    "two_state",
    "three_state",
    "complete_graph",
    "distinguishable",
    "indistinguishable_two_state",
    "indistinguishable",
    "lattice_walk",
    "ring_walk",
    "drift_diffusion",
    "harmonic",
    "ring_potential",
    "run_and_tumble",
    "switching_diffusion",
]
