"""The engine inside `jit`, `vmap` and `grad`: one pure computation, with true derivatives."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import is_traced, nan_unless, warn
from pathep._numerics.arrays import replaced
from pathep._numerics.derivatives import (
    Leaves,
    jacobian,
    joined,
    leaves_at,
    of_leaves,
    places_varied,
    product,
    varies,
    with_derivative,
)
from pathep.ensemble.engine import kernel
from pathep.ensemble.engine.kernel import Layout, Reading, Simulation, Starts, Walker
from pathep.ensemble.engine.observers import Entropy
from pathep.ensemble.gradients import blind_spots, damping, tangents, transport, weights
from pathep.ensemble.plan import Plan
from pathep.laws.stepper import Interval

_Inputs = tuple[Simulation, Starts | None, Array]
"""With the given starts, and the marks."""

_Sampler = Callable[[Simulation, Walker, Array], tuple[Walker, Reading]]

_LONGEST_PASS = 512
_FEW_PARAMETERS = 8
"""Up to this many, one forward pass gives the whole gradient sooner than reverse mode."""


def readings(plan: Plan, marks: Any, *, states: bool = False) -> Reading:
    """The states at the marks, or else the totals between them, as `(paths, marks, ...)`.

    What an unhealthy path gives is NaN, or for whole numbers the most negative one.
    """
    layout, spans = _layout(plan), None
    if not is_traced(marks) and marks.dtype.kind == "i":
        spans = int(marks[0]), int(np.diff(marks).max(initial=1))
        layout = layout.drawing_less() if states and spans[1] < layout.chunk else layout
    shape = _Shape(layout, plan.n_paths, spans, states)
    return _readings((plan.simulation, plan.given, marks), _blots(plan.simulation, states), shape)


def _layout(plan: Plan) -> Layout:
    """Inside the user's `jit` we cannot stop XLA from sharing a pass among the cores, at a cost of
    more than the pass. It does so only beyond a certain length, which these blocks stay under."""
    layout = plan.layout()
    width = min(layout.width, plan.n_paths)
    if not (layout.tuned and plan.simulation.in_lockstep):
        return dataclasses.replace(layout, width=width)
    width = min(width, _LONGEST_PASS)
    pairs = max(_LONGEST_PASS // (width * plan.simulation.size), 1)
    return dataclasses.replace(layout, width=width, chunk=min(layout.chunk, 2 * pairs))


def _blots(simulation: Simulation, states: bool) -> dict[int, Array]:
    """`blind_spots.blots` for the law's traced parameters, by their places among the leaves."""
    if states or not simulation.stepper.jumps:
        return {}
    real = lambda a: is_traced(a) and jnp.issubdtype(a.dtype, jnp.floating)
    own = {id(a) for a in jax.tree.leaves(simulation.stepper.law) if real(a)}
    leaves = {i: a for i, a in enumerate(jax.tree.leaves(simulation)) if id(a) in own}
    return dict(zip(leaves, blind_spots.blots([*leaves.values()]), strict=True)) if leaves else {}


@dataclasses.dataclass(frozen=True)
class _Shape:
    """What is fixed when the computation is traced."""

    layout: Layout
    n_paths: int
    spans: tuple[int, int] | None
    """If they are known: the steps before the first mark, and the most between two."""
    states: bool
    odds_vary: bool = False
    moving: bool = False
    """Whether the positions vary."""

    def can_reverse(self, simulation: Simulation) -> bool:
        """Whether all loops have a known length, as reverse mode needs."""
        return simulation.in_lockstep and self.spans is not None


class _Smooth(NamedTuple):
    """A run that can be differentiated, and what its `blind_spots.Watch` saw."""

    reading: Reading
    closed: Array | None
    broken_seam: Array


@functools.partial(jax.jit, static_argnums=1)
def _sampled(inputs: _Inputs, shape: _Shape) -> Reading:
    return _wanted(_in_blocks(inputs, shape, _sampler(shape.layout)), shape)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _at_fixed_noise(inputs: _Inputs, rate: Array | None, shape: _Shape, tuned: bool) -> _Smooth:
    """The same paths, as smooth functions of the parameters, and totals with the likelihood ratio
    of any jumps and damping in their derivative. If `tuned`, it has one forward derivative only."""
    simulation, given, marks = inputs
    sample = _sampler(dataclasses.replace(shape.layout, tuned=False, chunk=2))
    if tuned:
        sample = functools.partial(tangents.sample, shape.layout)
    elif shape.can_reverse(simulation):
        sample = functools.partial(_checkpointed, *shape.spans or ())
    seams = shape.moving and simulation.stepper.law.generator.inverse_period is not None
    watch = blind_spots.Watch(simulation.observer, shape.odds_vary, seams)
    watched = replaced(damping.damped(simulation, rate), observer=watch)
    whole = _in_blocks((watched, given, marks), shape, sample, scored=not shape.states)
    total, closed, crossed = whole.total
    reading, broken = _wanted(whole._replace(total=total), shape), jnp.array(False)
    if seams:
        seen = (
            whole.x[:, -1],
            (crossed > 0).any(axis=(0, 1)),
            simulation.stepper.clock.time_of(marks[-1]),
        )
        broken = blind_spots.jumps_at_a_seam(*lax.stop_gradient((simulation, *seen)))
    if not shape.states:
        reading = reading._replace(total=weights.reweighted(reading.total, reading.action))
    return _Smooth(reading, None if closed is None else jnp.nansum(closed), broken)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _jacobian(inputs: _Inputs, rate: Array | None, shape: _Shape, varied: tuple[int, ...]) -> Any:
    def by(tuned: bool, args: tuple[_Inputs, Array | None]) -> tuple[_Smooth, _Smooth]:
        run = lambda inputs: _at_fixed_noise(inputs, args[1], shape, tuned)
        return jacobian(of_leaves(run, args[0], varied), leaves_at(args[0], varied))

    fast, smooth = functools.partial(by, True), functools.partial(by, False)
    return (with_derivative(fast, smooth) if inputs[0].in_lockstep else smooth)((inputs, rate))


def _sampler(layout: Layout) -> _Sampler:
    return lambda simulation, walkers, marks: kernel.sample(
        simulation, layout, walkers, jnp.zeros_like(marks[0]), marks
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _readings(inputs: _Inputs, blots: dict[int, Array], shape: _Shape) -> Reading:
    return _with_scatter(_sampled(inputs, shape), inputs[0])


@functools.partial(_readings.defjvp, symbolic_zeros=True)
def _readings_jvp(shape: _Shape, primals: Any, directions: Any) -> tuple[Reading, Reading]:
    (inputs, blots), places = primals, places_varied(directions[0])
    varied, varied_starts, _ = jax.tree.map(varies, directions[0])
    starts_vary = any(jax.tree.leaves((varied.draw_start, varied_starts)))
    moving = varied.stepper.positions_vary(starts_vary)
    if varied.stepper.jumps and shape.states:
        raise TypeError(
            "simulate has no derivative for a model that jumps or switches. The mean of "
            "accumulate or of medium_entropy has one."
        )
    weights.check_smooth(inputs[0], varied, moving)
    if moving:
        simulation, given, _ = inputs
        first = lambda: simulation.start(np.uint32(0), jax.tree.map(lambda a: a[0], given))[0]
        simulation.stepper.law.generator.diagnostics.check_pathwise(first)
    odds_vary = varied.stepper.odds_vary(starts_vary)
    shape = dataclasses.replace(shape, odds_vary=odds_vary, moving=moving)
    rate, enough = None, jnp.array(True)
    if moving and not shape.states:
        rate, enough = _damping(lax.stop_gradient(inputs), shape)

    along = [*map(jnp.asarray, leaves_at(directions[0], places))]
    value, slope, opens = _differentiated(inputs, rate, shape, places, along)
    if not is_traced(value.broken_seam) and value.broken_seam:
        warn(
            "The gradient is NaN: paths cross the seam of a ring, where the drift, D, a rate or "
            "log_density jumps, and autodiff misses the δ-function there. Make it periodic."
        )
    sound = enough & ~value.broken_seam
    slope = jax.tree.map(lambda a: nan_unless(sound, a) if varies(a) else a, slope)
    if shape.states:
        return value.reading, slope

    totals, score = slope.total, -slope.action[:, -1]
    if opens is not None:
        blot = blind_spots.unless_closed(along, opens, [blots.get(i, jnp.nan) for i in places])
        totals = jax.tree.map(lambda a: a + blot.astype(a.dtype), totals)
    reading = _with_scatter(value.reading._replace(action=None), inputs[0])
    totals = _with_scatter(Reading(None, None, totals), inputs[0]).total
    if odds_vary or rate is not None:
        mend = jax.tree_util.Partial(_mend, *lax.stop_gradient((inputs, reading.total)))
        totals = weights.guarded(totals, score, mend, varied.observer.folds, odds_vary or rate > 0)
    return reading, Reading(None, None, totals)


def _differentiated(
    inputs: _Inputs, rate: Array | None, shape: _Shape, places: tuple[int, ...], along: Leaves
) -> tuple[_Smooth, Reading, Array | None]:
    """The run, the tangent of its reading, and which entries would open a channel of rate zero."""
    few = sum(a.size for a in along) <= _FEW_PARAMETERS and not shape.states
    if few or not shape.can_reverse(inputs[0]):
        value, slopes = _jacobian(inputs, rate, shape, places)
        opens = None if slopes.closed is None else slopes.closed != 0
        return value, product(value.reading, slopes.reading, along), opens
    run = of_leaves(lambda inputs: _at_fixed_noise(inputs, rate, shape, False), inputs, places)
    at, opens = leaves_at(inputs, places), None
    value, slope = jax.jvp(run, (at,), (along,))
    if shape.odds_vary:
        opens = joined(jax.grad(lambda at: run(at).closed)(lax.stop_gradient(at))) != 0
    return value, slope.reading, opens


def _estimates(simulation: Simulation) -> bool:
    """Whether the totals go into an `Estimate`, and not to the user."""
    return isinstance(simulation.observer, Entropy) and simulation.observer.counting


def _with_scatter(reading: Reading, simulation: Simulation) -> Reading:
    """An estimate's totals get zeros to add to its error bar, which can spoil its derivative."""
    if not _estimates(simulation) or reading.total is None:
        return reading
    return reading._replace(
        total=reading.total | {"scatter": jnp.zeros_like(reading.total["entropy"])}
    )


def _mend(inputs: _Inputs, totals: Any, score: Array) -> Any:
    """What forward mode adds to tangents that hold a likelihood ratio."""
    if len(score) > 1 and not _estimates(inputs[0]):
        return transport.correction(totals, score, inputs[1])
    nothing = jax.tree.map(jnp.zeros_like, totals)
    return nothing | {"scatter": nothing["scatter"] * jnp.nan} if _estimates(inputs[0]) else nothing


def _damping(inputs: _Inputs, shape: _Shape) -> tuple[Array, Array]:
    rate, enough = damping.choose(*inputs[:2], shape.n_paths, shape.layout, inputs[2][-1])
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
        if not shape.states:
            reading = reading._replace(x=lax.stop_gradient(reading.x[:, -1:]), mode=None)
        return jax.tree.map(lambda a: _spoiled_unless(healthy, a), reading)

    blocks = lax.map(block, jnp.arange(0, n_paths, width, dtype=np.uint32))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n_paths], blocks)


def _wanted(reading: Reading, shape: _Shape) -> Reading:
    if shape.states:
        return reading._replace(total=None)
    return jax.tree.map(lambda a: a[:, 1:], reading._replace(x=None))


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
