"""The engine inside `jit`, `vmap` and `grad`: one pure computation, with true derivatives."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import is_traced, warn
from pathep._numerics.derivatives import jvp_where_varied, varies
from pathep.ensemble import damping, gradients, kernel
from pathep.ensemble.kernel import Job, Lane, Layout, Reading
from pathep.ensemble.run import Run
from pathep.ensemble.walkers import Leg


def readings(run: Run, marks: np.ndarray, *, states: bool = False) -> Reading:
    """The states at the marks, or else the totals between them, as `(paths, marks, ...)`.

    What an unhealthy path gives is NaN, or for whole numbers the most negative one.
    """
    layout = run.layout()
    layout = dataclasses.replace(layout, width=min(layout.width, run.n_paths))
    if states and len(marks) > 1 and run.on_grid and marks[1] - marks[0] < layout.chunk:
        layout = layout.drawing_less()
    return _readings(
        (run.job, run.given), _Shape(layout, run.n_paths, marks.tobytes(), marks.dtype, states)
    )


@dataclasses.dataclass(frozen=True)
class _Shape:
    """What is fixed when the computation is traced."""

    layout: Layout
    n_paths: int
    mark_bytes: bytes
    mark_type: Any
    states: bool

    @property
    def marks(self) -> np.ndarray:
        return np.frombuffer(self.mark_bytes, self.mark_type)


@functools.partial(jax.jit, static_argnums=1)
def _sampled(args: tuple[Job, Any], shape: _Shape) -> Reading:
    return _in_blocks(args, shape, _sampler(shape.layout, shape.marks))


@functools.partial(jax.jit, static_argnums=1)
def _at_fixed_noise(args: tuple[Job, Any], shape: _Shape) -> Reading:
    """The same paths, as smooth functions of the parameters, and totals with the likelihood ratio
    of any jumps and damping in their derivative."""
    if args[0].walker.lockstep:
        sample: Any = functools.partial(_checkpointed, marks=shape.marks)
    else:
        sample = _sampler(dataclasses.replace(shape.layout, tuned=False, chunk=2), shape.marks)
    reading = _in_blocks(args, shape, sample, scored=not shape.states)
    if shape.states:
        return reading
    return Reading(None, None, gradients.reweighted(reading.total, reading.surprise))


def _sampler(layout: Layout, marks: Any) -> Callable[[Job, Lane], tuple[Lane, Reading]]:
    first: Any = np.zeros((), marks.dtype)
    return lambda job, lanes: kernel.sample(job, layout, lanes, first, marks)


_readings = jax.custom_jvp(lambda args, shape: _sampled(args, shape), nondiff_argnums=(1,))


@functools.partial(_readings.defjvp, symbolic_zeros=True)
def _readings_jvp(shape: _Shape, primals: Any, tangents: Any) -> tuple[Reading, Reading]:
    varied_job, varied_starts = jax.tree.map(varies, tangents[0])
    jumps = not varied_job.walker.lockstep
    if jumps and shape.states:
        raise TypeError(
            "simulate has no derivative for a model that jumps or switches. The mean of "
            "accumulate or of medium_entropy has one."
        )
    gradients.check_smooth(primals[0][0], varied_job, varied_starts)
    rate, enough = None, jnp.array(True)
    if gradients.positions_vary(varied_job, varied_starts) and not shape.states:
        rate, enough = _damping(lax.stop_gradient(primals[0]), shape)

    def smooth(args: tuple[Job, Any]) -> Reading:
        job, starts = args
        return _at_fixed_noise((job if rate is None else damping.damped(job, rate), starts), shape)

    value, slope = jvp_where_varied(smooth, *primals, *tangents, forward=jumps)
    if shape.states:
        return value, slope
    weighted = gradients.odds_vary(varied_job, varied_starts) or (rate is not None and rate > 0)

    def guarded(slopes: Array) -> Array:
        slopes = slopes * jnp.where(enough, 1, jnp.nan).astype(slopes.dtype)
        return gradients.for_means_only(slopes, varied_job.observer.folds, weighted)

    return value, jax.tree.map(guarded, slope)


def _damping(args: tuple[Job, Any], shape: _Shape) -> tuple[Array, Array]:
    rate, enough = damping.choose(*args, shape.n_paths, shape.marks[-1])
    if not is_traced(enough) and not enough:
        warn(
            "The gradient is NaN: paths part from their neighbours along directions that the noise "
            "does not reach, so no sample can average it. Shorten burn_in + duration."
        )
    return rate, enough


def _in_blocks(
    args: tuple[Job, Any], shape: _Shape, sample: Callable[..., Any], scored: bool = False
) -> Reading:
    job, given = args
    width, n_paths = shape.layout.width, shape.n_paths

    def block(first: Array) -> Reading:
        paths = jnp.minimum(first + jnp.arange(width, dtype=np.uint32), n_paths - 1)
        starts = jax.tree.map(lambda a: a[paths.clip(0, len(a) - 1)], given)
        lanes, reading = sample(job, kernel.start(job, paths, starts, scored=scored))
        healthy = kernel.healthy(*lax.stop_gradient((job, lanes)), jnp.asarray(shape.marks[-1]))
        if shape.states:
            reading = reading._replace(total=None)
        else:
            reading = jax.tree.map(lambda a: a[:, 1:], reading._replace(x=None, mode=None))
        return jax.tree.map(lambda a: _spoiled_unless(healthy, a), reading)

    blocks = lax.map(block, jnp.arange(0, n_paths, width, dtype=np.uint32))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n_paths], blocks)


def _spoiled_unless(healthy: Array, a: Array) -> Array:
    healthy = healthy.reshape(-1, *[1] * (a.ndim - 1))
    if jnp.issubdtype(a.dtype, jnp.integer):
        return jnp.where(healthy, a, jnp.iinfo(a.dtype).min)
    return a * jnp.where(healthy, 1, jnp.nan).astype(a.dtype)


def _checkpointed(job: Job, lanes: Lane, marks: np.ndarray) -> tuple[Lane, Reading]:
    """`kernel.sample` for reverse mode, which keeps about √n of n states and redoes the rest."""

    def cover(lanes: Lane, leg: Leg, longest: int) -> Lane:
        inner = math.isqrt(longest - 1) + 1

        def step(lanes: Lane, drawn: tuple[Array, Array]) -> tuple[Lane, None]:
            one = lambda lane, normals: kernel.take_step(job, lane, drawn[0], normals)[0]
            go = lambda lanes: jax.vmap(one)(lanes, drawn[1])
            return lax.cond(drawn[0] < leg.until, go, lambda lanes: lanes, lanes), None

        @jax.checkpoint
        def stretch(lanes: Lane, first: Array) -> tuple[Lane, None]:
            steps = first + jnp.arange(inner, dtype=np.int32)
            pairs = (first >> 1) + jnp.arange(inner // 2 + 1, dtype=np.int32)
            normals = job.walker.normals(lanes.path[None], pairs[:, None], 2)
            return lax.scan(step, lanes, (steps, normals[(steps >> 1) - pairs[0]]))[0], None

        firsts = leg.since + jnp.arange(0, longest, inner, dtype=np.int32)
        return lax.scan(stretch, lanes, firsts)[0]

    @jax.checkpoint
    def to_next(lanes: Lane, leg: Leg) -> tuple[Lane, Reading]:
        return kernel.read(job, cover(lanes, leg, int(np.diff(marks).max())), leg.until)

    if marks[0] > 0:
        lanes = cover(lanes, Leg(jnp.int32(0), marks[0]), int(marks[0]))
    lanes, opening = kernel.read(job, lanes, jnp.asarray(marks[0]))
    lanes, rest = lax.scan(to_next, lanes, Leg(marks[:-1], marks[1:]))  # type: ignore[arg-type]
    join = lambda a, b: jnp.concatenate([a[:, None], jnp.swapaxes(b, 0, 1)], axis=1)
    return lanes, jax.tree.map(join, opening, rest)
