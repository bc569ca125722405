"""The compiled part of the engine: start a block of paths, advance it, and read it.

All functions here are pure. Between them, a block is a `Lane` whose arrays have the paths on their
first axis.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._cpu.unroll import entries_unrolled, unrolled
from pathep._numerics import devices
from pathep._numerics.summation import Sum
from pathep.ensemble.observers import Observer
from pathep.ensemble.walkers import Leg, Taken

_ENTRIES_IN_CACHE = 4096
_STEPS_BETWEEN_LOOKS = 4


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
    def wide(cls, size: int, n_paths: int, lane_bytes: int) -> "Layout":
        """One wide batch for an accelerator: all the paths, or as many as leave it room."""
        fitting = int(max(min(devices.memory() / (64 * (lane_bytes + 8 * size)), 2**22), 1))
        width = min(1 << (n_paths - 1).bit_length(), 1 << fitting.bit_length() - 1)
        return cls(width, False, -1 if size <= 64 else 0, 16)

    def drawing_less(self) -> "Layout":
        """For legs of a few steps, which would waste most of a chunk's noise."""
        return dataclasses.replace(self, chunk=2)

    @staticmethod
    def cache_width(size: int) -> int:
        return min(512, 1 << max(_ENTRIES_IN_CACHE // size, 1).bit_length() - 1)


class Job(eqx.Module):
    """All that the paths of a run share."""

    walker: Any
    observer: Observer
    draw_start: Any
    """A program `key -> (x, mode)`, or None if the starts are given."""


class Lane(NamedTuple):
    """One path in flight."""

    path: Array
    state: Any
    total: Any
    """The observer's pytree, with a `Sum` for each leaf."""
    surprise: Array | None = None
    """The sum of the steps' `Taken.surprise`, kept only to be differentiated."""


class Reading(NamedTuple):
    """One path at a mark, with what it has added up since the mark before."""

    x: Any
    mode: Any
    total: Any
    surprise: Any = None


def start(job: Job, paths: Array, given: Any, *, scored: bool = False) -> Lane:
    walker = job.walker

    def one(path: Array, given: Any) -> Lane:
        x, mode = given or job.draw_start(walker.streams.start_key(path))
        total = jax.tree.map(Sum.of, job.observer.zero(walker.law))
        surprise = jnp.zeros((), walker.law.dtype) if scored else None
        return Lane(path, walker.start(path, x, mode), total, surprise)

    return jax.vmap(one)(paths, given)


def read(job: Job, lanes: Lane, mark: Array) -> tuple[Lane, Reading]:
    """Close the totals at this mark, and open the next ones."""
    walker = job.walker

    def one(lane: Lane) -> tuple[Lane, Reading]:
        x, mode = lane.state.x.value, lane.state.mode
        level = job.observer.level(walker.law, x, mode, walker.time_of(mark))
        total = jax.tree.map(lambda at, total: total.value - at, level, lane.total)
        state = lane.state if walker.lockstep else walker.resume(lane.state)
        opened = lane._replace(state=state, total=jax.tree.map(Sum.of, level))
        return opened, Reading(x, mode, total, lane.surprise)

    return jax.vmap(one)(lanes)


def healthy(job: Job, lanes: Lane, mark: Array) -> Array:
    return jax.vmap(lambda lane: job.walker.healthy(lane.state, mark))(lanes)


def advance(job: Job, layout: Layout, lanes: Lane, leg: Leg, most: Any, quorum: Any = 0) -> Lane:
    """Go on to the end of the leg, for about `most` steps, or until only `quorum` paths go on.

    A block in lockstep starts from step `leg.since`, and ignores `most` and `quorum`.
    """
    block = _Block(job, layout, lanes)
    if job.walker.lockstep:
        return block.unpack(_in_lockstep(job, layout, block, lanes.path, leg))
    step = block.each(lambda lane: (take_step(job, lane, lane.path, leg)[0], None))
    arrived = block.each(lambda lane: (lane, job.walker.arrived(lane.state, leg)))

    def wanted(loop: tuple[Any, Array]) -> Array:
        going = jnp.sum(~arrived(loop[0])[1], dtype=np.int32)
        return (loop[1] < most) & (going > quorum)

    def some_steps(loop: tuple[Any, Array]) -> tuple[Any, Array]:
        n = _STEPS_BETWEEN_LOOKS if layout.tuned else layout.chunk
        return lax.fori_loop(0, n, lambda _, packed: step(packed)[0], loop[0]), loop[1] + n

    return block.unpack(lax.while_loop(wanted, some_steps, (block.packed, jnp.int32(0)))[0])


def sample(
    job: Job, layout: Layout, lanes: Lane, since: Array, marks: Array
) -> tuple[Lane, Reading]:
    """Go through the marks, reading at each. The readings are `(paths, marks, ...)`."""

    def to_next(lanes: Lane, leg: Leg) -> tuple[Lane, Reading]:
        return read(job, advance(job, layout, lanes, leg, np.iinfo(np.int32).max - 64), leg.until)

    lanes, readings = lax.scan(to_next, lanes, Leg(jnp.append(since, marks[:-1]), marks))
    return lanes, jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), readings)


def record(job: Job, layout: Layout, lanes: Lane, leg: Leg, n: int) -> tuple[Lane, Any]:
    """Take n steps and keep, for each: the new state, its time, the step, and whether it counts."""

    def one(lane: Lane) -> tuple[Lane, Any]:
        lane, (step, live, _) = take_step(job, lane, lane.path, leg)
        kept = {"x": step.x_next, "t": job.walker.now(lane.state), "dt": step.dt, "live": live}
        return lane, kept | {"channel": step.channel, "mode": step.mode_next}

    block = _Block(job, layout, lanes)
    step = block.each(one)
    packed, events = lax.scan(lambda packed, _: step(packed), block.packed, length=n)
    return block.unpack(packed), jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), events)


def take_step(job: Job, lane: Lane, *args: Any) -> tuple[Lane, Taken]:
    """One step of one path, with its increment added to the totals."""
    state, taken = job.walker.step(lane.state, *args)
    counted = lambda term: term if taken.live is True else jnp.where(taken.live, term, 0)
    increment = job.observer.increment(job.walker.law, taken.step)
    add = lambda term, total: total if term is None else total.plus(counted(term))
    total = jax.tree.map(add, increment, lane.total, is_leaf=lambda node: node is None)
    surprise = None if lane.surprise is None else lane.surprise + counted(taken.surprise())
    return Lane(lane.path, state, total, surprise), taken


def _in_lockstep(job: Job, layout: Layout, block: "_Block", paths: Array, leg: Leg) -> Any:
    """The noise of a few steps is drawn for the whole block in one pass, then used up."""
    step = block.each(lambda lane, k, z: (take_step(job, lane, k, z)[0], None), None, layout.axis)

    def chunk(loop: tuple[Any, Array]) -> tuple[Any, Array]:
        packed, first = loop
        pair = first >> 1
        pairs = pair + jnp.arange(layout.chunk // 2, dtype=pair.dtype)
        normals = job.walker.normals(paths[None], pairs[:, None], 1 if layout.axis else 2)
        last = jnp.minimum(2 * pair + layout.chunk, leg.until)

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

    return lax.while_loop(lambda loop: loop[1] < leg.until, chunk, (block.packed, leg.since))[0]


class _Block:
    """A block as the loops carry it: in the layout's order, with small arrays taken apart."""

    def __init__(self, job: Job, layout: Layout, lanes: Lane):
        leaves, self.tree = jax.tree.flatten(lanes)
        self.shapes = [leaf.shape[1:] for leaf in leaves]
        self.layout = layout
        self.small = entries_unrolled(job.walker.law.shape) if layout.tuned else 0
        self.packed = jax.vmap(self._pack, out_axes=layout.axis)(lanes)

    def unpack(self, packed: Any) -> Lane:
        return jax.vmap(self._unpack, in_axes=self.layout.axis)(packed)

    def each(self, function: Callable[..., tuple[Lane, Any]], *axes: int | None) -> Any:
        """`function(lane, *args) -> (lane, extra)`, for a packed block."""

        def one(packed: Any, *args: Any) -> tuple[Any, Any]:
            lane, extra = function(self._unpack(packed), *args)
            return self._pack(lane), extra

        axis = self.layout.axis
        fast = unrolled(one, self.small) if self.layout.tuned else one
        return jax.vmap(fast, (axis, *axes), (axis, 0))

    def _pack(self, lane: Lane) -> list[Any]:
        apart = lambda a: tuple(a.ravel()[i] for i in range(a.size))
        return [
            apart(a) if a.ndim and 0 < a.size <= self.small else a for a in jax.tree.leaves(lane)
        ]

    def _unpack(self, packed: list[Any]) -> Lane:
        pairs = zip(packed, self.shapes, strict=True)
        leaves = [jnp.stack(a).reshape(shape) if isinstance(a, tuple) else a for a, shape in pairs]
        return jax.tree.unflatten(self.tree, leaves)


def state_size(job: Job) -> int:
    return math.prod(job.walker.law.shape)
