"""The eager engine: blocks on every core, device and process, in slices that can be interrupted."""

import collections
import concurrent.futures
import functools
import hashlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from pathep._numerics import devices
from pathep._numerics.programs import Program
from pathep.ensemble import kernel
from pathep.ensemble.kernel import Lane, Layout, Reading
from pathep.ensemble.run import Run
from pathep.ensemble.walkers import Leg

_BLOCKS_REPACKED_TOGETHER = 8
_SECONDS_A_SLICE = 0.1
_SECONDS_BEFORE_PROGRESS = 2.0
_SECONDS_COUNTING_FAILURES = 5.0


class Stopped(Exception):
    """Ends a group's work because the run has ended."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the groups of paths that were in flight."""

    def __init__(self, groups: list["Group"]):
        super().__init__()
        self.groups = groups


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

        specs = (devices.COPIED, devices.SPLIT, *[devices.COPIED] * n_shared)
        mesh = devices.mesh_of(self.here)
        if len(self.here) > 1:
            call = jax.shard_map(
                call, mesh=mesh, in_specs=specs, out_specs=devices.SPLIT, check_vma=False
            )
        shardings = tuple(jax.sharding.NamedSharding(mesh, spec) for spec in specs)
        return devices.tuned_jit(call, in_shardings=shardings, out_shardings=shardings[1])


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
        self.readings: list[Reading] = []
        self.healthy = np.ones(self.count, bool)

    def start(self) -> None:
        engine = self.engine
        paths = np.minimum(self.first + np.arange(self.size), engine.run.n_paths - 1)
        for block in paths.astype(np.uint32).reshape(-1, engine.width):
            self.blocks.append(engine.call(_start, (block, engine.run.starts(block))))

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
            self.clock[:] = self.mark * self.engine.run.dt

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
        self.blocks = [jax.tree.map(lambda a, i=i: a[i], lanes) for i in order.reshape(-1, width)]

    def in_order(self, parts: list[Any]) -> Any:
        """One result for each block, as NumPy arrays in the order of the paths."""
        _, order = np.unique(_joined([block.path for block in self.blocks]), return_index=True)
        return jax.tree.map(lambda a: a[order[: self.count]], _joined(parts))

    def read(self, mark: Any, *, states: bool = False) -> Reading:
        results = [self.engine.call(_read, block, mark) for block in self.blocks]
        self.blocks = [result[0] for result in results]
        kept = [(r if states else r._replace(x=None, mode=None), ok) for _, r, ok in results]
        reading, healthy = self.in_order(kept)
        self.healthy &= healthy
        return reading

    def visit(self, marks: np.ndarray, *, states: bool = False) -> Reading:
        """The readings at all the marks, `(paths, marks, ...)`."""
        for mark in marks:
            self.reach(mark)
            self.readings.append(self.read(mark, states=states))
        return jax.tree.map(lambda *a: np.stack(a, axis=1), *self.readings)

    def total_so_far(self) -> tuple[Any, np.ndarray] | None:
        """For a stopped group: each path's total since the first mark, and over how long."""
        run = self.engine.run
        if not self.readings:
            return None
        clock = self.in_order(list(self.clock.reshape(-1, self.engine.width)))
        elapsed = np.maximum(clock, float(self.mark) * (run.dt if run.on_grid else 1)) - run.burn_in
        last = self.read(run.marks(np.array(run.burn_in + elapsed.mean()))[()])
        if not (self.healthy.all() and (elapsed > 0).all()):
            return None
        parts = [reading.total for reading in (*self.readings[1:], last)]
        return jax.tree.map(lambda *a: sum(a), *parts), elapsed


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *a: np.concatenate(a), *parts)


def sweep(
    run: Run, work: Callable[[Group], Any], *, repack: bool = True, shared: bool = True
) -> Iterator[Any]:
    """`work(group)` for each group of paths, in order. An unhealthy path is an error.

    If the work is `shared` among the processes of a cluster, each gets all the results, which must
    be trees of arrays with the paths on their first axis.
    """
    engine = Engine(run)
    processes, me = (jax.process_count(), jax.process_index()) if shared else (1, 0)
    if processes > 1:
        _require_agreement(run)
    n_blocks = 1
    if repack and not run.job.walker.lockstep and engine.width > 1:
        workers = processes * devices.n_threads()
        rounds = -(-run.n_paths // (engine.width * workers * _BLOCKS_REPACKED_TOGETHER))
        n_blocks = -(-run.n_paths // (engine.width * workers * rounds))
    size = n_blocks * engine.width
    failures = _Failures(run)

    def carry_out(group: Group) -> Any:
        group.start()
        return work(group)

    flying: collections.deque[tuple[Group, Any]] = collections.deque()
    firsts = iter(
        range(me * size, -(-run.n_paths // (size * processes)) * size * processes, size * processes)
    )
    with devices.Threads() as pool, _progress_bar(run) as bar:
        try:
            done = 0
            while True:
                while (
                    len(flying) < 2 * devices.n_threads()
                    and (first := next(firsts, None)) is not None
                ):
                    group = Group(engine, first, n_blocks)
                    flying.append((group, pool.submit(carry_out, group)))
                if not flying:
                    break
                group, future = flying[0]
                while not concurrent.futures.wait([future], _SECONDS_A_SLICE).done:
                    begun = sum(g.count * g.clock.mean() for g, _ in flying) / run.window[1]
                    bar.update(max(done + begun * processes - bar.n, 0))
                results = _from_all(group, future.result(), processes)
                flying.popleft()
                for healthy, result in results:
                    done += len(healthy)
                    if not failures.note(group, healthy):
                        yield result
                bar.update(max(done - bar.n, 0))
                if processes == 1 and failures.counted_long_enough():
                    break
        except KeyboardInterrupt:
            engine.stop.set()
            pool.shutdown(cancel_futures=True)
            raise Interrupted([group for group, _ in flying]) from None
        finally:
            engine.stop.set()
            pool.shutdown(cancel_futures=True)
    failures.report()


def _from_all(group: Group, result: Any, processes: int) -> list[tuple[np.ndarray, Any]]:
    if processes == 1:
        return [(group.healthy, result)]
    pad = lambda a: np.pad(a, [(0, group.size - len(a))] + [(0, 0)] * (a.ndim - 1))
    mine = np.int32(group.count), jax.tree.map(pad, (group.healthy, result))
    parts = devices.from_every_process(mine)
    return [jax.tree.map(lambda a, n=n: a[:n], part) for n, part in parts if n]


def _require_agreement(run: Run) -> None:
    """Processes that run different things must not pool their paths."""
    digest = hashlib.sha256(repr((run.n_paths, run.burn_in, run.duration, run.dt)).encode())
    for node in jax.tree.leaves(run.job, is_leaf=lambda node: isinstance(node, Program)):
        if isinstance(node, Program):
            digest.update(node.text().encode())
    for leaf in jax.tree.leaves((run.job, run.given)):
        digest.update(np.asarray(leaf).tobytes())
    digests = devices.from_every_process(np.frombuffer(digest.digest(), np.uint8))
    if any((other != digests[0]).any() for other in digests):
        raise ValueError(
            "Every process must pass the same model, key and sizes, since they share one ensemble; "
            "got different ones. Under jax.jit each process runs an ensemble of its own."
        )


class _Failures:
    """Counts the paths that fail, and finds the cause in the first of them."""

    def __init__(self, run: Run):
        self.run, self.seen, self.failed = run, 0, 0
        self.witness: Group | None = None
        self.since = np.inf

    def note(self, group: Group, healthy: np.ndarray) -> bool:
        self.seen, self.failed = self.seen + len(healthy), self.failed + int(np.sum(~healthy))
        if self.witness is None and not group.healthy.all():
            self.witness, self.since = group, time.perf_counter()
        return self.failed > 0

    def counted_long_enough(self) -> bool:
        return time.perf_counter() - self.since > _SECONDS_COUNTING_FAILURES

    def report(self) -> None:
        if not self.failed:
            return
        run, group = self.run, self.witness
        if group is not None:
            lanes = group.in_order(group.blocks)
            lane = jax.tree.map(lambda a: jax.numpy.asarray(a[np.argmin(group.healthy)]), lanes)
            run.job.walker.diagnose(lane.state, jax.numpy.asarray(group.mark))
        among = f"{self.seen}" if self.seen == run.n_paths else f"the first {self.seen}"
        if not run.on_grid:
            raise ValueError(
                f"{self.failed} of {among} paths failed: x0 must give {run.law.states}, and a path "
                "can make at most 2³² jumps."
            )
        raise ValueError(
            f"{self.failed} of {among} paths blew up at dt = {run.dt:g}. Try a smaller dt. If that "
            "does not help, check that x0 is a valid state, that the drift confines the paths, and "
            "that it is finite wherever they go."
        )


def _progress_bar(run: Run) -> Any:
    """Unless told, a bar appears once a run has lasted a while, on a terminal or in a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=run.n_paths,
        disable=not (
            watched and jax.process_index() == 0 if run.progress is None else run.progress
        ),
        delay=_SECONDS_BEFORE_PROGRESS if run.progress is None else 0,
        leave=False,
        bar_format="{percentage:3.0f}% of {total} paths |{bar}| {elapsed} so far, {remaining} left",
    )
