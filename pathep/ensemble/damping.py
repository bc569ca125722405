"""Whether the derivative of a diffusion at fixed noise can be averaged, and the damping if not.

Where paths cross barriers, wind round a ring or are chaotic, their mean response to a change comes
from rare ones that part from their neighbours, and a sample that misses those gives a wrong
gradient. Damping, in `OnGrid.move`, hands that part of the derivative to the likelihood ratio.

Pilot paths tell. Each is nudged by a steady force that shifts its Brownian path by one standard
deviation, and the peak of its linear response is recorded. Every test compares a coordinate with
itself, so that neither units nor other coordinates matter.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._numerics.arrays import replaced
from pathep.ensemble.kernel import Job, Lane, start, state_size
from pathep.ensemble.walkers import Leg

_FIRST_PILOT = np.uint32(2**31)
"""No run has such a path, so the damping is independent of the noise that it is used on."""

_MOST_DAMPING_A_STEP = 0.5
_LIGHT = 5
"""Damping is enough once no peak is this many times the median."""
_BEYOND_THE_STATE = 1e3
"""A response this many times the coordinate's own size is out of control."""


class _Response(NamedTuple):
    """Records of a pilot path, for each direction of the noise."""

    peak: Array
    """Of the response, in units of the local noise where there is any."""
    power: Array
    """The integral of its square over time."""
    plain_peak: Array
    """The same peak, in the units of the state."""
    extent: Array
    """The peak of the state itself."""
    end: Array


def damped(job: Job, damping: Array) -> Job:
    return replaced(job, walker=replaced(job.walker, damping=damping))


@functools.partial(jax.jit, static_argnums=2)
def choose(job: Job, starts: Any, n_paths: int, n_steps: Array) -> tuple[Array, Array]:
    """The damping, and whether it is enough.

    The largest of n peaks grows as √n times the median if their tail just has a variance, and as n
    if it just has a mean. A peak above the first calls for damping, unless it is lost in the
    scatter of the paths: the noise is then too weak to part them, or to bear a likelihood ratio.
    The damping starts at the inverse width of that peak, and rises until the tail is gone.
    """
    n = int(np.clip(min(max(n_paths // 16, 128), 2**16 // state_size(job)), 16, 1024))
    heavy, dt = max(min(n / 8, math.sqrt(2 * n)), 8), job.walker.dt
    spread = jax.tree.map(lambda a: a[np.linspace(0, len(a) - 1, n).astype(int)], starts)
    lanes = start(job, _FIRST_PILOT + jnp.arange(n, dtype=np.uint32), spread)

    def attempt(search: Any) -> Any:
        damping = search[0]
        follow = functools.partial(_follow, damped(job, damping).walker, n_steps)
        response = jax.vmap(follow)(lanes)
        peak, median = response.peak.max(axis=0), jnp.median(response.peak, axis=0)
        plain_peak = response.plain_peak.max(axis=0)
        tame = (plain_peak <= _BEYOND_THE_STATE * response.extent.max(axis=0)).all()
        parts = (peak > heavy * median) & (plain_peak > response.end.std(axis=0))
        tail = jnp.where(damping == 0, parts, peak > _LIGHT * median)
        pace = jnp.where(tail, peak**2 / response.power.max(axis=0), 0).max()
        slowest = jnp.maximum(4 * damping, 1 / (n_steps * dt))
        more = jnp.minimum(jnp.fmax(slowest, pace), _MOST_DAMPING_A_STEP / dt)
        return more, damping, tame, (tail.any() | ~tame) & (more > damping)

    zero, yes = jnp.zeros_like(dt), jnp.array(True)
    return lax.while_loop(lambda search: search[3], attempt, (zero, zero, yes, yes))[1:3]


def _follow(walker: Any, n_steps: Array, lane: Lane) -> _Response:
    leg, dt = Leg(0 * n_steps, n_steps), walker.dt
    flow = lambda state: walker.law.in_mode(state.mode) if walker.law.has_modes else walker.law
    pattern = lambda shape: np.sin(1 + np.arange(math.prod(shape))).reshape(shape).astype(dt.dtype)

    def move(x: Array, state: Any, k: Array) -> tuple[Array, Any]:
        state = state._replace(x=state.x._replace(value=x))
        args = (k, walker.normals(lane.path, k >> 1)) if walker.lockstep else (lane.path, leg)
        state, taken = walker.step(state, *args)
        return state.x.value, (state, taken.step)

    def step(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        k, state, tangent, record = loop
        onward = functools.partial(move, state=state, k=k)
        x, tangent, (state, made) = jax.jvp(onward, (state.x.value,), (tangent,), has_aux=True)
        law = flow(state)
        D = law.covariance(x, made.t + made.dt)
        tangent += D.kick(pattern(law.noise_shape) * made.dt / jnp.sqrt(n_steps * dt))
        plain, place = jnp.abs(D.unmix(tangent)), D.unmix(x)
        scaled = jnp.where(D.noiseless, plain, plain * D.inverse_root)
        record = _Response(
            jnp.maximum(record.peak, scaled),
            record.power + scaled**2 * made.dt,
            jnp.maximum(record.plain_peak, plain),
            jnp.maximum(record.extent, jnp.abs(place)),
            place,
        )
        return k + 1, state, tangent, record

    def going(loop: tuple[Any, ...]) -> Array:
        return loop[0] < n_steps if walker.lockstep else ~walker.arrived(loop[1], leg)

    # A first displacement, of about one step, reaches the coordinates that the noise does not.
    x = lane.state.x.value
    tangent = pattern(x.shape) * flow(lane.state).drift(x, 0 * dt) * dt
    blank = _Response(*jnp.zeros((5, *x.shape), x.dtype))
    return lax.while_loop(going, step, (leg.since, lane.state, tangent, blank))[3]
