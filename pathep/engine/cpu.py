"""The backend for a CPU: blocks that stay in the cache, and steps rewritten to vectorise."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.single_call import as_single_call
from pathep.engine import loop
from pathep.engine.backend import Backend, EventLoop, Limits, best_path_axis, event_step
from pathep.engine.block import Block, Packed
from pathep.engine.loop import Simulation, Walker
from pathep.laws.protocols import CheapSteps, is_local, paths_per_block
from pathep.laws.stepper import Interval

_ENTRIES_IN_CACHE = 4096
_STEPS_PER_TILE_CHUNK = 16
_LONG_RUN_STEPS = 100_000
_MAX_SERIAL_LENGTH = 512
"""XLA shares an operation on a longer array among the cores, which costs more than it saves."""


def cache_width(size: int) -> int:
    """Return how many states of this size fit in the cache, as a power of two up to 512."""
    return min(512, 1 << max(_ENTRIES_IN_CACHE // size, 1).bit_length() - 1)


@dataclasses.dataclass(frozen=True)
class Cpu(Backend):
    """Small arrays are unrolled into scalars, and slow functions are replaced by polynomials."""

    blocks_per_batch: ClassVar[int] = 16

    @classmethod
    def of(cls, simulation: Simulation, n_paths: int, n_steps: int | None) -> Self:
        """Choose the same width for almost any `n_paths`, so that compiled code is reused.

        The exception is a long run of few paths, whose block would be nearly empty.
        """
        size = simulation.size
        if (width := paths_per_block(simulation.stepper)) is not None:
            # The places that a block leaves empty cost as much as its paths.
            return cls(min(width, 1 if n_paths <= 4 else 16 if n_paths <= 48 else width))
        is_long = n_steps is None or n_steps >= _LONG_RUN_STEPS
        if n_paths == 1 or (is_long and 32 * n_paths <= cache_width(size)):
            return cls.of_width(size, 1)
        # A step of a small state is so quick that it takes more paths to pay for a call.
        return cls.of_width(size, cache_width(size) * (2 if size <= 2 else 1))

    @classmethod
    def of_width(cls, size: int, width: int) -> Self:
        """Draw as much noise at once as fits in the cache."""
        pairs = min(max(_ENTRIES_IN_CACHE // (2 * width * size), 1), 256)
        return cls(width, best_path_axis(size), 2 * pairs)

    def block(self, simulation: Simulation, walkers: Walker) -> Block:
        return Block.unrolled(simulation, walkers, self.path_axis, cpu=True)

    def advance_in_tiles(
        self, simulation: Simulation, walkers: Walker, interval: Interval, limits: Limits
    ) -> Walker:
        """Advance a few paths at a time, if XLA can compile their whole loop as one function.

        The paths of a tile then stay in the first-level cache, wait only for one another, and cost
        nothing if all are idle.
        """
        tile = self.tile(simulation)
        n_tiles = self.width // tile.width

        def advance_tile(i: Array, walkers: Walker) -> Walker:
            cut = lambda a: lax.dynamic_slice_in_dim(
                a, i * tile.width, tile.width, allow_negative_indices=False
            )
            paste = lambda a, part: lax.dynamic_update_slice_in_dim(a, part, i * tile.width, 0)
            own_interval = interval._replace(until=jnp.where(cut(limits.idle).all(), *interval))
            min_running = limits.min_running // n_tiles
            part = jax.tree.map(cut, walkers)
            own_limits = Limits(limits.max_steps, min_running, cut(limits.idle))
            part = tile.advance_partly(simulation, part, own_interval, own_limits)
            return jax.tree.map(paste, walkers, part)

        if self.path_axis or paths_per_block(simulation.stepper):
            all_tiles = lambda: lax.fori_loop(np.int32(0), np.int32(n_tiles), advance_tile, walkers)
            if (result := as_single_call(all_tiles)) is not None:
                return result
        return self.advance_partly(simulation, walkers, interval, limits)

    def take_events(
        self, simulation: Simulation, block: Block, interval: Interval, carry: EventLoop
    ) -> tuple[Packed, Array]:
        """Take cheap steps until a quarter of the running paths wait at an event, then take it."""
        if not isinstance(stepper := simulation.stepper, CheapSteps):
            return super().take_events(simulation, block, interval, carry)
        grid_index = block.query(lambda walker: stepper.grid_index(walker.state))

        def cheap_step(walker: Walker, k: Array, noise: Array) -> Walker:
            moved = stepper.step_without_event(walker.state, k, noise, interval)
            return loop.observe(simulation, walker, *moved)

        def two_steps(now: tuple[Packed, Array, Array]) -> tuple[Packed, Array, Array]:
            packed, taken, _ = now
            pair = grid_index(packed) >> 1
            noise = stepper.draw(block.paths, pair, 0 if self.path_axis else 1)
            step = block.vmap(cheap_step, 0, self.path_axis)
            take_one = lambda j, packed: step(packed, 2 * pair + j, noise)
            packed = lax.fori_loop(np.int32(0), np.int32(2), take_one, packed)
            return packed, taken + 2, jnp.sum(grid_index(packed) >> 1 > pair, dtype=np.int32)

        most_moved = lambda now: (now[1] < carry.limit) & (4 * now[2] > 3 * carry.running)
        packed, taken, _ = lax.while_loop(most_moved, two_steps, carry[:3])
        return event_step(simulation, block, interval)(packed), taken + 1

    def tile(self, simulation: Simulation) -> Self:
        # LLVM unrolls a loop over 16 paths, and then fails to vectorise it.
        is_wide = simulation.size <= 8 or is_local(simulation.stepper)
        width = min(64 if is_wide else 16, self.width)
        chunk = self.chunk if width == 1 else _STEPS_PER_TILE_CHUNK
        return dataclasses.replace(self, width=width, chunk=chunk)

    def for_traced_run(self, simulation: Simulation, n_paths: int) -> Self:
        """Keep arrays short, since inside the user's `jit` we cannot set XLA's options."""
        if not simulation.in_lockstep:
            return super().for_traced_run(simulation, n_paths)
        width = min(self.width, n_paths, _MAX_SERIAL_LENGTH)
        pairs = max(_MAX_SERIAL_LENGTH // (width * simulation.size), 1)
        return dataclasses.replace(self, width=width, chunk=min(self.chunk, 2 * pairs))

    def for_population(self, simulation: Simulation, size: int, traced: bool) -> Self:
        if traced and not paths_per_block(simulation.stepper):
            return super().for_population(simulation, size, traced)
        return self.tile(simulation).for_short_intervals()
