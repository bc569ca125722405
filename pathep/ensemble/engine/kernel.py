"""The compiled part of the engine: start a block of paths, advance it, and read it.

All functions here are pure. Between them, a block is a `Walker` whose arrays have the paths on
their first axis.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._cpu.unroll import entries_unrolled, unrolled
from pathep._cpu.whole import in_one_piece
from pathep._numerics import devices
from pathep._numerics.node import Node
from pathep._numerics.summation import Sum
from pathep._tracing.programs import Program
from pathep.ensemble.engine.observers import Observer, Totals, added
from pathep.laws.stepper import Coasting, EventDriven, Interval, Lockstep, Move, State, Stepper

Starts = tuple[Any, Any]
"""States `(x, mode)`."""

STEPS_BETWEEN_REVIEWS = 2**16
_ENTRIES_IN_CACHE = 4096
_STEPS_BETWEEN_LOOKS = 4
_PATHS_A_TILE = 64, 16
"""For a state of up to eight numbers, and for a larger one."""
_STEPS_A_TILE = 16


@dataclasses.dataclass(frozen=True)
class Layout:
    """How paths are laid out for one device. No result depends on it beyond rounding."""

    width: int
    """The paths in a block."""
    tuned: bool
    """For a CPU: small arrays unrolled, and polynomials for the slow functions."""
    axis: int
    """Where the paths lie inside the loop: last if a state is small, so that they vectorise."""
    chunk: int
    """The steps whose noise is drawn at once."""

    @classmethod
    def blocked(cls, size: int, width: int | None = None) -> "Layout":
        """Blocks that stay in a CPU's cache through all their steps."""
        width = width or cls.cache_width(size)
        pairs = min(max(_ENTRIES_IN_CACHE // (2 * width * size), 1), 256)
        return cls(width, True, -1 if size <= 64 else 0, 2 * pairs)

    @classmethod
    def scattered(cls, width: int) -> "Layout":
        """Blocks of paths whose steps look things up in arrays of their own."""
        return cls(width, True, 0, 2)

    @classmethod
    def wide(cls, size: int, n_paths: int, walker_bytes: int) -> "Layout":
        """One wide batch for an accelerator: all the paths, or as many as leave it room."""
        fitting = int(max(min(devices.memory() / (64 * (walker_bytes + 8 * size)), 2**22), 1))
        width = min(1 << (n_paths - 1).bit_length(), 1 << fitting.bit_length() - 1)
        return cls(width, False, -1 if size <= 64 else 0, 16)

    def drawing_less(self) -> "Layout":
        """For intervals of a few steps, which would waste most of a chunk's noise."""
        return dataclasses.replace(self, chunk=2)

    @staticmethod
    def cache_width(size: int) -> int:
        return min(512, 1 << max(_ENTRIES_IN_CACHE // size, 1).bit_length() - 1)


class Simulation(Node):
    """All that the paths of a run share."""

    stepper: Stepper
    observer: Observer
    draw_start: Program | None
    """`key -> (x, mode)`, unless the starts are given."""

    @property
    def size(self) -> int:
        return math.prod(self.stepper.law.generator.shape)

    @property
    def in_lockstep(self) -> bool:
        return isinstance(self.stepper, Lockstep)

    @property
    def lockstep(self) -> Lockstep:
        return cast(Lockstep, self.stepper)

    @property
    def events(self) -> EventDriven:
        return cast(EventDriven, self.stepper)

    def start(self, path: Any, given: Any) -> Starts:
        return (
            given
            if self.draw_start is None
            else self.draw_start(self.stepper.streams.start_key(path))
        )

    def programs(self) -> Iterator[tuple[str, Program]]:
        """The user's functions, each with the name of the field that holds it."""
        for keys, node in jax.tree.leaves_with_path(self, lambda node: isinstance(node, Program)):
            if isinstance(node, Program):
                yield getattr(keys[-1], "name", "given_rates"), node


class Walker(NamedTuple):
    """One path in flight."""

    path: Array
    state: State
    total: Totals
    """With a `Sum` for each leaf."""
    action: Array | None = None
    """The sum of the steps' `Move.weight`, kept only to be differentiated."""


class Reading(NamedTuple):
    """One path at a mark, with what it has added up since the mark before."""

    x: Any
    mode: Any
    total: Totals
    action: Any = None


def start(
    simulation: Simulation, paths: Array, given: Starts | None, *, scored: bool = False
) -> Walker:
    stepper = simulation.stepper

    def one(path: Array, given: Starts | None) -> Walker:
        total = jax.tree.map(Sum.of, simulation.observer.zero(stepper))
        action = jnp.zeros((), stepper.law.generator.dtype) if scored else None
        return Walker(path, stepper.init(path, *simulation.start(path, given)), total, action)

    return jax.vmap(one)(paths, given)


def read(simulation: Simulation, walkers: Walker, mark: Array) -> tuple[Walker, Reading]:
    """Close the totals at this mark, and open the next ones."""
    stepper = simulation.stepper

    def one(walker: Walker) -> tuple[Walker, Reading]:
        x, mode = stepper.position(walker.state)
        level = simulation.observer.level(stepper, x, mode, stepper.clock.time_of(mark))
        total = jax.tree.map(lambda at, total: total.value - at, level, walker.total)
        state = walker.state if simulation.in_lockstep else simulation.events.resume(walker.state)
        opened = walker._replace(state=state, total=jax.tree.map(Sum.of, level))
        return opened, Reading(x, mode, total, walker.action)

    return jax.vmap(one)(walkers)


def healthy(simulation: Simulation, walkers: Walker, mark: Array) -> Array:
    return jax.vmap(lambda walker: simulation.stepper.healthy(walker.state, mark))(walkers)


def advance(
    simulation: Simulation,
    layout: Layout,
    walkers: Walker,
    interval: Interval,
    most: Any,
    quorum: Any = 0,
    idle: Array | bool = False,
) -> Walker:
    """Go on to the end of the interval, for about `most` steps, or until only `quorum` paths go on.

    A block in lockstep starts from step `interval.since`, and ignores `most` and `quorum`. Nobody
    waits for the `idle` paths.
    """
    block = _Block(simulation, layout, walkers)
    if simulation.in_lockstep:
        return block.unpack(_in_lockstep(simulation, layout, block, walkers.path, interval))
    step = block.each(
        lambda walker: (take_step(simulation, walker, walker.path, interval)[0], None)
    )
    arrived = block.each(lambda walker: (walker, simulation.events.arrived(walker.state, interval)))
    going = lambda packed: jnp.sum(~(arrived(packed)[1] | idle), dtype=np.int32)

    def some_steps(packed: Any, taken: Array, n_going: Array) -> tuple[Any, Array]:
        if layout.tuned and isinstance(simulation.stepper, Coasting):
            packed, taken = _coast(
                simulation, block, walkers.path, interval, (packed, taken), most, n_going
            )
            return step(packed)[0], taken + 1
        n = _STEPS_BETWEEN_LOOKS if layout.tuned else layout.chunk
        return lax.fori_loop(0, n, lambda _, packed: step(packed)[0], packed), taken + n

    def go_on(loop: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        """The last few paths get an eighth more steps, which mostly spares a repacking."""
        packed, taken = some_steps(*loop[:3])
        limit = jnp.minimum(most, taken + taken // 8 + 8)
        return packed, taken, going(packed), jnp.where(loop[2] > quorum, limit, loop[3])

    wanted = lambda loop: (loop[2] > 0) & (loop[1] < loop[3])
    first = block.packed, jnp.int32(0), going(block.packed), jnp.int32(1)
    return block.unpack(lax.while_loop(wanted, go_on, first)[0])


def advance_by_tiles(
    simulation: Simulation,
    layout: Layout,
    walkers: Walker,
    interval: Interval,
    most: Any,
    quorum: Any,
    idle: Array,
) -> Walker:
    """`advance`, for a few paths at a time if the CPU can run their loop in one piece.

    They then stay in its nearest cache, wait only for one another, and cost nothing if all are
    idle. It cannot be differentiated or mapped.
    """
    size = min(_PATHS_A_TILE[simulation.size > 8], layout.width)
    narrow = dataclasses.replace(
        layout, width=size, chunk=layout.chunk if size == 1 else _STEPS_A_TILE
    )

    def tile(i: Array, walkers: Walker) -> Walker:
        cut = lambda a: lax.dynamic_slice_in_dim(a, i * size, size, allow_negative_indices=False)
        paste = lambda a, part: lax.dynamic_update_slice_in_dim(a, part, i * size, 0)
        span = interval._replace(until=jnp.where(cut(idle).all(), *interval))
        few = quorum // (layout.width // size)
        part = advance(simulation, narrow, jax.tree.map(cut, walkers), span, most, few, cut(idle))
        return jax.tree.map(paste, walkers, part)

    if layout.tuned and (layout.axis or simulation.stepper.paths_in_block):
        tiles = np.int32(0), np.int32(layout.width // size)
        if (result := in_one_piece(lambda: lax.fori_loop(*tiles, tile, walkers))) is not None:
            return result
    return advance(simulation, layout, walkers, interval, most, quorum, idle)


def review(simulation: Simulation, layout: Layout, walkers: Walker) -> Walker:
    return walkers._replace(state=jax.vmap(simulation.events.review)(walkers.state))


def sample(
    simulation: Simulation, layout: Layout, walkers: Walker, since: Array, marks: Array
) -> tuple[Walker, Reading]:
    """Go through the marks, reading at each. The readings are `(paths, marks, ...)`."""

    def to_next(walkers: Walker, interval: Interval) -> tuple[Walker, Reading]:
        def go_on(loop: tuple[Walker, Array]) -> tuple[Walker, Array]:
            walkers = advance(simulation, layout, loop[0], interval, STEPS_BETWEEN_REVIEWS)
            going = ~simulation.events.arrived(walkers.state, interval).all()
            return lax.cond(
                going, lambda w: review(simulation, layout, w), lambda w: w, walkers
            ), going

        if simulation.in_lockstep:
            walkers = advance(simulation, layout, walkers, interval, None)
        else:
            walkers = lax.while_loop(lambda loop: loop[1], go_on, (walkers, jnp.array(True)))[0]
        return read(simulation, walkers, interval.until)

    walkers, readings = lax.scan(to_next, walkers, Interval(jnp.append(since, marks[:-1]), marks))
    return walkers, jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), readings)


def record(
    simulation: Simulation, layout: Layout, walkers: Walker, interval: Interval, n: int
) -> tuple[Walker, dict[str, Array]]:
    """Take n steps and keep, for each: the new state, its time, the step, and whether it counts."""

    def one(walker: Walker) -> tuple[Walker, dict[str, Any]]:
        walker, (step, live, _) = take_step(simulation, walker, walker.path, interval)
        kept = {"x": step.x_next, "t": simulation.events.now(walker.state), "dt": step.dt}
        return walker, kept | {"live": live, "channel": step.channel, "mode": step.mode_next}

    block = _Block(simulation, layout, walkers)
    step = block.each(one)
    packed, events = lax.scan(lambda packed, _: step(packed), block.packed, length=n)
    return block.unpack(packed), jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), events)


def take_step(
    simulation: Simulation, walker: Walker, *args: Any, by: Callable[..., Any] | None = None
) -> tuple[Walker, Move]:
    """One step of one path, with its increment added to the totals."""
    state, move = (by or simulation.stepper.step)(walker.state, *args)
    counted = lambda term: term if move.counts is True else jnp.where(move.counts, term, 0)
    increment = simulation.observer.increment(simulation.stepper, walker.state, move.step)
    total = added(walker.total, increment, move.counts)
    action = None if walker.action is None else walker.action + counted(move.weight())
    return Walker(walker.path, state, total, action), move


def _in_lockstep(
    simulation: Simulation, layout: Layout, block: "_Block", paths: Array, interval: Interval
) -> Any:
    """The noise of a few steps is drawn for the whole block in one pass, then used up."""
    step = block.each(
        lambda walker, k, z: (take_step(simulation, walker, k, z)[0], None), None, layout.axis
    )

    def chunk(loop: tuple[Any, Array]) -> tuple[Any, Array]:
        packed, first = loop
        pair = first >> 1
        pairs = pair + jnp.arange(layout.chunk // 2, dtype=pair.dtype)
        normals = simulation.lockstep.draw(paths[None], pairs[:, None], 1 if layout.axis else 2)
        last = jnp.minimum(2 * pair + layout.chunk, interval.until)

        def one(k: Array, packed: Any) -> Any:
            z = lax.dynamic_index_in_dim(
                normals, (k >> 1) - pair, 0, False, allow_negative_indices=False
            )
            return step(packed, k, z)[0]

        if layout.tuned:
            return lax.fori_loop(first, last, one, packed), last

        # An accelerator asks the host about every turn of a loop whose length it does not know.
        def maybe(packed: Any, k: Array) -> tuple[Any, None]:
            return jax.tree.map(
                lambda a, b: jnp.where(k < last, a, b), one(k, packed), packed
            ), None

        return lax.scan(maybe, packed, first + jnp.arange(layout.chunk, dtype=first.dtype))[0], last

    return lax.while_loop(
        lambda loop: loop[1] < interval.until, chunk, (block.packed, interval.since)
    )[0]


def _coast(
    simulation: Simulation,
    block: "_Block",
    paths: Array,
    interval: Interval,
    loop: tuple[Any, Array],
    most: Any,
    going: Array,
) -> tuple[Any, Array]:
    """Take cheap steps, until a quarter of the paths that are `going` stand before an event."""
    stepper, axis = cast(Coasting, simulation.stepper), block.layout.axis
    steps_done = block.each(lambda walker: (walker, stepper.steps_done(walker.state)))

    def coast(walker: Walker, k: Array, drawn: Array) -> tuple[Walker, None]:
        return take_step(simulation, walker, k, drawn, interval, by=stepper.coast)[0], None

    def two_steps(loop: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        pair = steps_done(loop[0])[1] >> 1
        drawn = stepper.draw(paths, pair, 0 if axis else 1)
        one = lambda j, packed: block.each(coast, 0, axis)(packed, 2 * pair + j, drawn)[0]
        packed = lax.fori_loop(np.int32(0), np.int32(2), one, loop[0])
        return packed, loop[1] + 2, jnp.sum(steps_done(packed)[1] >> 1 > pair, dtype=np.int32)

    worth_it = lambda loop: (loop[1] < most) & (4 * loop[2] > 3 * going)
    return lax.while_loop(worth_it, two_steps, (*loop, going))[:2]


class _Block:
    """A block as the loops carry it: in the layout's order, with small arrays taken apart."""

    def __init__(self, simulation: Simulation, layout: Layout, walkers: Walker):
        leaves, self.tree = jax.tree.flatten(walkers)
        self.shapes = [leaf.shape[1:] for leaf in leaves]
        self.layout = layout
        self.small = entries_unrolled(simulation.stepper.law.generator.shape) if layout.tuned else 0
        # A total that takes one entry at a time stays whole for each path.
        whole = simulation.observer.entry_shape(simulation.stepper)
        self.axes = [0 if shape == whole else layout.axis for shape in self.shapes]
        self.packed = jax.vmap(self._pack, out_axes=self.axes)(walkers)

    def unpack(self, packed: Any) -> Walker:
        return jax.vmap(self._unpack, in_axes=(self.axes,))(packed)

    def each(self, function: Callable[..., tuple[Walker, Any]], *axes: int | None) -> Any:
        """`function(walker, *args) -> (walker, extra)`, for a packed block."""

        def one(packed: Any, *args: Any) -> tuple[Any, Any]:
            walker, extra = function(self._unpack(packed), *args)
            return self._pack(walker), extra

        fast = unrolled(one, self.small) if self.layout.tuned else one
        return jax.vmap(fast, (self.axes, *axes), (self.axes, 0))

    def _pack(self, walker: Walker) -> list[Any]:
        apart = lambda a: tuple(a.ravel()[i] for i in range(a.size))
        return [
            apart(a) if a.ndim and 0 < a.size <= self.small else a for a in jax.tree.leaves(walker)
        ]

    def _unpack(self, packed: list[Any]) -> Walker:
        pairs = zip(packed, self.shapes, strict=True)
        leaves = [jnp.stack(a).reshape(shape) if isinstance(a, tuple) else a for a, shape in pairs]
        return jax.tree.unflatten(self.tree, leaves)
