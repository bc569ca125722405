"""`loop.advance`, turned inside out: one loop over the steps, around a `vmap` over the paths.

`Backend` leaves each step as it was written, so autodiff can go through it. `Cpu` and `Gpu`
override the parts that differ between devices. A run chooses one of them once, in `Plan.backend`,
and no other code asks which it has. The choice changes no result beyond rounding.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._numerics.arrays import dynamic_index
from pathep._types import PyTree
from pathep.engine import loop
from pathep.engine.block import Block, Packed
from pathep.engine.loop import Simulation, Walker
from pathep.laws.protocols import MayExplode, stages_of
from pathep.laws.stepper import Interval

STEPS_PER_EXPLOSION_CHECK = 2**16


class Limits(NamedTuple):
    """When a loop over events may return before all its paths have arrived."""

    max_steps: Array | int
    """It returns after about this many steps."""
    min_running: Array | int = 0
    """It returns soon after no more than this many paths are still running."""
    idle: Array | bool = False
    """The paths for which it does not wait."""


@dataclasses.dataclass(frozen=True)
class Backend:
    """A way to advance one block of paths. It is hashable, and static under `jit`."""

    width: int
    """The number of paths in a block."""
    path_axis: int = 0
    """The axis of the paths inside the loop: 0, or −1 so that small states vectorise."""
    chunk: int = 2
    """The number of steps whose noise is drawn at once."""
    steps_per_check: int = 4
    """The number of events between two tests of whether the paths have arrived."""

    blocks_per_batch: ClassVar[int] = 1
    """An eager run regroups the slow paths of up to this many blocks."""
    fills_memory: ClassVar[bool] = False
    """Whether blocks are as wide as the memory allows. See `memory`."""

    # The loops

    def advance(
        self,
        simulation: Simulation,
        walkers: Walker,
        interval: Interval,
        n_steps: int | None = None,
        tiled: bool = False,
    ) -> Walker:
        """Do what `loop.advance` does. `n_steps` bounds the steps on a grid, if that is known."""
        if simulation.in_lockstep and not tiled:
            return self.on_grid(simulation, walkers, interval, n_steps)
        partly = self.advance_in_tiles if tiled else self.advance_partly
        limits = Limits(STEPS_PER_EXPLOSION_CHECK, 0, tiled and jnp.zeros(self.width, bool))
        if simulation.in_lockstep:
            return partly(simulation, walkers, interval, limits)

        def go_on(carry: tuple[Walker, Array]) -> tuple[Walker, Array]:
            walkers = carry[0]
            for stage in simulation.stages or [simulation]:
                walkers = partly(stage, walkers, interval, limits)
            running = ~simulation.event_driven.arrived(walkers.state, interval).all()
            check = lambda walkers: self.check_explosions(
                simulation, self.renew(simulation, walkers)
            )
            return lax.cond(running, check, lambda walkers: walkers, walkers), running

        return lax.while_loop(lambda carry: carry[1], go_on, (walkers, jnp.array(True)))[0]

    def advance_partly(
        self, simulation: Simulation, walkers: Walker, interval: Interval, limits: Limits
    ) -> Walker:
        """Advance within the limits. Paths on a grid always go to the end of the interval."""
        if simulation.in_lockstep:
            return self.on_grid(simulation, walkers, interval, None)
        block, (max_steps, min_running, idle) = self.block(simulation, walkers), limits
        arrived = block.query(lambda w: simulation.event_driven.arrived(w.state, interval))
        count_running = lambda packed: jnp.sum(~(arrived(packed) | idle), dtype=np.int32)

        def go_on(carry: EventLoop) -> EventLoop:
            many = carry.running > min_running
            now = carry._replace(limit=jnp.where(many, max_steps, carry.limit))
            packed, taken = self.take_events(simulation, block, interval, now)
            # The last few paths get an eighth more steps, which mostly spares a regrouping.
            limit = jnp.where(many, jnp.minimum(max_steps, taken + taken // 8 + 8), carry.limit)
            return EventLoop(packed, taken, count_running(packed), limit)

        unfinished = lambda carry: (carry.running > 0) & (carry.taken < carry.limit)
        first = EventLoop(block.packed, jnp.int32(0), count_running(block.packed), jnp.int32(1))
        return block.unpack(lax.while_loop(unfinished, go_on, first).packed)

    def advance_in_tiles(
        self, simulation: Simulation, walkers: Walker, interval: Interval, limits: Limits
    ) -> Walker:
        """Do what `advance_partly` does, in a way that need not support `vmap` or autodiff."""
        return self.advance_partly(simulation, walkers, interval, limits)

    def on_grid(
        self,
        simulation: Simulation,
        walkers: Walker,
        interval: Interval,
        n_steps: int | None,
    ) -> Walker:
        """Advance paths in lockstep."""
        block = self.block(simulation, walkers)
        return block.unpack(self.take_steps(simulation, block, interval, n_steps))

    def take_steps(
        self,
        simulation: Simulation,
        block: Block,
        interval: Interval,
        n_steps: int | None,
    ) -> Packed:
        """Draw the noise of a chunk of steps for the whole block in one pass, then use it up."""
        step = block.vmap(functools.partial(loop.step, simulation), None, self.path_axis)

        def take_chunk(carry: tuple[Packed, Array]) -> tuple[Packed, Array]:
            packed, first = carry
            pair = first >> 1
            pairs = pair + jnp.arange(self.chunk // 2, dtype=pair.dtype)
            noise_axis = 1 if self.path_axis else 2
            noise = simulation.lockstep.draw(block.paths[None], pairs[:, None], noise_axis)
            last = jnp.minimum(2 * pair + self.chunk, interval.until)
            take_one = lambda k, packed: step(packed, k, dynamic_index(noise, (k >> 1) - pair))
            return lax.fori_loop(first, last, take_one, packed), last

        unfinished = lambda carry: carry[1] < interval.until
        return lax.while_loop(unfinished, take_chunk, (block.packed, interval.since))[0]

    def take_events(
        self, simulation: Simulation, block: Block, interval: Interval, carry: "EventLoop"
    ) -> tuple[Packed, Array]:
        """Take the steps between two tests of arrival, and count them."""
        step, n = event_step(simulation, block, interval), self.steps_per_check
        return lax.fori_loop(0, n, lambda _, packed: step(packed), carry.packed), carry.taken + n

    def renew(self, simulation: Simulation, walkers: Walker) -> Walker:
        """Begin a new stage for the paths that have come to the end of one."""
        if not (stages := stages_of(simulation.stepper)):
            return walkers
        return walkers._replace(state=jax.vmap(stages[0].renew)(walkers.state))

    def check_explosions(self, simulation: Simulation, walkers: Walker) -> Walker:
        """Mark as failed the paths that would never arrive."""
        if not isinstance(stepper := simulation.stepper, MayExplode):
            return walkers
        return walkers._replace(state=jax.vmap(stepper.check_explosion)(walkers.state))

    # How code is written for the device

    def block(self, simulation: Simulation, walkers: Walker) -> Block:
        return Block(simulation, walkers, self.path_axis)

    def map(self, function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        """Apply a function to each of several independent items, one after another."""
        return lax.map(function, items)

    def step_if(
        self, due: Array, step: Callable[..., Walker], now: tuple[Walker, Array], safe: PyTree
    ) -> Walker:
        """Return `step(walkers, k)` for the pair `now` if the step is due, and else the walkers.

        `safe` is another such pair, at which the derivative of the step is known to be finite.
        """
        return lax.cond(due, lambda walkers: step(walkers, now[1]), lambda walkers: walkers, now[0])

    @property
    def wants_step_counts(self) -> bool:
        """Whether a loop of known length is so much faster that it pays to compile a second one."""
        return False

    @property
    def min_steps_per_call(self) -> int:
        return 2

    # The same backend, adjusted for one use

    def with_width(self, width: int) -> Self:
        return dataclasses.replace(self, width=width)

    def for_eager_run(self, simulation: Simulation) -> Self:
        return self

    def for_traced_run(self, simulation: Simulation, n_paths: int) -> Self:
        return self.with_width(min(self.width, n_paths))

    def for_early_stop(self, simulation: Simulation) -> Self:
        """Return the backend for a run that may need only its first paths."""
        return self

    def for_autodiff(self) -> "Backend":
        """Return a backend that does not rewrite the steps, since that drops derivative rules."""
        return Backend(self.width, self.path_axis, steps_per_check=2)

    def for_short_intervals(self) -> Self:
        """Draw less noise at once, since an interval of a few steps would waste most of it."""
        return dataclasses.replace(self, chunk=2)

    def for_population(self, simulation: Simulation, size: int, traced: bool) -> Self:
        """Return the backend for one generation of a population with `size` paths."""
        return self.for_short_intervals().with_width(size)

    def populations_per_block(self, size: int) -> int:
        return 1

    def tile(self, simulation: Simulation) -> Self:
        """Return the backend of one tile: the paths that `advance_in_tiles` runs together."""
        return self


class EventLoop(NamedTuple):
    """What the loop over events carries."""

    packed: Packed
    taken: Array
    """The number of steps so far."""
    running: Array
    """The number of paths that have not arrived."""
    limit: Array
    """The loop ends once it has taken this many steps."""


def event_step(
    simulation: Simulation, block: Block, interval: Interval
) -> Callable[[Packed], Packed]:
    """Return `loop.step` of an `EventDriven` stepper, for a whole block."""
    return block.vmap(lambda walker: loop.step(simulation, walker, walker.path, interval))


def best_path_axis(size: int) -> int:
    """Put the paths last if a state is too small to fill vector registers on its own."""
    return -1 if size <= 64 else 0
