"""The compiled functions of an eager run, and how long each call of them may last."""

import contextlib
import dataclasses
import functools
import gc
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from pathep._jax import devices
from pathep._jax.devices import REPLICATED, SHARDED, Devices
from pathep._jax.pytrees import replace
from pathep._types import AnyArray, PyTree
from pathep.engine import loop, memory
from pathep.engine.backend import Backend, Limits
from pathep.engine.loop import Simulation, Snapshot, Starts, Walker
from pathep.engine.plan import WHOLE, Plan, StepCounts, starts_of
from pathep.laws.protocols import WithTables, is_local, stages_of
from pathep.laws.stepper import Interval

SECONDS_PER_CALL = 0.15
_MEMORY_FRACTION = 1 / 8
"""One block may take this much. Several run at once, and neighbour lists may grow."""

Kernel: TypeAlias = Callable[..., PyTree]
"""A function `(simulation, backend, per_path, *shared)`. The devices split up `per_path`."""


class Cancelled(Exception):
    """Ends the work on a batch because the whole run has ended."""


class Overflow(Exception):
    """Ends the work on a batch because its paths need larger tables, which `kernels` has."""

    def __init__(self, kernels: "Kernels"):
        super().__init__()
        self.kernels = kernels


class Progress(NamedTuple):
    """How far each path of an event-driven block has come."""

    arrived: Array
    time: Array


@dataclasses.dataclass(eq=False)
class Kernels:
    """What the batches of one run share: its plan, its backend and its compiled code."""

    plan: Plan
    backend: Backend
    cancelled: threading.Event = dataclasses.field(default_factory=threading.Event)

    def __post_init__(self) -> None:
        self.devices = self.plan.devices
        self.width = self.backend.width * len(self.devices)
        """The number of paths in a block, over all the devices."""
        self.stages = stages_of(self.plan.simulation.stepper)
        self.origin = 0 * self.plan.clock.marks(WHOLE)[0]
        self.time_of = functools.lru_cache(maxsize=64)(self.plan.clock.time_of)
        # Kernels take the simulation's leaves, which spares a flattening in each call.
        leaves, tree = jax.tree.flatten(self.plan.simulation)
        self._leaves = devices.device_put(leaves, self.devices, REPLICATED)
        types = tuple(map(jax.typeof, self._leaves)), jax.dtypes.canonicalize_dtype(float)
        self._cache = _cache_for(tree, types, self.backend, self.devices)
        # The last run may have had emptier blocks, so this one starts with shorter calls.
        self.steps_per_call = max(self._cache.steps_per_call // 16, 16, self._shortest_call)

    @classmethod
    def of(cls, plan: Plan, counts: StepCounts | None = None, n_kept: int = 0) -> Self:
        """Choose the backend, with blocks that fit the memory with `n_kept` totals of each path."""
        simulation = plan.simulation
        widest = plan.backend(counts).for_eager_run(simulation)
        if plan.may_stop_early:
            widest = widest.for_early_stop(simulation)
        if n_kept:
            per_batch = 1 if simulation.in_lockstep else widest.blocks_per_batch
            n_blocks = per_batch * devices.n_threads() * len(plan.devices)
            fitting = max(memory.paths_to_keep(simulation, n_kept) // n_blocks, 1)
            if fitting < widest.width:
                widest = widest.with_width(1 << fitting.bit_length() - 1)
        return cls(
            plan, memory.fit(widest, lambda b: cls(plan, b).bytes_needed(), _MEMORY_FRACTION)
        )

    def call(
        self, kernel: Kernel, per_path: PyTree, *shared: PyTree, static: tuple[Hashable, ...] = ()
    ) -> PyTree:
        """Run `kernel(simulation, backend, per_path, *shared, *static)`, compiled."""
        cache, key = self._cache, (kernel, static, len(shared))
        if key in cache.called:
            return cache.jit(*key)(self._leaves, per_path, *shared)
        with cache.lock:  # Otherwise every thread would compile the same code.
            if (compiling := cache.compiling.get(key)) is not None:
                compiling.result()
            result = cache.jit(*key)(self._leaves, per_path, *shared)
            cache.called.add(key)
            return result

    def init(self, paths: np.ndarray) -> Walker:
        """Start a block of paths with these numbers."""
        return self.call(_init, (paths, starts_of(self.plan.starts, paths)))

    def read(self, walkers: Walker, mark: AnyArray) -> tuple[Walker, Snapshot, Array]:
        """Run `loop.read`, and tell which paths are valid."""
        return self.call(_read, walkers, mark)

    def check_explosions(self, walkers: Walker) -> Walker:
        return self.call(_check_explosions, walkers)

    def advance(
        self, walkers: Walker, idle: np.ndarray, interval: Interval, steps: int, min_running: int
    ) -> tuple[Walker, Progress | None]:
        """Advance one block, and adjust `steps_per_call` so that a call lasts a moment."""
        self.raise_if_cancelled()
        began = time.perf_counter()
        walkers, stage = self.next_stage(walkers, idle, interval)
        # At least half of the running paths are in that stage.
        limits = np.int32(steps), np.int32(min_running // (2 if stage else 1))
        walkers, progress = self.call(_advance, (walkers, idle), interval, *limits, static=stage)
        walkers.path.block_until_ready()
        self.raise_if_overflowed(walkers)
        factor = SECONDS_PER_CALL / (time.perf_counter() - began + 1e-6)
        few = min_running * np.mean(~idle)
        ended_early = progress is not None and np.sum(~np.asarray(progress.arrived)) <= few
        fitting = int(np.clip(steps * np.clip(factor, 0.25, 32), self._shortest_call, 2**28))
        if factor < 1 or (fitting > self.steps_per_call and not ended_early):
            self.steps_per_call = self._cache.steps_per_call = fitting
        return walkers, progress

    @property
    def _shortest_call(self) -> int:
        """The fewest steps in a call. Each call copies the states, which local steps must repay."""
        simulation = self.plan.simulation
        return max(self.backend.min_steps_per_call, is_local(simulation.stepper) * simulation.size)

    def next_stage(
        self, walkers: Walker, idle: np.ndarray | bool, interval: Interval
    ) -> tuple[Walker, tuple[int, ...]]:
        """Renew the paths that need it, and return the index of the stage that most are in, if any.

        So only the stages that a run reaches are compiled.
        """
        if not self.stages:
            return walkers, ()
        while True:
            flags = np.asarray(self.call(_running, walkers, interval))
            running, *in_stage = flags.T & ~np.ravel(idle)
            if (running == np.any(in_stage, axis=0)).all():
                return walkers, (int(np.sum(in_stage, axis=1).argmax()),)
            walkers = self.call(_renew, walkers)

    def raise_if_cancelled(self) -> None:
        if self.cancelled.is_set():
            raise Cancelled

    def raise_if_overflowed(self, walkers: Walker) -> None:
        simulation = self.plan.simulation
        if not isinstance(simulation.stepper, WithTables):
            return
        if (stepper := simulation.stepper.with_more_capacity(walkers.state)) is not None:
            plan = dataclasses.replace(self.plan, simulation=replace(simulation, stepper=stepper))
            raise Overflow(Kernels(plan, self.backend, self.cancelled))

    def compile(self, advances: bool = True) -> list[Future]:
        """Start to compile the kernels of a run, each on a thread while the next one is traced."""
        cache = self._cache

        def start(kernel: Kernel, *args: PyTree) -> jax.stages.Lowered:
            key = kernel, (), len(args) - 1
            lowered = cache.jit(*key).lower(self._leaves, *args)
            if key not in cache.compiling:
                cache.compiling[key] = devices.in_background(lowered.compile)
            return lowered

        if len(cache.compiling) < 2 + advances:
            with cache.lock, _without_garbage_collection():
                paths, mark, one = np.zeros(self.width, np.uint32), self.origin, np.int32(1)
                init = start(_init, (paths, starts_of(self.plan.starts, paths)))
                walkers = jax.tree.map(memory.abstract, init.out_info)
                if advances and self.stages:  # Which stage comes first is not yet known.
                    start(_renew, walkers)
                elif advances:
                    start(_advance, (walkers, paths > 0), Interval(mark, mark), one, one)
                start(_read, walkers, mark)
        return list(cache.compiling.values())

    def bytes_needed(self) -> float:
        """Compile the kernels, and return the most memory that one of them needs for a block."""
        if self._cache.bytes_needed is None:
            self._cache.bytes_needed = max(memory.working_bytes(k.result()) for k in self.compile())
        return self._cache.bytes_needed


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Tracing makes many objects that stay, and searching them takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Cache:
    """The compiled kernels for one structure of simulation. They outlive a run."""

    def __init__(self, tree: PyTreeDef, backend: Backend, on: Devices):
        self.tree, self.backend, self.devices = tree, backend, on
        stepper = tree.unflatten([None] * tree.num_leaves).stepper
        self.small_arrays = backend.path_axis != 0 or is_local(stepper)
        self.jit = functools.cache(self._jit)
        self.called: set[Hashable] = set()
        self.compiling: dict[Hashable, Future] = {}
        self.lock = threading.Lock()
        self.bytes_needed: float | None = None
        self.steps_per_call = 16

    def _jit(self, kernel: Kernel, static: tuple, n_shared: int) -> jax.stages.Wrapped:
        def call(leaves: list[Array], per_path: PyTree, *shared: PyTree) -> PyTree:
            return kernel(self.tree.unflatten(leaves), self.backend, per_path, *shared, *static)

        jit = functools.partial(devices.jit_for_loops, small_arrays=self.small_arrays)
        if devices.is_default(self.devices):
            return jit(call)  # Shardings make each call slower to start.
        specs = (REPLICATED, SHARDED, *[REPLICATED] * n_shared)
        shardings = tuple(devices.sharding(self.devices, spec) for spec in specs)
        sharded = devices.shard_map(call, self.devices, specs)
        return jit(sharded, in_shardings=shardings, out_shardings=shardings[1])


@functools.lru_cache(maxsize=128)
def _cache_for(tree: PyTreeDef, types: Hashable, backend: Backend, on: Devices) -> _Cache:
    return _Cache(tree, backend, on)


def _init(simulation: Simulation, _: Backend, per_path: tuple[Array, Starts | None]) -> Walker:
    return loop.init(simulation, *per_path)


def _read(
    simulation: Simulation, _: Backend, walkers: Walker, mark: Array
) -> tuple[Walker, Snapshot, Array]:
    return *loop.read(simulation, walkers, mark), loop.is_valid(simulation, walkers, mark)


def _check_explosions(simulation: Simulation, backend: Backend, walkers: Walker) -> Walker:
    return backend.check_explosions(simulation, walkers)


def _renew(simulation: Simulation, backend: Backend, walkers: Walker) -> Walker:
    return backend.renew(simulation, walkers)


def _running(simulation: Simulation, _: Backend, walkers: Walker, interval: Interval) -> Array:
    """Return whether each path is running, and then whether it is in each stage."""
    steppers = (each.event_driven for each in (simulation, *simulation.stages))
    return ~jnp.stack([stepper.arrived(walkers.state, interval) for stepper in steppers], axis=1)


def _advance(
    simulation: Simulation,
    backend: Backend,
    per_path: tuple[Walker, Array],
    interval: Interval,
    max_steps: Array,
    min_running: Array,
    stage: int = 0,
) -> tuple[Walker, Progress | None]:
    walkers, idle = per_path
    limits = Limits(max_steps, min_running, idle)
    walkers = backend.advance_in_tiles(simulation.in_stage(stage), walkers, interval, limits)
    if simulation.in_lockstep:
        return walkers, None
    stepper = simulation.event_driven
    arrived = stepper.arrived(walkers.state, interval) | idle
    return walkers, Progress(arrived, stepper.now(walkers.state))
