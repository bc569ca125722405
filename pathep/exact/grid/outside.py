"""The weight exp(−sO) of the paths that stay outside a box, to leading order in their action.

A path that rests at x gains weight at the rate V = −sg − ¼ fᵀD⁻¹f, less that of leaving its mode.
A path that goes round a loop, at the best speed, gains the exponent

    |∮ (½ D⁻¹f − sF)·dx| − ∮ |dx| √−V,    with |dx|² = dxᵀD⁻¹dx.

If either grows without bound far from the box, then Λ is infinite.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.tracers import concrete_or_none, namespace, stop_gradient
from pathep._numerics.batches import over_rows
from pathep._types import AnyArray
from pathep.exact.grid.links import force_along
from pathep.exact.grid.mesh import Mesh
from pathep.exact.observables import at_rest, of_move
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.observables import Increment

_DISTANCES = np.concatenate([np.linspace(1.05, 4, 28), [8, 30, 1e3, 1e5]])
"""The sizes of the ellipses, in units of half the width of the box."""
_N_FAR = 3
_N_ANGLES = 64


def growth_outside_box(
    generator: FokkerPlanck, mesh: Mesh, observable: Increment | None, s: AnyArray
) -> AnyArray | None:
    """Return how fast ⟨exp(−sO)⟩ grows outside the box. For S_m, only the loops count."""
    generator, mesh, observable = stop_gradient((generator, mesh, observable))
    cut = concrete_or_none(mesh.cut)
    if all(mesh.periodic) or (cut is not None and not cut.any()):
        return None
    if observable is None and not (mesh.dim == 2 and generator.is_even):
        return None
    x, dx, outside = _loops(generator, mesh)
    modes = np.arange(generator.n_modes, dtype=np.int32)
    rows = [a.reshape(-1, *generator.shape).astype(generator.dtype) for a in (x, dx)]
    rows = [*(namespace(a).concatenate([a] * len(modes)) for a in rows), modes.repeat(outside.size)]
    terms = over_rows(_terms, (generator, observable), tuple(rows))
    xp = namespace(terms, s)
    cost, g, length, work, d = (a.reshape(1, len(modes), *outside.shape) for a in terms)
    s = s.reshape(-1, 1, 1, 1)
    V = -s * g - cost
    gain = abs((work / 2 - s * d).sum(axis=-1)) - (length * xp.sqrt(abs(V))).sum(axis=-1)
    V = xp.where(outside[None, None] & ~xp.isnan(V) & (observable is not None), V, -np.inf)
    # The model may overflow far away, so the farthest distance at which it does not is taken.
    valid = xp.isfinite(gain) & xp.any(outside, axis=-1)[None, None]
    circles = (gain > 0) & (xp.all(outside, axis=-1) & (mesh.dim == 2))[None, None]
    rates, far = xp.where(circles, np.inf, V.max(axis=-1)), -np.inf
    for i in range(-_N_FAR, 0):
        far = xp.where(valid[..., i], rates[..., i], far)
    return xp.stack([xp.maximum(V.max(axis=(2, 3)), far).max(axis=1), xp.max(far, axis=1)], axis=1)


def _loops(generator: FokkerPlanck, mesh: Mesh) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return points on ellipses round the box, the steps between them, and which lie outside it."""
    xp, walls = namespace(mesh, generator.walls), generator.walls
    angle = 2 * np.pi * np.arange(_N_ANGLES + 1) / _N_ANGLES
    circle = np.stack([np.cos(angle), np.sin(angle)], axis=1)[:, : mesh.dim]
    radii = np.where(mesh.periodic, 1, _DISTANCES[:, None])
    scaled = (radii[:, None] * circle[None]).astype(mesh.width.dtype)
    x = (mesh.low + mesh.width / 2)[None, None] + scaled * mesh.width[None, None] / 2
    outside = (abs(scaled[:, :-1]) > 1).any(axis=-1)
    if walls is not None:
        low, high = (a.reshape(1, 1, -1) for a in (walls.low, walls.high))
        outside = outside & ((low <= x) & (x <= high)).all(axis=-1)[:, :-1]
    return x[:, :-1], xp.diff(x, axis=1), outside


def _terms(
    shared: tuple[FokkerPlanck, Increment | None], row: tuple[Array, Array, Array]
) -> tuple[Array, ...]:
    """Return −V at s = 0 and g at the start of a step, and |dx|, D⁻¹f·dx and F·dx along it."""
    (generator, observable), (x, dx, mode) = shared, row
    here, t = generator.in_mode(mode), jnp.zeros((), generator.dtype)
    square = lambda u: here.covariance(x, t).squares(u).sum()
    cost = square(here.midpoint_drift(x, t)) / 4 + generator.switching_rates(x, t)[mode].sum()
    work = force_along(here, x + dx / 2, t, here.midpoint_drift(x + dx / 2, t), dx)
    if observable is None:
        return cost, 0 * cost, jnp.sqrt(square(dx)), work, work
    state = x, mode if generator.has_modes else None
    rest = generator.at_rest(*state, t, t)
    moved = lambda sign: of_move(
        observable, rest._replace(x=x + (1 - sign) / 2 * dx, x_next=x + (1 + sign) / 2 * dx)
    )
    g = at_rest((generator, observable, t), state)
    return cost, g, jnp.sqrt(square(dx)), work, (moved(1) - moved(-1)) / 2
