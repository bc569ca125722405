"""The weight exp(−sO) of the paths that stay beyond a truncation.

Let u be the sum of w exp(−sd) over the channels that make one step, and ū that for the opposite
step. Where the rates vary slowly, the paths that go to and fro near a state gain weight at the rate

    V = Σ √(u ū) − Σ w − sg.

If that grows without bound far from the truncation, then Λ is infinite.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import default_int
from pathep._jax.tracers import namespace, stop_gradient
from pathep._numerics.arrays import matmul, take
from pathep._numerics.batches import over_rows
from pathep._types import AnyArray
from pathep.exact.observables import at_rest, of_move
from pathep.laws.generators.jumps import Jumps
from pathep.observables import Increment

_N_DISTANCES = 32
_N_ORIGINS = 4
_MAX_RAYS = 512


def growth_beyond_edge(
    generator: Jumps,
    steps: AnyArray,
    states: AnyArray,
    leaves: AnyArray,
    observable: Increment,
    s: AnyArray,
) -> AnyArray:
    """Return how fast ⟨exp(−sO)⟩ grows outside the states, as `StateSpace.growth_outside` does.

    It looks along rays from the edge, on which two channels take turns for as long as both can.
    `leaves` says which jumps may leave the states.
    """
    x, channels, is_ray = _rays(steps, states, leaves)
    rows = x.reshape(-1, x.shape[-1]).astype(default_int())
    w, d, g = over_rows(_terms, stop_gradient((generator, observable)), rows)
    xp, is_open = namespace(w, d, s), generator.is_state(rows).all(axis=1)
    for channel in channels:
        is_open = is_open & (w[np.arange(len(rows)), channel.repeat(_N_DISTANCES)] > 0)
    reached = is_ray[:, None] & (xp.cumsum(~is_open.reshape(x.shape[:2]), axis=1) == 0)

    same, opposite = (
        (steps[:, None] == a[None]).all(axis=2).astype(w.dtype) for a in (steps, -steps)
    )
    u = xp.where(w[None] > 0, w[None] * xp.exp(-s[:, None, None] * d[None]), 0)
    V = matmul(xp.sqrt(matmul(u, same) * matmul(u, opposite)), 1 / same.sum(axis=0))
    V = (V - w.sum(axis=1)[None] - s[:, None] * g[None]).reshape(len(s), *reached.shape)
    V = xp.where(reached[None] & ~xp.isnan(V), V, -np.inf)
    # If V grows more slowly than the root of the distance, it is only on its way to a peak.
    grows = V[..., -1] > (_distances()[-1] / _distances()[-2]) ** 0.45 * V[..., -2]
    far = xp.where(grows, V[..., -1], -np.inf)
    return xp.stack([V[..., 1:].max(axis=(1, 2)), far.max(axis=1)], axis=1)


def _distances() -> np.ndarray:
    """Return the numbers of turns at which a ray is read. The cube of a count must not overflow."""
    farthest = np.iinfo(default_int()).max ** (1 / 3) / 4
    return np.append(0, np.geomspace(1, farthest, _N_DISTANCES - 1)).astype(int)


def _rays(
    steps: AnyArray, states: AnyArray, leaves: AnyArray
) -> tuple[AnyArray, np.ndarray, AnyArray]:
    """Return the states along each ray, its two channels, and whether it leads outside."""
    xp, every = namespace(steps, states, leaves), np.indices((_N_ORIGINS, len(steps), len(steps)))
    chosen = np.linspace(0, every[0].size - 1, min(_MAX_RAYS, every[0].size)).astype(int)
    rank, first, second = every.reshape(3, -1)[:, chosen]
    # The origins are spread evenly over the states from which the first channel leaves.
    counts = xp.cumsum(leaves, axis=0, dtype=np.int32)
    wanted = (counts[-1:] - 1) * np.arange(_N_ORIGINS, dtype=np.int32)[:, None] // (_N_ORIGINS - 1)
    origins = (counts[None] > wanted[:, None]).argmax(axis=1)[rank, first]
    turns = _distances().astype(steps.dtype)
    x = (
        take(states, origins)[:, None]
        + turns[None, :, None] * (steps[first] + steps[second])[:, None]
    )
    is_ray = (counts[-1, first] > 0) & ((steps[first] * steps[second]).sum(axis=1) >= 0)
    return x, np.stack([first, second]), is_ray


def _terms(shared: tuple[Jumps, Increment], x: Array) -> tuple[Array, Array, Array]:
    """Return w and d for each jump from x, and g."""
    generator, observable = shared
    t = jnp.zeros((), generator.dtype)

    def of_jump(i: Array) -> Array:
        after, channel = generator.jump(x, i)
        rest = generator.at_rest(x, None, t, t)
        return of_move(observable, rest._replace(x_next=after, dx=after - x, channel=channel))

    w = generator.rates(x, t)
    return w, jax.vmap(of_jump)(jnp.arange(len(w))), at_rest((*shared, t), (x, None))
