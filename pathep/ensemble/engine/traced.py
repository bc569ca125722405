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

from pathep._checks import is_traced, nan_unless, warn
from pathep._numerics.derivatives import jvp_where_varied, varies
from pathep.ensemble.engine import kernel
from pathep.ensemble.engine.kernel import Layout, Reading, Simulation, Starts, Walker
from pathep.ensemble.gradients import damping, weights
from pathep.ensemble.plan import Plan
from pathep.laws.stepper import Interval

_Inputs = tuple[Simulation, Starts | None, Array]
"""With the given starts, and the marks."""

_Sampler = Callable[[Simulation, Walker, Array], tuple[Walker, Reading]]


def readings(plan: Plan, marks: Any, *, states: bool = False) -> Reading:
    """The states at the marks, or else the totals between them, as `(paths, marks, ...)`.

    What an unhealthy path gives is NaN, or for whole numbers the most negative one.
    """
    layout, spans = plan.layout(), None
    layout = dataclasses.replace(layout, width=min(layout.width, plan.n_paths))
    if not is_traced(marks) and marks.dtype.kind == "i":
        spans = int(marks[0]), int(np.diff(marks).max(initial=1))
        layout = layout.drawing_less() if states and spans[1] < layout.chunk else layout
    return _readings(
        (plan.simulation, plan.given, marks), _Shape(layout, plan.n_paths, spans, states)
    )


@dataclasses.dataclass(frozen=True)
class _Shape:
    """What is fixed when the computation is traced."""

    layout: Layout
    n_paths: int
    spans: tuple[int, int] | None
    """If they are known: the steps before the first mark, and the most between two."""
    states: bool

    def can_reverse(self, simulation: Simulation) -> bool:
        """Whether all loops have a known length, as reverse mode needs."""
        return simulation.in_lockstep and self.spans is not None


@functools.partial(jax.jit, static_argnums=1)
def _sampled(inputs: _Inputs, shape: _Shape) -> Reading:
    return _in_blocks(inputs, shape, _sampler(shape.layout))


@functools.partial(jax.jit, static_argnums=1)
def _at_fixed_noise(inputs: _Inputs, shape: _Shape) -> Reading:
    """The same paths, as smooth functions of the parameters, and totals with the likelihood ratio
    of any jumps and damping in their derivative."""
    sample = _sampler(dataclasses.replace(shape.layout, tuned=False, chunk=2))
    if shape.can_reverse(inputs[0]):
        sample = functools.partial(_checkpointed, *shape.spans or ())
    reading = _in_blocks(inputs, shape, sample, scored=not shape.states)
    if shape.states:
        return reading
    return Reading(None, None, weights.reweighted(reading.total, reading.action))


def _sampler(layout: Layout) -> _Sampler:
    return lambda simulation, walkers, marks: kernel.sample(
        simulation, layout, walkers, jnp.zeros_like(marks[0]), marks
    )


_readings = jax.custom_jvp(lambda inputs, shape: _sampled(inputs, shape), nondiff_argnums=(1,))


@functools.partial(_readings.defjvp, symbolic_zeros=True)
def _readings_jvp(shape: _Shape, primals: Any, tangents: Any) -> tuple[Reading, Reading]:
    varied, varied_starts, _ = jax.tree.map(varies, tangents[0])
    starts_vary = any(jax.tree.leaves((varied.draw_start, varied_starts)))
    moving = varied.stepper.positions_vary(starts_vary)
    if varied.stepper.jumps and shape.states:
        raise TypeError(
            "simulate has no derivative for a model that jumps or switches. The mean of "
            "accumulate or of medium_entropy has one."
        )
    weights.check_smooth(primals[0][0], varied, moving)
    if moving:
        simulation, given, _ = primals[0]
        first = lambda: simulation.start(np.uint32(0), jax.tree.map(lambda a: a[0], given))[0]
        simulation.stepper.law.generator.diagnostics.check_pathwise(first)
    rate, enough = None, jnp.array(True)
    if moving and not shape.states:
        rate, enough = _damping(lax.stop_gradient(primals[0]), shape)

    def smooth(inputs: _Inputs) -> Reading:
        simulation, *rest = inputs
        return _at_fixed_noise((damping.damped(simulation, rate), *rest), shape)

    forward = not shape.can_reverse(varied)
    value, slope = jvp_where_varied(smooth, *primals, *tangents, forward=forward)
    if shape.states:
        return value, slope
    weighted = varied.stepper.odds_vary(starts_vary) or (rate is not None and rate > 0)

    def guarded(slopes: Array) -> Array:
        return weights.for_means_only(nan_unless(enough, slopes), varied.observer.folds, weighted)

    return value, jax.tree.map(guarded, slope)


def _damping(inputs: _Inputs, shape: _Shape) -> tuple[Array, Array]:
    rate, enough = damping.choose(*inputs[:2], shape.n_paths, inputs[2][-1])
    if not is_traced(enough) and not enough:
        warn(
            "The gradient is NaN: paths part from their neighbours along directions that the noise "
            "does not reach, or are caught by a wall where it vanishes, so no sample can average "
            "it. Shorten burn_in + duration."
        )
    return rate, enough


def _in_blocks(inputs: _Inputs, shape: _Shape, sample: _Sampler, scored: bool = False) -> Reading:
    simulation, given, marks = inputs
    width, n_paths = shape.layout.width, shape.n_paths

    def block(first: Array) -> Reading:
        paths = jnp.minimum(first + jnp.arange(width, dtype=np.uint32), n_paths - 1)
        starts = jax.tree.map(lambda a: a[paths.clip(0, len(a) - 1)], given)
        walkers = kernel.start(simulation, paths, starts, scored=scored)
        walkers, reading = sample(simulation, walkers, marks)
        healthy = kernel.healthy(*lax.stop_gradient((simulation, walkers)), marks[-1])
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
    return nan_unless(healthy, a)


def _checkpointed(
    opening: int, widest: int, simulation: Simulation, walkers: Walker, marks: Array
) -> tuple[Walker, Reading]:
    """`kernel.sample` for reverse mode, which keeps about √n of n states and redoes the rest."""

    def cover(walkers: Walker, interval: Interval, longest: int) -> Walker:
        inner = math.isqrt(longest - 1) + 1

        def step(walkers: Walker, drawn: tuple[Array, Array]) -> tuple[Walker, None]:
            one = lambda walker, normals: kernel.take_step(simulation, walker, drawn[0], normals)[0]
            go = lambda walkers: jax.vmap(one)(walkers, drawn[1])
            return lax.cond(drawn[0] < interval.until, go, lambda walkers: walkers, walkers), None

        @jax.checkpoint
        def stretch(walkers: Walker, first: Array) -> tuple[Walker, None]:
            steps = first + jnp.arange(inner, dtype=np.int32)
            pairs = (first >> 1) + jnp.arange(inner // 2 + 1, dtype=np.int32)
            normals = simulation.lockstep.draw(walkers.path[None], pairs[:, None], 2)
            return lax.scan(step, walkers, (steps, normals[(steps >> 1) - pairs[0]]))[0], None

        firsts = interval.since + jnp.arange(0, longest, inner, dtype=np.int32)
        return lax.scan(stretch, walkers, firsts)[0]

    @jax.checkpoint
    def to_next(walkers: Walker, interval: Interval) -> tuple[Walker, Reading]:
        return kernel.read(simulation, cover(walkers, interval, widest), interval.until)

    if opening:
        walkers = cover(walkers, Interval(jnp.int32(0), marks[0]), opening)
    walkers, first = kernel.read(simulation, walkers, marks[0])
    walkers, rest = lax.scan(to_next, walkers, Interval(marks[:-1], marks[1:]))
    join = lambda a, b: jnp.concatenate([a[:, None], jnp.swapaxes(b, 0, 1)], axis=1)
    return walkers, jax.tree.map(join, first, rest)
