"""Find a drift or a D that jumps as x changes.

Its derivative then holds a δ-function that autodiff does not see, so whatever needs ∇·f is wrong
however small the time step is: the midpoint action, and the conditional mean of the log-ratio.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import under_trace, warn
from pathep._numerics.continuity import holds_step
from pathep._numerics.programs import Program
from pathep.models.base import replaced
from pathep.paths import Path

_ENTRIES_LOOKED_AT = 2**13


def could_jump(flow: Any) -> bool:
    """Whether there is a comparison in the coefficients, or the seam of a ring."""
    programs = [p for p in (flow.given_drift, flow.given_diffusion) if isinstance(p, Program)]
    programs = [program for program in programs if program.uses(0)]
    return any(flow.ring is not None or holds_step(program) for program in programs)


@eqx.filter_jit
def jumps_along(flow: Any, x: Array, dx: Array, mode: Array | None, t: Any) -> Array:
    """Whether a coefficient jumps on any of the segments from x to x + dx.

    Each is halved many times, keeping the half that its own slope explains less well. Whatever
    change is then left over is a jump.
    """
    halvings = 30 if flow.dtype == np.float64 else 14

    def follow(x: Array, dx: Array, mode: Array | None, t: Array) -> tuple[Any, Any]:
        law = replaced(flow, mode=mode)

        def at(s: Array) -> Array:
            y = x + s * dx
            f, D = law.given_drift(law.wrap(y), mode, t), law.diffusion(y, t)
            return jnp.concatenate([f.ravel(), D.ravel()])

        zero, one = jnp.zeros_like(t), jnp.ones_like(t)
        size = jnp.abs(at(zero)) + jnp.abs(at(one))

        def unexplained(start: Array, length: Array) -> Array:
            slope = jax.jvp(at, (start + length / 2,), (length,))[1]
            return jnp.abs(at(start + length) - at(start) - slope)

        def halve(_: int, piece: tuple[Array, Array]) -> tuple[Array, Array]:
            starts, length = piece[0] + jnp.stack([zero, piece[1] / 2]), piece[1] / 2
            gaps = jax.vmap(unexplained, (0, None))(starts, length)
            return starts[(gaps / jnp.where(size > 0, size, 1)[None]).max(axis=1).argmax()], length

        return unexplained(*lax.fori_loop(0, halvings, halve, (zero, one))), size

    gaps, sizes = jax.vmap(follow)(x, dx, mode, t)
    return (gaps > 1e-3 * jnp.nanmean(sizes, axis=0, keepdims=True)).any()


def warn_of_jumps(flow: Any, path: Path) -> None:
    """Look at steps from all over a batch of paths."""
    if not could_jump(flow) or under_trace(flow, path) or not path.x.is_fully_addressable:
        return
    frames = (*path._batch, path._n_times)
    rows = lambda a: np.broadcast_to(np.asarray(a), frames).reshape(-1)
    valid = rows(True if path.mask is None else path.mask).reshape(-1, path._n_times)
    usable = np.flatnonzero(np.pad(valid[:, 1:] & valid[:, :-1], [(0, 0), (0, 1)]))
    if not len(usable):
        return
    n = max(_ENTRIES_LOOKED_AT // math.prod(flow.shape), 1)
    picked = usable[np.linspace(0, len(usable) - 1, n).astype(int)]
    x = np.asarray(path.x).reshape(-1, *flow.shape)
    mode = None if path.mode is None else rows(path.mode)[picked]
    dx, t = x[picked + 1] - x[picked], rows(path.t)[picked].astype(flow.dtype)
    if flow.ring is not None and not path._unwrapped:
        dx -= np.asarray(flow.ring.period) * np.round(dx * np.asarray(flow.ring.inverse))
    if jumps_along(flow, x[picked], dx, mode, t):
        warn(
            "The drift or D jumps along the path, and the midpoint action lacks the δ-function "
            "that this puts into ∇·f, so it is not normalised. Use scheme='ito', or smooth it."
        )
