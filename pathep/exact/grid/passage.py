"""The mean first-passage time on a grid.

A link that crosses the boundary of the stop ends there, and the nodes beside it get narrower cells.
The boundary then adds an error of third order only, wherever it lies. This is the scheme of
Shortley and Weller, J. Appl. Phys. 9, 334 (1938).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import nan_unless
from pathep._jax.tracers import namespace
from pathep._numerics.arrays import matmul
from pathep._numerics.batches import over_rows
from pathep._numerics.bisection import bisect
from pathep._types import AnyArray
from pathep.exact.grid.links import link, log_bernoulli
from pathep.exact.grid.space import GridSpace
from pathep.exact.master.passage import PassageTime, mean_passage_time
from pathep.exact.master.quantities import Evaluation
from pathep.exact.master.space import StateSpace
from pathep.exact.master.sparse import SparseMatrix
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.laws.generators.stop import Stop

# In cells. The longest is above 1, so that rounding cannot miss a stop on a face of the box.
_MIN_LINK_LENGTH, _MAX_LINK_LENGTH = 1e-6, 1.001
_ZOOM_STEPS = 24


class GridPassageTime(PassageTime):
    """The passage time on a grid. It is −inf if a part of the stop lies between the nodes."""

    def __call__(self, space: StateSpace) -> Evaluation:
        assert isinstance(space, GridSpace)
        ends = zip(space.link_ends(1), space.link_ends(-1), strict=True)
        there, inside = (np.stack(pair, axis=1) for pair in ends)
        shared = space.generator, self.stop, *space.link_geometry()
        nodes = over_rows(_node, shared, (*space.flat_states(), inside))
        xp, n, modes = namespace(nodes), space.size, space.n_modes
        rate = nodes.conductance * xp.exp(log_bernoulli(-nodes.affinity))
        here, target = np.arange(n), xp.where(nodes.cut, n, there)
        other_modes = (here - here % modes)[:, None] + np.arange(modes)[None]
        jumps = SparseMatrix.sum(
            SparseMatrix(here.repeat(rate[0].size), target.ravel(), rate.ravel()),
            SparseMatrix(here.repeat(modes), other_modes.ravel(), nodes.switching_rates.ravel()),
        )
        time, p = mean_passage_time(space, jumps, nodes.stopped)
        time = nan_unless(~(nodes.undefined & (p > 0)).any(), time)
        time = xp.where((nodes.misses_stop & (p > 0)).any(), -np.inf, time)
        # A face of the box at which paths stop cuts nothing off.
        edge = matmul(p, xp.where((nodes.cut & ~inside).any(axis=(1, 2)), 0, space.edge_weights()))
        return Evaluation(time[None], xp.zeros(1, time.dtype), edge[None], p[None])


def drifts_without_noise(space: GridSpace) -> AnyArray:
    """Return whether there is drift along a direction without noise. No link carries that."""
    shared = space.generator, space.mesh.spacing
    return over_rows(_drifts_without_noise, shared, space.flat_states()).any()


def _drifts_without_noise(shared: tuple[FokkerPlanck, Array], row: tuple[Array, Array]) -> Array:
    (generator, spacing), (x, mode) = shared, row
    here, x, t = generator.in_mode(mode), x.reshape(generator.shape), jnp.zeros((), x.dtype)
    f, by_noise = here.midpoint_drift(x, t), here.variances(x, t) / spacing.reshape(x.shape)
    return here.covariance(x, t).lacks_noise(f, abs(f) + by_noise).any()


class _Node(NamedTuple):
    """One node, and its links `(2, directions)`: first along the stencil, then against it."""

    stopped: Array
    undefined: Array
    """Whether the stop is NaN."""
    misses_stop: Array
    """Whether a part of the stop lies beside the node, and no link crosses it."""
    cut: Array
    """Whether each link ends at the stop."""
    conductance: Array
    affinity: Array
    switching_rates: Array


def _node(
    shared: tuple[FokkerPlanck, Stop, Array, Array, Array], row: tuple[Array, Array, Array]
) -> _Node:
    (generator, stop, spacing, directions, duals), (x, mode, inside) = shared, row
    t, state = jnp.zeros((), x.dtype), lambda y: y.reshape(generator.shape)
    user_mode = mode if generator.has_modes else None
    clipped = lambda y: state(y) if generator.walls is None else generator.walls.clip(state(y))
    stopped = stop.reached(state(x), user_mode, t)
    fixed_stop, fixed_x = lax.stop_gradient((stop, x))

    def shorten(e: Array) -> tuple[Array, Array]:
        """Return whether the stop cuts the link along e, and the fraction of it that is left."""
        fixed_e, end = lax.stop_gradient(e), t + _MAX_LINK_LENGTH
        reached = lambda s: fixed_stop.reached(clipped(fixed_x + s * fixed_e), user_mode, t)
        cut = reached(end) & ~stopped
        length = jnp.where(cut, lax.stop_gradient(bisect(reached, t, end, cut)), 1)
        # Bisection has no derivative. A Newton step whose value is zero supplies it.
        level_at = lambda s: stop.level(state(x + s * e), user_mode, t)
        level, slope = jax.jvp(level_at, (length,), (t + 1,))
        smooth = cut & jnp.isfinite(level) & (slope > 0)
        level, slope = jnp.where(smooth, level, 0), lax.stop_gradient(jnp.where(smooth, slope, 1))
        newton_step = (level - lax.stop_gradient(level)) / slope
        return cut, jnp.maximum(length - newton_step, _MIN_LINK_LENGTH)

    steps = jnp.stack([directions, -directions]) * spacing[None, None]
    cut, length = jax.vmap(jax.vmap(shorten))(steps)
    used = (inside | cut) & ~stopped
    steps = jnp.where(used[..., None], steps * length[..., None], 0)
    link_along = lambda e, dual: link(generator, x, mode, t, e, dual)
    links = jax.vmap(jax.vmap(link_along), (0, None))(steps, duals / spacing[None, None])
    conductance = links.conductance / (length * length.mean(axis=0, keepdims=True))
    level = lambda y: fixed_stop.level(lax.stop_gradient(clipped(y)), user_mode, t)
    return _Node(
        stopped,
        stop.is_undefined(state(x), user_mode, t),
        _has_zero_nearby(level, x, spacing) & ~cut.any(),
        cut,
        jnp.where(used, conductance, 0),
        jnp.where(used, links.affinity, 0),
        jnp.where(stopped, 0, generator.switching_rates(state(x), t)[mode]),
    )


def _has_zero_nearby(level: Callable[[Array], Array], x: Array, spacing: Array) -> Array:
    """Return whether a negative `level` peaks at this node, and reaches zero between the nodes."""
    offsets = (np.indices((5,) * len(x)).reshape(len(x), -1).T / 2 - 1).astype(x.dtype)
    levels_around = lambda x, span: jax.vmap(level)(x[None] + offsets * span[None])
    own, neighbours = level(x), levels_around(x, spacing)[(abs(offsets) % 1 == 0).all(axis=1)]

    def zoom(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, span, steps_left = search
        best = jnp.asarray(offsets)[levels_around(x, span).argmax()]
        return x + best * span, span / 2, steps_left - 1

    is_peak = (own < 0) & (own >= neighbours.max()) & (own > neighbours.min())
    first = lax.stop_gradient((x, spacing, jnp.where(is_peak, np.int32(_ZOOM_STEPS), np.int32(0))))
    top = lax.while_loop(lambda search: search[2] > 0, zoom, first)[0]
    return is_peak & (level(top) >= 1e-5 * neighbours.min())
