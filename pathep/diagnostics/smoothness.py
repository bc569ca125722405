"""Find a drift or a D that is discontinuous in x.

Its derivative then contains a δ-function that autodiff does not see. So whatever needs that
derivative is wrong, however small the time step is. The midpoint action and the conditional mean of
the log-ratio need ∇·f. A step needs ∇·D unless the drift is Itô's, and a log-ratio needs it unless
the drift is isothermal. A log-ratio also needs ∇·r, where r is the reversible drift.
"""

import math
from collections.abc import Callable
from typing import Literal, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import warn
from pathep._jax.programs import Program, as_function, trace
from pathep._jax.pytrees import replace
from pathep._jax.tracers import under_trace
from pathep._numerics.continuity import may_jump
from pathep._numerics.discontinuity import NEGLIGIBLE, find_jump
from pathep._types import AnyArray, Scalar
from pathep.diagnostics.base import GetStates
from pathep.diagnostics.coefficients import Coefficients
from pathep.paths import Path, extent, is_unwrapped

_Motion = TypeVar("_Motion", bound=Coefficients)

_MAX_ENTRIES = 2**13
_PIECES_PER_SEGMENT = 16
_MAX_AXES = 4

_Segments: TypeAlias = tuple[AnyArray, AnyArray, AnyArray | None, AnyArray]
"""`(x, dx, mode, t)`, with one row per segment."""

_Field: TypeAlias = Literal["diffusion", "reversible_drift"]
"""The method that gives a coefficient whose divergence is needed."""

_Search: TypeAlias = Callable[[Coefficients, _Field], Array | bool]
"""A function that returns whether that divergence holds a δ-function where the paths go."""


def may_be_discontinuous(motion: Coefficients) -> bool:
    """Return False if the coefficients are certainly continuous, also where a ring closes."""
    given = motion.given_drift, motion.given_reversed_drift, motion.given_diffusion
    programs = [p for p in given if isinstance(p, Program)]
    return any(map(may_jump, programs) if motion.ring is None else (p.uses(0) for p in programs))


@eqx.filter_jit
def _jumps_along(
    motion: Coefficients,
    segments: _Segments,
    *,
    divergence: _Field | None,
    wrapped: bool,
    pieces: int = 1,
) -> Array:
    """Return whether a coefficient is discontinuous on any of the segments.

    Each segment is cut into `pieces`. With `divergence`, only jumps of Dᵢⱼ or of rⱼ along xⱼ count,
    and each piece is searched along a few of the axes.
    """
    size = math.prod(motion.shape)
    tries = min(size, _MAX_AXES) if divergence else 1

    def search(i: Array) -> tuple[Array, Array]:
        x, dx, mode, t = jax.tree.map(lambda a: a[i // (tries * pieces)], segments)
        here, j = motion.in_mode(mode), i % size
        dx = (motion.ring.shortest(dx) if wrapped and motion.ring is not None else dx) / pieces
        x = motion.wrap(x + (i // tries % pieces).astype(x.dtype) * dx)

        def coefficients(y: Array) -> Array:
            if divergence:
                field = getattr(here, divergence)(y, t)
                return field.ravel()[j, None] if field.shape == motion.shape else field[:, j]
            parts = [here.written_drift(y, t), here.diffusion(y, t)]
            parts += [here.mirrored_drift(y, t)] if motion.has_odd_parameters else []
            return jnp.concatenate([part.ravel() for part in parts])

        if divergence:
            dx = jnp.where((jnp.arange(size) == j).reshape(motion.shape), dx, 0)
        return find_jump(coefficients, x, x + dx)[:2]

    sizes, scales = jax.vmap(search)(jnp.arange(len(segments[0]) * pieces * tries))
    # Along different axes the entries differ, and may be in different units.
    typical = scales if divergence else jnp.nanmean(scales, axis=0, keepdims=True)
    return (sizes > NEGLIGIBLE * typical).any()


def with_diffusion_as_drift(motion: _Motion) -> _Motion:
    """Return the generator with D, which must be a function, in place of its drift."""
    return replace(motion, given_drift=motion.given_diffusion, given_reversed_drift=None)


def is_discontinuous_between(
    motion: Coefficients,
    x: AnyArray,
    mode: AnyArray | None,
    t: Scalar,
    *,
    divergence: _Field | None = None,
) -> Array:
    """Return whether a coefficient is discontinuous on the line from any state to the next."""
    dx = x.__array_namespace__().roll(x, 1, axis=0) - x
    segments = x, dx, mode, np.full(len(x), t, x.dtype)
    return _jumps_along(
        motion, segments, divergence=divergence, wrapped=True, pieces=_PIECES_PER_SEGMENT
    )


def has_kink(g: Program, states: GetStates) -> Array | bool:
    """Return whether g(x) or g(x, mode), or its slope, jumps on the lines between these states."""
    return may_jump(_with_slope(g)) and _kinks_between(g, *states())


def _with_slope(g: Program) -> Program:
    """Add the slope of g in a direction that no symmetry is likely to share."""
    like = g.code.inputs[0]
    direction = np.sin(1 + np.arange(like.size)).reshape(like.shape).astype(like.dtype)
    both = lambda x, *mode: jnp.concatenate(jax.jvp(lambda x: g(x, *mode), (x,), (direction,)))
    return trace("controls", as_function("controls", both, "x"), g.code.inputs)


@jax.jit
def _kinks_between(g: Program, x: Array, mode: Array | None) -> Array:
    both, dx = _with_slope(g), (jnp.roll(x, 1, axis=0) - x) / _PIECES_PER_SEGMENT

    def search(x: Array, dx: Array, mode: Array | None, piece: Array) -> tuple[Array, Array]:
        return find_jump(lambda y: both(y, mode), x + piece * dx, x + (piece + 1) * dx)[:2]

    pieces = jnp.arange(_PIECES_PER_SEGMENT, dtype=x.dtype)
    sizes, scales = jax.vmap(lambda piece: jax.vmap(search, (0, 0, 0, None))(x, dx, mode, piece))(
        pieces
    )
    return (sizes > NEGLIGIBLE * jnp.nanmean(scales, axis=(0, 1), keepdims=True)).any()


def warn_of_jumps_in_D(motion: Coefficients, exempt: str | None, jumps: _Search) -> None:
    """Warn if the search `jumps` finds that D is discontinuous.

    In the convention `exempt`, the caller needs no ∇·D, and there is no search.
    """
    if motion.convention in (None, exempt) or not may_be_discontinuous(
        with_diffusion_as_drift(motion)
    ):
        return
    if jumps(motion, "diffusion"):
        warn(
            "diffusion jumps as x changes, and autodiff does not see the δ-function that this puts "
            "into ∇·D, so the result is wrong however small dt is. Smooth the jump, as with "
            "jax.nn.sigmoid, over more than the length of a step."
        )


def warn_of_jumps_in_r(motion: Coefficients, jumps: _Search) -> None:
    """Warn if the search `jumps` finds that odd parameters put a δ-function into ∇·r."""
    own = motion.without_interaction if motion.has_odd_parameters else None
    if own is not None and may_be_discontinuous(own) and jumps(own, "reversible_drift"):
        warn(
            "The difference between drift and reversed_drift jumps as x changes, and autodiff does "
            "not see the δ-function that this puts into its divergence, so the entropy is wrong "
            "however small dt is. Smooth the jump over more than the length of a step."
        )


def is_discontinuous_on(
    motion: Coefficients, path: Path, *, divergence: _Field | None = None
) -> bool:
    """Return whether a coefficient is discontinuous on a sample of the steps of concrete paths."""
    if (
        not may_be_discontinuous(motion)
        or under_trace(motion, path)
        or not getattr(path.x, "is_fully_addressable", True)
    ):
        return False
    frames = (*extent(path).batch, extent(path).n_times)
    rows = lambda a: np.broadcast_to(np.asarray(a), frames).reshape(-1)
    valid = rows(True if path.mask is None else path.mask).reshape(-1, extent(path).n_times)
    usable = np.flatnonzero(np.pad(valid[:, 1:] & valid[:, :-1], [(0, 0), (0, 1)]))
    if not len(usable):
        return False
    n = max(_MAX_ENTRIES // math.prod(motion.shape), 1)
    picked = usable[np.linspace(0, len(usable) - 1, n).astype(int)]
    x = np.asarray(path.x).reshape(-1, *motion.shape)
    mode = None if path.mode is None else rows(path.mode)[picked]
    dx, t = x[picked + 1] - x[picked], rows(path.t)[picked].astype(motion.dtype)
    segments, wrapped = (x[picked], dx, mode, t), not is_unwrapped(path)
    return bool(_jumps_along(motion, segments, divergence=divergence, wrapped=wrapped))
