"""Blocks of paths on the host's side: the compiled kernels, and groups that go from mark to mark.

A block advances in slices of a fraction of a second, so that a run can be stopped.
"""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pathep._numerics import devices
from pathep.ensemble import kernel
from pathep.ensemble.kernel import Lane, Layout, Reading
from pathep.ensemble.run import Run
from pathep.ensemble.walkers import Leg

_SECONDS_A_SLICE = 0.15
_PATHS_LOOKED_AT = 32


class Stopped(Exception):
    """Ends a group's work because the run has ended."""


class _Kernels:
    """The kernels for one structure of job. They take its leaves, which spares a flattening."""

    def __init__(self, tree: Any, layout: Layout, here: tuple[Any, ...]):
        self.tree, self.layout, self.here = tree, layout, here
        self.compiled: dict[Any, Any] = {}
        self.lock = threading.Lock()

    def __call__(self, function: Any, static: tuple, leaves: Any, paths: Any, *shared: Any) -> Any:
        """`function(job, layout, paths, *shared, *static)`. Threads wait for one to compile it."""
        if (function, static) in self.compiled:
            return self.compiled[function, static](leaves, paths, *shared)
        with self.lock:
            compiled = self.compiled.get((function, static)) or self._jit(
                function, static, len(shared)
            )
            result = compiled(leaves, paths, *shared)
            self.compiled[function, static] = compiled
            return result

    def _jit(self, function: Any, static: tuple, n_shared: int) -> Any:
        def call(leaves: Any, paths: Any, *shared: Any) -> Any:
            return function(self.tree.unflatten(leaves), self.layout, paths, *shared, *static)

        # XLA compiles the small loop of a lone path in one piece, and cannot keep a barrier there.
        jit = devices.tuned_jit if self.layout.width > 1 else jax.jit
        if len(self.here) == 1:
            return jit(call)  # Shardings would make each call several times slower to start.
        mesh = devices.mesh_of(self.here)
        specs = (devices.COPIED, devices.SPLIT, *[devices.COPIED] * n_shared)
        spread = jax.shard_map(
            call, mesh=mesh, in_specs=specs, out_specs=devices.SPLIT, check_vma=False
        )
        shardings = tuple(jax.sharding.NamedSharding(mesh, spec) for spec in specs)
        return jit(spread, in_shardings=shardings, out_shardings=shardings[1])


@functools.lru_cache(maxsize=128)
def _kernels(tree: Any, types: Any, layout: Layout, here: tuple[Any, ...]) -> _Kernels:
    return _Kernels(tree, layout, here)


def _start(job: Any, layout: Layout, paths_and_starts: Any) -> Lane:
    return kernel.start(job, *paths_and_starts)


def _read(job: Any, layout: Layout, lanes: Lane, mark: Any) -> Any:
    return *kernel.read(job, lanes, mark), kernel.healthy(job, lanes, mark)


def _advance(job: Any, layout: Layout, lanes: Lane, leg: Leg, most: Any, quorum: Any) -> Any:
    lanes = kernel.advance(job, layout, lanes, leg, most, quorum)
    if job.walker.lockstep:
        return lanes, None
    return lanes, (job.walker.arrived(lanes.state, leg), job.walker.now(lanes.state))


class Engine:
    """What the groups of one run share."""

    def __init__(self, run: Run):
        here = devices.local_devices()[: run.n_paths]
        self.run, self.layout = run, run.layout(len(here))
        self.width = self.layout.width * len(here)
        leaves, tree = jax.tree.flatten(run.job)
        self.leaves = devices.placed(leaves, here, devices.COPIED)
        types = tuple(map(jax.typeof, self.leaves)), jax.dtypes.canonicalize_dtype(float)
        self.kernels = _kernels(tree, types, self.layout, here)
        self.stop = threading.Event()
        self.steps_a_slice = 16

    def call(self, function: Any, paths: Any, *shared: Any, static: tuple = ()) -> Any:
        return self.kernels(function, static, self.leaves, paths, *shared)

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def slice(self, lanes: Lane, leg: Leg, most: int, quorum: int) -> Any:
        """Advance one block. The next slices are lengthened or shortened to last a moment."""
        self.check_stop()
        began = time.perf_counter()
        result = self.call(_advance, lanes, leg, np.int32(most), np.int32(quorum))
        result[0].path.block_until_ready()
        if most == self.steps_a_slice:
            factor = _SECONDS_A_SLICE / (time.perf_counter() - began + 1e-6)
            ended_early = result[1] is not None and np.sum(~np.asarray(result[1][0])) <= quorum
            if factor < 1 or not ended_early:
                self.steps_a_slice = int(np.clip(most * np.clip(factor, 0.25, 16), 2, 2**28))
        return result


class Group:
    """Consecutive paths that one thread takes from their start to the last mark."""

    def __init__(self, engine: Engine, first: int, n_blocks: int):
        self.engine, self.first = engine, first
        self.size = n_blocks * engine.width
        self.count = int(np.clip(engine.run.n_paths - first, 0, self.size))
        self.mark: Any = engine.run.marks(np.zeros(()))[()]
        self.clock = np.zeros(self.size)
        """How far each path has come, in the order of the blocks."""
        self.blocks: list[Lane] = []
        self.readings: list[Callable[[], Reading]] = []
        self.healthy = np.ones(self.count, bool)

    def start(self) -> None:
        firsts = range(self.first, self.first + self.size, self.engine.width)
        self.blocks = [self._started(first) for first in firsts]

    def _started(self, first: int) -> Lane:
        engine = self.engine
        paths = np.minimum(first + np.arange(engine.width), engine.run.n_paths - 1)
        block = paths.astype(np.uint32)
        return engine.call(_start, (block, engine.run.starts(block)))

    def reach(self, mark: Any) -> None:
        if self.engine.run.job.walker.lockstep:
            self._reach_in_lockstep(mark)
        elif mark > self.mark:
            self._reach_one_by_one(Leg(self.mark, mark))
        self.mark = mark

    def _reach_in_lockstep(self, mark: Any) -> None:
        while self.mark < mark:
            most = min(self.engine.steps_a_slice, int(mark - self.mark))
            leg = Leg(self.mark, self.mark + np.int32(most))
            self.blocks = [self.engine.slice(block, leg, most, 0)[0] for block in self.blocks]
            self.mark = leg.until
            self.clock[:] = self.engine.run.time_of(self.mark)

    def _reach_one_by_one(self, leg: Leg) -> None:
        """Blocks that have mostly arrived are repacked, so that no path waits on the slowest."""
        engine = self.engine
        arrived = np.zeros((len(self.blocks), engine.width), bool)
        while len(busy := np.flatnonzero(~arrived.all(axis=1))):
            quorum = engine.layout.width // 4 if len(busy) > 1 else 0
            for i in busy:
                self.blocks[i], news = engine.slice(
                    self.blocks[i], leg, engine.steps_a_slice, quorum
                )
                arrived[i], self.clock.reshape(arrived.shape)[i] = news
            # Each device has its own loop, so the count is of the parts that they hold.
            parts = np.sum(~arrived.reshape(-1, engine.layout.width), axis=1)
            if -(-parts.sum() // engine.layout.width) < np.count_nonzero(parts):
                order = np.argsort(arrived.ravel(), kind="stable")
                self._rearrange(order)
                arrived = arrived.ravel()[order].reshape(arrived.shape)

    def _rearrange(self, order: np.ndarray) -> None:
        lanes, width = _joined(self.blocks), self.engine.width
        self.clock = self.clock[order]
        blocks = [jax.tree.map(lambda a, i=i: a[i], lanes) for i in order.reshape(-1, width)]
        # As NumPy arrays they would have every kernel compiled a second time.
        self.blocks = devices.placed(blocks, self.engine.kernels.here, devices.SPLIT)

    def in_order(self, parts: list[Any], paths: list[Any] | None = None) -> Any:
        """One result for each block, as NumPy arrays in the order of the paths."""
        if len(parts) == 1:
            return jax.tree.map(lambda a: np.asarray(a)[: self.count], parts[0])
        paths = paths or [block.path for block in self.blocks]
        order = np.unique(_joined(paths), return_index=True)[1][: self.count]
        return jax.tree.map(lambda a: a[order], _joined(parts))

    def read(self, mark: Any, *, states: bool = False) -> Callable[[], Reading]:
        """Start a reading, and return the function that waits for it."""
        results = [self.engine.call(_read, block, mark) for block in self.blocks]
        self.blocks, readings, healthy = map(list, zip(*results, strict=True))
        kept = [r if states else r._replace(x=None, mode=None) for r in readings]
        paths = [block.path for block in self.blocks]

        def collect() -> Reading:
            self.healthy &= self.in_order(healthy, paths)
            return self.in_order(kept, paths)

        return collect

    def visit(self, marks: np.ndarray, *, states: bool = False) -> Reading:
        """The states at the marks, or else the totals between them, as `(paths, marks, ...)`."""
        for mark in marks:
            self.reach(mark)
            self.readings.append(self.read(mark, states=states))
        readings = [collect() for collect in self.readings[0 if states else 1 :]]
        self.readings.clear()
        return jax.tree.map(lambda *a: np.stack(a, axis=1), *readings)

    def ends(self) -> tuple[Any, Any]:
        """The states `(x, mode)` in which a few of the paths began, and those that they are in."""
        blocks = self._started(self.first), self.blocks[0]
        few = lambda a: np.asarray(a)[:_PATHS_LOOKED_AT]
        return _joined([jax.tree.map(few, (b.state.x.value, b.state.mode)) for b in blocks])

    def total_so_far(self) -> tuple[Any, np.ndarray] | None:
        """For a stopped group: each path's total since the first mark, and over how long."""
        run = self.engine.run
        if not self.readings:
            return None
        clock = self.in_order(list(self.clock.reshape(-1, self.engine.width)))
        elapsed = np.maximum(clock, run.time_of(self.mark)) - run.burn_in
        last = self.read(run.marks(np.array(run.burn_in + elapsed.mean()))[()])
        parts = [collect().total for collect in (*self.readings[1:], last)]
        if not (self.healthy.all() and (elapsed > 0).all()):
            return None
        return jax.tree.map(lambda *a: sum(a), *parts), elapsed


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *a: np.concatenate(a), *parts)
