"""Reflecting walls: how they turn a step back, and what that adds to its action.

A step that ends beyond a wall is mirrored in it, along D·n, so that no probability crosses. That
has weak order 1 (Bossy, Gobet and Talay, J. Appl. Probab. 41, 877, 2004), where stopping it at the
wall would have order ½.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep.laws.base import BothWays
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.laws.generators.positions import Walls
from pathep.steps import Step

_BOUNCES = 4
"""In a corner, a slanted push off one wall can cross another."""


def _gap(walls: Walls, y: Array) -> Array:
    """What takes each coordinate to its mirror image within the walls, however far out it is."""
    boxed = jnp.isfinite(walls.low) & jnp.isfinite(walls.high)
    low, high = jnp.where(boxed, walls.low, 0), jnp.where(boxed, walls.high, 1)
    period = 2 * (high - low)
    shift = jnp.where(boxed, -period * jnp.round((y - (low + high) / 2) / period), 0)
    return shift + 2 * (walls.clip(y + shift) - (y + shift))


def reflection(motion: FokkerPlanck, x: Array, y: Array, t: Array) -> Array:
    """The push that brings a free step from x to y back within the walls."""
    walls = motion.walls
    assert walls is not None
    if not motion.correlated:
        return _gap(walls, y)

    def slanted(D: Array) -> Array:
        silent, push = jnp.diag(D) <= 0, jnp.zeros_like(y)
        columns = D / jnp.where(silent, 1, jnp.diag(D))[None]
        columns = jnp.where(silent[None], jnp.eye(len(y), dtype=y.dtype), columns)
        for _ in range(_BOUNCES):
            push += jnp.matmul(columns, _gap(walls, y + push), precision="highest")
        return push + _gap(walls, y + push)

    push = slanted(motion.diffusion(x, t))
    if motion.convention is None:
        return push
    return slanted(motion.diffusion(walls.contact(y, push), t))


def turned_back(
    motion: FokkerPlanck, x: Array, y: Array, t: Array, kick: Array, depth: Array | None
) -> tuple[Array, Array | None]:
    """The walls' push on a free step from x to y, and the new `depth`.

    A wall that `sticks` must not reflect, which would act as a drift that fades only as 1/ln dt.
    The path stays on it until the drift has made up the depth by which the noise overshot, as in
    the full truncation of Lord, Koekkoek and van Dijk (Quant. Finance 10, 177, 2010).
    """
    push = reflection(motion, x, y, t)
    if depth is None or motion.walls is None:
        return push, None
    nearest = motion.walls.clip(y + depth)
    held = motion.sticks(lax.stop_gradient(nearest), t)
    most = jnp.abs(depth) + jnp.abs(kick)
    beyond = jnp.where(held, jnp.clip(y + depth - nearest, -most, most), 0)
    return jnp.where(held | (depth != 0), nearest - y, push), beyond


def action(motion: FokkerPlanck, step: Step, scheme: str) -> Array:
    """−ln of the density of a step between walls over that of a free one, for each coordinate.

    In units of √(2DΔt), let a and b be the distances of its ends from a wall, and m the drift away
    from it in Δt. The image in that wall adds to the ratio

        exp[−2b(a + m)]                        for a mirrored Euler step,
        exp(−2ab) [1 − 2m Φ(−z)/φ(z)]          at the midpoint, with z = a + b + m.

    The second is exact for constant f and D, and is the same for the reversed step.
    """
    walls, midpoint = motion.walls, scheme == "midpoint"
    assert walls is not None
    x, t = step.middle if midpoint else (step.x, step.t)
    D = motion.variances(x, t)
    width = jnp.sqrt(2 * jnp.where(D > 0, D, 1) * step.dt)
    drift = (motion.midpoint_drift(x, t) if midpoint else motion.drift(x, t)) * step.dt / width

    terms = [(jnp.ones_like(x), jnp.zeros_like(x), jnp.ones_like(x, bool))]
    for wall, inward in ((walls.low, 1), (walls.high, -1)):
        there, m = jnp.isfinite(wall) & (D > 0), inward * drift
        a, b = (inward * (y - jnp.where(there, wall, y)) / width for y in (step.x, step.x_next))
        terms.append((terms[0][0], -2 * b * (a if midpoint else a + m), there))
        if midpoint:
            terms.append((-2 * m, _log_mills(a + b + m) - 2 * a * b, there))
    # A step can also bounce off both walls.
    boxed = jnp.isfinite(walls.high - walls.low) & (D > 0)
    length = jnp.where(boxed, walls.high - walls.low, 0) / width
    stride = step.dx / width - (0 if midpoint else drift)
    terms += [(terms[0][0], -2 * length * (length + s * stride), boxed) for s in (1, -1)]

    weights, exponents, present = map(jnp.stack, zip(*terms, strict=True))
    exponents = jnp.where(present, exponents, -jnp.inf)
    top = lax.stop_gradient(exponents.max(axis=0))
    ratio = (weights * jnp.exp(exponents - top[None])).sum(axis=0)
    return jnp.where(_within(walls, step), -top - jnp.log(ratio), jnp.inf)


def both_ways(motion: FokkerPlanck, step: Step, reverse: Step) -> BothWays:
    """`action` of a step and of its reverse. Only a reversible drift makes them differ."""
    assert motion.walls is not None
    if motion.is_even:
        impossible = jnp.where(_within(motion.walls, step), 0, jnp.inf).astype(motion.dtype)
        return BothWays(jnp.zeros_like(impossible), impossible)
    lasts = step.dt > 0
    timed = lambda step: step._replace(dt=jnp.where(lasts, step.dt, 1))
    forth, back = (
        action(motion, timed(step), "midpoint"),
        action(motion.image, timed(reverse), "midpoint"),
    )
    return BothWays(jnp.where(lasts & (forth < jnp.inf), forth, 0), jnp.where(lasts, back, 0))


def _within(walls: Walls, step: Step) -> Array:
    return walls.holds(step.x) & walls.holds(step.x_next)


def _log_mills(z: Array) -> Array:
    """ln Φ(−z)/φ(z), which falls as 1/z where Φ would underflow."""
    near = jnp.minimum(z, 30 if z.dtype == np.float64 else 10)
    scale = math.sqrt(math.pi / 2) / jnp.maximum(z / jnp.maximum(near, 1), 1)
    return jnp.log(scale * lax.erfc(near / math.sqrt(2))) + near**2 / 2
