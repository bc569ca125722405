"""Whether the derivative of a diffusion at fixed noise can be averaged, and the damping if not.

A small displacement grows by a factor e^Λ along a path. Where paths cross barriers, wind round a
ring or are chaotic, ⟨e^Λ⟩ comes from rare ones that part from their neighbours, and a sample that
misses them gives a wrong gradient. Damping, in `OnGrid.move`, hands that part of the derivative to
the likelihood ratio.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep.ensemble.kernel import Job, Lane, start
from pathep.ensemble.walkers import Leg, either
from pathep.models.base import replaced

_FIRST_PILOT = np.uint32(2**31)
"""No run has such a path, so the damping is independent of the noise that it is used on."""

_RISE_TO_DAMP, _RISE_ONCE_DAMPED = 3.0, 1.0
_MOST_DAMPING_A_STEP = 0.5


class _Stretching(NamedTuple):
    """What some pilot paths show of Λ, at one damping."""

    damping: Array
    mean: Array
    variance: Array
    rise: Array
    """The most by which it grows over any part of a path."""
    pace: Array
    """The most by which it grows in a step."""


def damped(job: Job, damping: Array) -> Job:
    return replaced(job, walker=replaced(job.walker, damping=damping))


@functools.partial(jax.jit, static_argnums=2)
def choose(job: Job, starts: Any, n_paths: int, n_steps: Array) -> tuple[Array, Array]:
    """The damping, zero unless Λ both rises far and scatters, and whether it is enough.

    Too much costs a little variance, and too little costs the answer. So it starts at the fastest
    growth that was seen, and is raised for as long as that helps. For a normal Λ, n paths fail to
    average e^Λ once ln ⟨e^2Λ⟩ = 2⟨Λ⟩ + 2 var Λ exceeds ln n.
    """
    n, dt = min(n_paths, max(n_paths // 16, 64), 1024), job.walker.dt
    spread = jax.tree.map(lambda a: a[np.linspace(0, len(a) - 1, n).astype(int)], starts)
    lanes = start(job, _FIRST_PILOT + jnp.arange(n, dtype=np.uint32), spread)

    def attempt(search: tuple[_Stretching, Array, Array]) -> tuple[_Stretching, Array, Array]:
        best, damping, _ = search
        new = _stretching(damped(job, damping), lanes, n_steps)
        better = new.rise < best.rise
        needed = (new.rise > _RISE_TO_DAMP) & (new.variance > 1)
        again = jnp.where(damping == 0, needed, better & (new.rise > _RISE_ONCE_DAMPED))
        more = jnp.minimum(jnp.maximum(4 * damping, new.pace / dt), _MOST_DAMPING_A_STEP / dt)
        return either(better, new, best), more, again & (more > damping)

    zero = jnp.zeros_like(dt)
    untried = _Stretching(zero, zero, zero, zero + jnp.inf, zero)
    best = lax.while_loop(lambda search: search[2], attempt, (untried, zero, jnp.array(True)))[0]
    tail = jnp.minimum(2 * (best.mean + best.variance), best.variance)
    return best.damping, (best.rise <= _RISE_TO_DAMP) | (tail <= max(np.log(n_paths), 1))


def _stretching(job: Job, lanes: Lane, n_steps: Array) -> _Stretching:
    walker = job.walker

    def follow(lane: Lane) -> tuple[Array, ...]:
        def move(x: Array, state: Any, k: Array) -> tuple[Array, Any]:
            state = state._replace(x=state.x._replace(value=x))
            if walker.lockstep:
                state = walker.step(state, k, walker.normals(lane.path, k >> 1))[0]
            else:
                state = walker.step(state, lane.path, Leg(0 * n_steps, n_steps))[0]
            return state.x.value, state

        def step(loop: tuple[Any, ...]) -> tuple[Any, ...]:
            k, state, tangent, stretch, rise, largest, pace = loop
            onward = functools.partial(move, state=state, k=k)
            _, moved, state = jax.jvp(onward, (state.x.value,), (tangent,), has_aux=True)
            # A displacement that is wiped out is followed afresh.
            size = jnp.linalg.norm(moved.ravel())
            tangent = jnp.where(size > 0, moved / size, tangent)
            growth = jnp.log(jnp.where(size > 0, size, 1))
            rise = jnp.maximum(rise + growth, 0)
            records = jnp.maximum(largest, rise), jnp.maximum(pace, growth)
            return k + 1, state, tangent, stretch + growth, rise, *records

        def going(loop: tuple[Any, ...]) -> Array:
            if walker.lockstep:
                return loop[0] < n_steps
            return ~walker.arrived(loop[1], Leg(0 * n_steps, n_steps))

        x = lane.state.x.value
        tangent = jnp.sin(jnp.arange(1, x.size + 1, dtype=x.dtype)).reshape(x.shape)
        first = (lane.state, tangent / jnp.linalg.norm(tangent.ravel()), *jnp.zeros(4, x.dtype))
        *_, stretch, _, largest, pace = lax.while_loop(going, step, (0 * n_steps, *first))
        return stretch, largest, pace

    stretch, rise, pace = jax.vmap(follow)(lanes)
    return _Stretching(walker.damping, stretch.mean(), stretch.var(), rise.max(), pace.max())
