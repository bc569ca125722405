"""The backend for an accelerator: wide blocks, and several steps in each kernel.

Each iteration of a loop launches kernels and writes what it carries to memory. A loop of unknown
length, and a branch, also wait for the host. So one iteration holds several steps and their noise,
unrolled. XLA fuses them into one kernel that keeps a path in registers.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax import devices
from pathep._jax.pytrees import replace, tree_where
from pathep._jax.walk import primitive_names
from pathep._types import PyTree
from pathep.engine import loop
from pathep.engine.backend import Backend, EventLoop, best_path_axis, event_step
from pathep.engine.block import Block, Packed
from pathep.engine.cpu import cache_width
from pathep.engine.loop import Simulation, Walker
from pathep.laws.clock import Grid
from pathep.laws.protocols import CheapSteps, is_local
from pathep.laws.stepper import Interval

_STEPS_PER_KERNEL = 12
"""The time to compile grows faster than this, and arithmetic already outweighs memory traffic."""
_STEPS_PER_HOST_WAIT = 64
_CHEAP_STEPS_PER_EVENT = 8
_MAX_WIDTH = 2**22
_ENTRIES_TO_FILL_DEVICE = 2**16
_MIN_WIDTH_TO_STOP_EARLY = 512
_MAX_UNROLLED_EQUATIONS = 3200
"""More would take long to compile, and save little."""
_NEVER_FUSED = frozenset(["while", "scan", "cond", "dot_general", "conv_general_dilated", "fft"])


@dataclasses.dataclass(frozen=True)
class Gpu(Backend):
    """Up to `chunk` steps are fused into one kernel. It also runs on a CPU, as the tests do."""

    fills_memory: ClassVar[bool] = True

    @classmethod
    def of(cls, simulation: Simulation, n_paths: int, longest: int | None) -> Self:
        """Put all the paths in one block, or as many as the memory could hold the states of.

        Steps beyond the end of an interval are wasted, up to the end of a chunk or up to the next
        test of arrival. So both are short if the `longest` interval is known to be short.
        """
        fitting = int(max(min(devices.device_memory() / (16 * simulation.size), _MAX_WIDTH), 1))
        longest = _STEPS_PER_HOST_WAIT if longest is None else longest
        chunk = _STEPS_PER_KERNEL if longest >= _STEPS_PER_KERNEL else 2
        per_check = _STEPS_PER_HOST_WAIT if longest >= _STEPS_PER_HOST_WAIT else chunk
        return cls(min(n_paths, fitting), best_path_axis(simulation.size), chunk, per_check)

    def block(self, simulation: Simulation, walkers: Walker) -> Block:
        return Block.unrolled(simulation, walkers, self.path_axis, cpu=False)

    def on_grid(
        self,
        simulation: Simulation,
        walkers: Walker,
        interval: Interval,
        n_steps: int | None,
    ) -> Walker:
        """If the observer takes samples, go from one to the next by a loop of known length."""
        sampling = simulation.observer.sampling(simulation.stepper)
        if sampling is None:
            return super().on_grid(simulation, walkers, interval, n_steps)
        always, seldom = (replace(simulation, observer=part) for part in sampling[:2])
        block, stride = self.block(simulation, walkers), sampling.stride
        start = cast(Grid, simulation.stepper.clock).window_start
        between = dataclasses.replace(self, chunk=min(self.chunk, stride + 2))

        def sample(walker: Walker, k: Array) -> Walker:
            seen = loop.step(seldom, walker, k, simulation.lockstep.draw(walker.path, k >> 1))
            due = (jnp.maximum(start, interval.since) <= k) & (k < interval.until)
            return walker._replace(total=tree_where(due, seen.total, walker.total))

        def cycle(_: Array, carry: tuple[Packed, Array]) -> tuple[Packed, Array]:
            packed, k = block.vmap(sample, None)(*carry), carry[1]
            part = Interval(jnp.maximum(k, interval.since), jnp.minimum(k + stride, interval.until))
            now = replace(block, packed=packed)
            return between.take_steps(always, now, part, stride), k + stride

        carry = block.packed, interval.since - (interval.since - start) % stride
        if n_steps is not None:
            return block.unpack(lax.fori_loop(0, -(-n_steps // stride) + 1, cycle, carry)[0])
        go_on = lambda carry: lax.fori_loop(0, -(-self.steps_per_check // stride), cycle, carry)
        return block.unpack(lax.while_loop(lambda c: c[1] < interval.until, go_on, carry)[0])

    def take_steps(
        self,
        simulation: Simulation,
        block: Block,
        interval: Interval,
        n_steps: int | None,
    ) -> Packed:
        """Take whole kernels of steps, and drop the steps that lie outside the interval."""

        def two_steps(per_path: bool, walker: Walker, first: Array, i: Array) -> Walker:
            # XLA gives kernels of its own to what depends only on the step number. Adding a zero
            # that seems to depend on the path keeps that work in the fused kernel.
            zero = lambda: (walker.path >> 16 >> 16).astype(first.dtype)
            pair = (first + zero() if per_path else first) + i
            noise = simulation.lockstep.draw(walker.path, pair)
            for k in (2 * pair, 2 * pair + 1):
                moved = loop.step(simulation, walker, k, noise)
                due = (interval.since <= k) & (k < interval.until)
                walker = tree_where(due, moved, walker)._replace(path=walker.path)
            return walker

        def compiled(per_path: bool) -> jax.stages.Wrapped:
            return jax.jit(block.vmap(functools.partial(two_steps, per_path), None, None))

        first, step = interval.since >> 1, compiled(True)
        unroll = _unroll_factor(step, block, self.chunk // 2, first, first)
        step = step if unroll > 1 else compiled(False)

        def take_pairs(packed: Packed, first: Array, n: int) -> tuple[Packed, Array]:
            n += -n % unroll
            return _repeat(lambda a, j, i: step(a, first + j, i), packed, n, unroll), first + n

        if n_steps is not None:
            return take_pairs(block.packed, first, n_steps // 2 + 1)[0]
        unfinished = lambda carry: 2 * carry[1] < interval.until
        go_on = lambda carry: take_pairs(carry[0], carry[1], self.steps_per_check // 2)
        return lax.while_loop(unfinished, go_on, (block.packed, first))[0]

    def take_events(
        self, simulation: Simulation, block: Block, interval: Interval, carry: EventLoop
    ) -> tuple[Packed, Array]:
        """Take a fixed number of steps. With cheap steps, only one in a few can hold an event."""
        stepper, event = simulation.stepper, event_step(simulation, block, interval)
        body, steps = jax.jit(event), 1
        if isinstance(stepper, CheapSteps):

            def two_cheap_steps(walker: Walker) -> Walker:
                pair = stepper.grid_index(walker.state) >> 1
                noise = stepper.draw(walker.path, pair)
                for k in (2 * pair, 2 * pair + 1):
                    moved = stepper.step_without_event(walker.state, k, noise, interval)
                    walker = loop.observe(simulation, walker, *moved)
                return walker

            cheap = jax.jit(block.vmap(two_cheap_steps))
            steps = min(_CHEAP_STEPS_PER_EVENT, self.chunk)
            pairs = math.gcd(steps // 2, _unroll_factor(cheap, block, steps // 2))
            body = jax.jit(lambda a: event(_repeat(lambda a, *_: cheap(a), a, steps // 2, pairs)))
        n = -(-self.steps_per_check // steps)
        unroll = 1 << _unroll_factor(body, block, self.chunk // steps).bit_length() - 1
        if is_local(stepper):
            # Each write is a kernel, so steps cannot merge. But unrolling saves the kernels that
            # only copy what the loop carries. The barrier keeps a step's reads before later writes.
            body, unroll = jax.jit(lambda a: lax.optimization_barrier(event(a))), min(n, 4)
        packed = _repeat(lambda a, *_: body(a), carry.packed, n, unroll)
        return packed, carry.taken + self.steps_per_check

    def map(self, function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        return jax.vmap(function)(items)

    def step_if(
        self, due: Array, step: Callable[..., Walker], now: tuple[Walker, Array], safe: PyTree
    ) -> Walker:
        """Take the step in any case, and drop it if it is not due, since a branch would wait."""
        return tree_where(due, step(*tree_where(due, now, lax.stop_gradient(safe))), now[0])

    @property
    def wants_step_counts(self) -> bool:
        return True

    @property
    def min_steps_per_call(self) -> int:
        return self.steps_per_check

    def for_eager_run(self, simulation: Simulation) -> Self:
        """Round the width up, so that runs with a similar number of paths share compiled code.

        Until the device is full, more paths take no longer. A CPU that stands in for an accelerator
        keeps to its cache.
        """
        bits = (self.width - 1).bit_length()
        is_full = self.width * simulation.size > _ENTRIES_TO_FILL_DEVICE
        unit = 1 << (max(bits - 3, 0) if is_full else bits + bits % 2)
        widest = 4 * cache_width(simulation.size) if devices.on_cpu() else _MAX_WIDTH
        return self.with_width(min(-(-self.width // unit) * unit, widest))

    def for_early_stop(self, simulation: Simulation) -> Self:
        """Take only as many paths as fill the device. Fewer would be no quicker."""
        filling = max(_ENTRIES_TO_FILL_DEVICE // simulation.size, _MIN_WIDTH_TO_STOP_EARLY)
        return self.with_width(min(self.width, filling))

    def for_autodiff(self) -> Backend:
        return Backend(self.width, self.path_axis, steps_per_check=self.steps_per_check)

    def for_short_intervals(self) -> Self:
        return self

    def populations_per_block(self, size: int) -> int:
        return max(self.width // size, 1)


def _unroll_factor(body: jax.stages.Wrapped, block: Block, limit: int, *args: Array) -> int:
    """Return how many calls of `body(packed, *args)` XLA can fuse, up to the limit."""
    names = primitive_names(body.trace(block.packed, *args))
    if not (block.max_unrolled and _NEVER_FUSED.isdisjoint(names)):
        return 1
    return max(min(limit, _MAX_UNROLLED_EQUATIONS // len(names)), 1)


def _repeat(body: Callable[..., Packed], packed: Packed, n: int, unroll: int) -> Packed:
    """Apply `body(packed, j, i)` at least n times. This is call number j + i, and i is static."""
    n_iterations = -(-n // unroll)

    def iteration(j: Array | np.int32, packed: Packed) -> Packed:
        call = lambda packed, i: body(packed, unroll * j, i)
        return functools.reduce(call, np.arange(unroll, dtype=np.int32), packed)

    def fused(packed: Packed) -> Packed:
        if n_iterations == 1:
            return iteration(np.int32(0), packed)
        return lax.fori_loop(np.int32(0), np.int32(n_iterations), iteration, packed)

    def rolled(packed: Packed) -> Packed:
        """Make the same calls on a CPU, whose compiler would repeat a step for each result."""
        call = lambda k, packed: body(packed, k, np.int32(0))
        return lax.fori_loop(np.int32(0), np.int32(n_iterations * unroll), call, packed)

    return lax.platform_dependent(packed, cpu=rolled, default=fused)
