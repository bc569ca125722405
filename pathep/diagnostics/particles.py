"""The checks of a pair interaction: a discontinuity, above all at the cutoff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import warn
from pathep._jax.tracers import is_traced, under_trace
from pathep._numerics.discontinuity import find_jump
from pathep._types import AnyArray
from pathep.diagnostics.base import GetStates
from pathep.diagnostics.coefficients import ParticleCoefficients
from pathep.diagnostics.diffusion import DiffusionDiagnostics
from pathep.paths import Path
from pathep.steps import Step

_N_RAYS = 64
"""The number of random directions along which a pair is pulled apart."""
_SEGMENT_ENDS = np.array([0.02, 0.27, 0.53, 0.79, 1.05])
"""The ends of the segments that are searched on a ray, as fractions of the cutoff."""
_MIN_JUMP = 1e-4
"""A jump of the velocity by less than this times D/distance is lost in the noise."""

_DISCONTINUOUS = (
    "The interaction jumps, as it does if it is not zero at the cutoff, or without one is not "
    "periodic in the box. {} Shift or smooth it, so that it is continuous."
)


class ParticleDiagnostics(DiffusionDiagnostics):
    """The checks of interacting particles.

    The drift and the interaction are searched separately. A search of their sum would need many
    neighbour lists, and would find a discontinuity only if a pair happened to cross it.
    """

    motion: ParticleCoefficients

    def check_midpoints(self, path: Path) -> None:
        DiffusionDiagnostics(self.motion.without_interaction).check_midpoints(path)
        if under_trace(self.motion, path) or not path.x.size:
            return
        if not getattr(path.x, "is_fully_addressable", True):
            return
        frames = np.asarray(path.x).reshape(-1, *self.motion.shape)
        valid = True if path.mask is None else np.asarray(path.mask)
        last = np.flatnonzero(np.broadcast_to(valid, path.x.shape[:-2]))[-1:]
        if len(last) and _interaction_jumps(self.motion, frames[last[0]]):
            warn(
                _DISCONTINUOUS.format(
                    "The midpoint action lacks the δ-function that this puts into ∇·f, so it is "
                    "not normalised; scheme='ito' is."
                )
            )

    def explain_start(self, x: Array, mode: Array | None) -> None:
        dim, x = len(self.motion.pairs.box), self.motion.wrap(x)
        places = np.asarray(x)[:, :dim]
        order = np.lexsort(places.T)
        together = np.flatnonzero((np.diff(places[order], axis=0) == 0).all(axis=1))
        first, second = order[together], order[together + 1]
        at_contact = lambda a, b: self.motion.pairs.between(0 * a[:dim], a, b)
        singular = ~np.isfinite(jax.vmap(at_contact)(x[first], x[second])).all(axis=1)
        if singular.any():
            i, j = first[singular][0], second[singular][0]
            raise ValueError(
                f"Particles {i} and {j} start at the same place, {places[i]}, and the interaction "
                "is not finite at r = 0. Start them apart, for example on a lattice."
            )
        DiffusionDiagnostics(self.motion.without_interaction).explain_start(x, mode)

    def irreversibility_flags(self, step: Step) -> Array | None:
        motion = self.motion
        if motion.has_regular_noise:
            return None
        summed = motion if motion.pair_forces else motion.at_middle(step)
        return DiffusionDiagnostics(summed).irreversibility_flags(step)

    def check_pathwise(self, start: Callable[[], Array]) -> None:
        def warn_if(jumps: AnyArray) -> None:
            if np.any(jumps):
                warn(
                    _DISCONTINUOUS.format(
                        "The gradient lacks the part from pairs that cross the jump."
                    )
                )

        jumps = _interaction_jumps(*lax.stop_gradient((self.motion, start())))
        jax.debug.callback(warn_if, jumps) if is_traced(jumps) else warn_if(jumps)

    def has_discontinuity(self, states: GetStates) -> Array | bool:
        visited = states()
        own = DiffusionDiagnostics(self.motion.without_interaction).has_discontinuity(
            lambda: visited
        )
        return own | _interaction_jumps(self.motion, visited[0][-1])


@jax.jit
def _interaction_jumps(motion: ParticleCoefficients, x: Array) -> Array:
    """Return whether the interaction is discontinuous, as random pairs of x are pulled apart."""
    pairs, rng, x = motion.pairs, np.random.default_rng(0), motion.wrap(x.astype(motion.dtype))
    (n, d), dim = x.shape, len(pairs.box)
    if n == 1:
        return jnp.array(False)
    first = rng.integers(n, size=_N_RAYS)
    second = (first + rng.integers(1, n, _N_RAYS)) % n
    directions = rng.normal(size=(_N_RAYS, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    noise = jnp.where(
        np.arange(d) < dim, motion.variances(x, jnp.zeros((), x.dtype)).min(axis=0), 0
    )

    def along(a: Array, b: Array, direction: Array, ends: Array) -> Array:
        to_box_edge = 1 / jnp.max(2 * jnp.abs(direction) / pairs.box)
        length = to_box_edge if pairs.cutoff is None else pairs.cutoff
        f = lambda r: pairs.between(r, a, jnp.concatenate([a[:dim] - r, b[dim:]]))
        size = find_jump(f, ends[0] * length * direction, ends[1] * length * direction).size
        return size * length > _MIN_JUMP * noise

    ends = jnp.asarray(np.stack([_SEGMENT_ENDS[:-1], _SEGMENT_ENDS[1:]], axis=1), x.dtype)
    rays = x[first], x[second], jnp.asarray(directions, x.dtype)
    return jax.vmap(jax.vmap(along, (0, 0, 0, None)), (None, None, None, 0))(*rays, ends).any()
