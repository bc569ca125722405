"""Find a drift or a D that jumps as x changes.

Its derivative then holds a δ-function that autodiff does not see, so whatever needs ∇·f is wrong
however small the time step is: the midpoint action, and the conditional mean of the log-ratio.
So is whatever needs ∇·D: a step, unless the drift is Itô's, and a log-ratio, unless the drift is
isothermal.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import under_trace, warn
from pathep._numerics.arrays import replaced
from pathep._tracing.continuity import holds_step
from pathep._tracing.programs import Program
from pathep.paths import Path, extent, is_unwrapped

_ENTRIES_LOOKED_AT = 2**13
_PIECES = 16
_AXES_TRIED = 4


def could_jump(flow: Any) -> bool:
    """Whether there is a comparison in the coefficients, or the seam of a ring."""
    programs = [p for p in (flow.given_drift, flow.given_diffusion) if isinstance(p, Program)]
    programs = [program for program in programs if program.uses(0)]
    return any(flow.ring is not None or holds_step(program) for program in programs)


@eqx.filter_jit
def jumps_along(
    flow: Any, x: Array, dx: Array, mode: Array | None, t: Any, *, divergence: bool = False
) -> Array:
    """Whether a coefficient jumps on any of the segments from x to x + dx.

    Each is halved many times, keeping the half that its own slope explains less well. Whatever
    change is then left over is a jump. With `divergence`, only jumps of Dᵢⱼ along xⱼ count, and
    each segment is tried along a few of the axes.
    """
    size = math.prod(flow.shape)
    if divergence:
        x, dx, mode, t = jax.tree.map(
            lambda a: jnp.repeat(a, min(size, _AXES_TRIED), axis=0), (x, dx, mode, t)
        )
    axes = jnp.arange(len(x)) % size
    halvings = 30 if flow.dtype == np.float64 else 14

    def follow(x: Array, dx: Array, mode: Array | None, t: Array, j: Array) -> tuple[Any, Any]:
        law, x = replaced(flow, mode=mode), flow.wrap(x)
        axis = (jnp.arange(size) == j).reshape(flow.shape)

        def at(s: Array) -> Array:
            if divergence:
                D = law.diffusion(x + s * dx * axis, t)
                return D.ravel()[j, None] if D.shape == flow.shape else D[:, j]
            y = x + s * dx
            f, D = law.given_drift(law.wrap(y), mode, t), law.diffusion(y, t)
            return jnp.concatenate([f.ravel(), D.ravel()])

        zero, one = jnp.zeros_like(t), jnp.ones_like(t)
        scale = jnp.abs(at(zero)) + jnp.abs(at(one))

        def unexplained(start: Array, length: Array) -> Array:
            slope = jax.jvp(at, (start + length / 2,), (length,))[1]
            return jnp.abs(at(start + length) - at(start) - slope)

        def halve(_: int, piece: tuple[Array, Array]) -> tuple[Array, Array]:
            starts, length = piece[0] + jnp.stack([zero, piece[1] / 2]), piece[1] / 2
            gaps = jax.vmap(unexplained, (0, None))(starts, length)
            return starts[
                (gaps / jnp.where(scale > 0, scale, 1)[None]).max(axis=1).argmax()
            ], length

        return unexplained(*lax.fori_loop(0, halvings, halve, (zero, one))), scale

    gaps, scales = jax.vmap(follow)(x, dx, mode, t, axes)
    # Along different axes the entries differ, and may be in different units.
    typical = scales if divergence else jnp.nanmean(scales, axis=0, keepdims=True)
    return (gaps > 1e-3 * typical).any()


def only_diffusion(flow: Any) -> Any:
    """The law with D, which must be a function, in place of its drift. Nothing else can jump."""
    return replaced(flow, given_drift=flow.given_diffusion)


def jumps_between(flow: Any, x: Any, mode: Any, t: Any, *, divergence: bool = False) -> Array:
    """Whether a coefficient jumps anywhere on the way from each of these states to the next."""
    xp = x.__array_namespace__()
    dx = xp.repeat(_short_way(flow, xp.roll(x, 1, axis=0) - x), _PIECES, axis=0) / _PIECES
    along = np.tile(np.arange(_PIECES, dtype=x.dtype), len(x)).reshape(-1, *[1] * (x.ndim - 1))
    x, mode = jax.tree.map(lambda a: xp.repeat(a, _PIECES, axis=0), (x, mode))
    times = np.full(len(x), t, x.dtype)
    return jumps_along(flow, x + along * dx, dx, mode, times, divergence=divergence)


def _short_way(flow: Any, dx: Any) -> Any:
    if flow.ring is None:
        return dx
    return dx - flow.ring.period[None] * (dx * flow.ring.inverse[None]).round()


def warn_of_jumps_in_D(flow: Any, exempt: str | None, jumps: Callable[[], Any]) -> None:
    """`jumps()` looks for them. In the `exempt` convention the caller needs no ∇·D."""
    if flow.convention in (None, exempt) or not could_jump(only_diffusion(flow)):
        return
    if jumps():
        warn(
            "diffusion jumps as x changes, and autodiff does not see the δ-function that this puts "
            "into ∇·D, so the result is wrong however small dt is. Smooth the jump, as with "
            "jax.nn.sigmoid, over more than the length of a step."
        )


def jumps_on(flow: Any, path: Path, *, divergence: bool = False) -> bool:
    """Look at steps from all over a batch of paths, if their values are known."""
    if not could_jump(flow) or under_trace(flow, path) or not path.x.is_fully_addressable:
        return False
    frames = (*extent(path).batch, extent(path).n_times)
    rows = lambda a: np.broadcast_to(np.asarray(a), frames).reshape(-1)
    valid = rows(True if path.mask is None else path.mask).reshape(-1, extent(path).n_times)
    usable = np.flatnonzero(np.pad(valid[:, 1:] & valid[:, :-1], [(0, 0), (0, 1)]))
    if not len(usable):
        return False
    n = max(_ENTRIES_LOOKED_AT // math.prod(flow.shape), 1)
    picked = usable[np.linspace(0, len(usable) - 1, n).astype(int)]
    x = np.asarray(path.x).reshape(-1, *flow.shape)
    mode = None if path.mode is None else rows(path.mode)[picked]
    dx, t = x[picked + 1] - x[picked], rows(path.t)[picked].astype(flow.dtype)
    dx = dx if is_unwrapped(path) else _short_way(flow, dx)
    return bool(jumps_along(flow, x[picked], dx, mode, t, divergence=divergence))
