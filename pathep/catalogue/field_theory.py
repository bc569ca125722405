"""The entropy production of particles on a finite graph, from the Doi–Peliti propagator."""

import numpy as np

from pathep._checks import default_float
from pathep.catalogue.solution import Solution
from pathep.doi_peliti import macroscopic_entropy_production, propagator
from pathep.models.base import Model
from pathep.models.chain import MarkovChain

# The time is cut into equal pieces, which share one propagator. Each has the same number of steps,
# so that it is compiled once.
_PIECES = (64, 128, 256)
_STEPS = 16
_STATES = 16  # Unused states fill a graph up to a multiple of this, for the same reason.


def from_propagator(model: Model, solution: Solution, t: float) -> tuple[float, float] | None:
    """Ṡ_i(t) and its error, from the mean counts n(0) G(t), or None if there is no finite graph.

    G has an error of first order in its step, which is extrapolated away. The error bar is how much
    that result changes as the step is halved.
    """
    from scipy.sparse.csgraph import shortest_path

    particles = solution.on_a_graph()
    if particles is None:
        return None
    w, start = particles
    if isinstance(model, MarkovChain):
        w = model.rates
    w, start = (np.pad(np.asarray(a, float), (0, -len(a) % _STATES)) for a in (w, start))
    chain, precision = MarkovChain(w), np.finfo(default_float())
    # A distant state whose count underflows must not make its edges look one-way.
    reached = np.isfinite(shortest_path(w > 0)[start > 0]).any(axis=0)

    def counts(pieces: int) -> np.ndarray:
        G = np.asarray(propagator(chain, t / pieces, dt=t / pieces / _STEPS), float)
        return np.maximum(start @ np.linalg.matrix_power(G, pieces), reached * precision.tiny**0.5)

    rates = np.asarray(macroscopic_entropy_production(chain, [counts(k) for k in _PIECES]), float)
    estimate, error = rates[-1], 0.0
    if np.isfinite(rates).all():
        coarse, estimate = 2 * rates[1:] - rates[:-1]
        rounding = _PIECES[-1] * precision.eps * (start.sum() / t + abs(estimate))
        error = abs(estimate - coarse) + rounding
    return float(estimate), float(error)
