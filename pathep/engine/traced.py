"""A whole run as one pure function, for use inside `jit` and `vmap`.

Nothing can raise or warn here. A path that fails gives NaN, or for integers the most negative one.
`pathep.gradients.rule` adds the derivative.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import nan_unless
from pathep._jax import devices, threads
from pathep._types import AnyArray, PyTree
from pathep.engine import loop, memory
from pathep.engine.backend import Backend
from pathep.engine.cpu import Cpu
from pathep.engine.loop import Simulation, Snapshot, Starts, Walker
from pathep.engine.plan import Plan, StepCounts, starts_of
from pathep.laws.stepper import Interval

_MEMORY_FRACTION = 0.5
"""One block may take this much. The rest is left to the code around the run."""
_MIN_ENTRIES_FOR_THREADS = 128
"""With fewer entries in all the states, `vmap` does better to join the runs into one loop."""
_MIN_WORK_FOR_THREADS = 2**17
"""This many steps of one entry take about as long as it takes to start the threads."""

RunBlock: TypeAlias = Callable[[Simulation, Walker, Array], tuple[Walker, Snapshot]]
"""A function that takes one block from t = 0 through the marks, as `loop.run` does."""


class Run(NamedTuple):
    """The inputs of a run that may be traced."""

    simulation: Simulation
    starts: Starts | None
    marks: Array
    first: AnyArray | np.uint32 = np.uint32(0)
    """The number of the first path."""


@dataclasses.dataclass(frozen=True)
class Config:
    """The inputs of a run that are static under `jit`."""

    backend: Backend
    n_paths: int
    counts: StepCounts | None
    keep_states: bool
    """Whether the states at the marks are wanted, or else the totals between the marks."""
    devices: devices.Devices
    threaded: bool
    """Whether the blocks run on the threads of a CPU, as those of an eager run do."""

    @classmethod
    def of(cls, plan: Plan, marks: AnyArray, keep_states: bool) -> Self:
        counts, per_device = StepCounts.of(marks), -(-plan.n_paths // len(plan.devices))
        backend = plan.backend(counts)
        threaded = _is_worth_threads(plan, backend, counts, len(marks))
        if threaded:
            backend = _shared_among_threads(backend, plan.simulation, plan.n_paths)
        else:
            backend = backend.for_traced_run(plan.simulation, per_device)
        if counts and keep_states and counts.longest < backend.chunk:
            backend = backend.for_short_intervals()
        return cls(backend, plan.n_paths, counts, keep_states, plan.devices, threaded)

    def for_other_paths(self, n_paths: int, simulation: Simulation) -> Self:
        """Return the same for a few more paths, which lie on no chosen devices."""
        backend = self.backend.with_width(n_paths).for_short_intervals()
        if self.threaded:
            backend = _shared_among_threads(self.backend, simulation, n_paths)
        default = devices.local_devices()[:1]
        return dataclasses.replace(self, backend=backend, n_paths=n_paths, devices=default)

    def on_one_thread(self, simulation: Simulation) -> Self:
        """Return the same for a run that autodiff goes through."""
        if not self.threaded:
            return self
        backend = self.backend.for_traced_run(simulation, self.n_paths)
        return dataclasses.replace(self, backend=backend, threaded=False)

    def useful_counts(self, simulation: Simulation) -> StepCounts | None:
        """Return the step counts if the backend gains from them."""
        return self.counts if self.backend.wants_step_counts and simulation.in_lockstep else None

    def fit_memory(self, function: Callable[..., PyTree], *args: PyTree) -> Self:
        """Narrow the blocks until `function(*args, config)` fits. It is cached by its identity."""

        def bytes_needed(backend: Backend) -> float:
            n_paths = min(backend.width * len(self.devices), self.n_paths)
            one_round = dataclasses.replace(self, backend=backend, n_paths=n_paths)
            budget = _MEMORY_FRACTION * devices.device_memory()
            return memory.bytes_to_run(function, args, one_round, backend.width, budget)

        backend = memory.fit(self.backend, bytes_needed, _MEMORY_FRACTION)
        return dataclasses.replace(self, backend=backend)


def _is_worth_threads(
    plan: Plan, backend: Backend, counts: StepCounts | None, n_marks: int
) -> bool:
    entries = plan.n_paths * plan.simulation.size
    work = entries * (counts.first + counts.longest * (n_marks - 1)) if counts else np.inf
    large = entries >= _MIN_ENTRIES_FOR_THREADS and work >= _MIN_WORK_FOR_THREADS
    alone = devices.is_default(plan.devices) and threads.may_use_threads()
    return isinstance(backend, Cpu) and large and alone and not plan.has_effects


def _shared_among_threads(backend: Backend, simulation: Simulation, n_paths: int) -> Backend:
    """Narrow the blocks until each thread has equally many. They stay made of whole tiles."""
    n_blocks = devices.n_threads() * -(-n_paths // (backend.width * devices.n_threads()))
    share = -(-n_paths // n_blocks)
    tile = backend.with_width(min(backend.width, share)).tile(simulation).width
    return backend.with_width(tile * -(-share // tile))


def snapshots(run: Run, config: Config) -> Snapshot:
    """Return the states or the totals, with shape (paths, marks, ...). They have no derivative."""
    if config.backend.fills_memory:
        return _within_memory(_snapshots, run, config)
    return _snapshots(run, config)


@functools.partial(jax.jit, static_argnums=1)
def _snapshots(run: Run, config: Config) -> Snapshot:
    advance = functools.partial(config.backend.advance, tiled=config.threaded)
    run_block = block_runner(advance, config.useful_counts(run.simulation))
    return select(map_blocks(functools.partial(one_block, config, run_block), run, config), config)


def _within_memory(function: Callable[[Run, Config], PyTree], run: Run, config: Config) -> PyTree:
    """Run in blocks that fit the memory, and in narrower ones if `vmap` multiplies each block."""

    @jax.custom_batching.custom_vmap
    def call(run: Run) -> PyTree:
        return function(run, config.fit_memory(function, run))

    @call.def_vmap
    def call_batched(size: int, batched: list[PyTree], run: Run) -> tuple[PyTree, PyTree]:
        results = _within_memory(_vmapped(function, tuple(jax.tree.leaves(batched))), run, config)
        return results, jax.tree.map(lambda _: True, results)

    return call(run)


@functools.lru_cache(maxsize=64)
def _vmapped(
    function: Callable[[Run, Config], PyTree], batched: tuple[bool, ...]
) -> Callable[[Run, Config], PyTree]:
    def vmapped(run: Run, config: Config) -> PyTree:
        axes = jax.tree.unflatten(jax.tree.structure(run), [0 if has else None for has in batched])
        return jax.vmap(lambda run: function(run, config), (axes,))(run)

    return vmapped


def block_runner(
    advance: Callable[..., Walker], counts: StepCounts | None, checkpoint: bool = False
) -> RunBlock:
    """Return `loop.run` around `advance(simulation, walkers, interval, n_steps)`.

    With `counts`, every loop has a known length. The first interval, which is the burn-in, then
    gets a loop of its own. With `checkpoint`, reverse mode recomputes each later interval.
    """

    def run_block(simulation: Simulation, walkers: Walker, marks: Array) -> tuple[Walker, Snapshot]:
        origin = 0 * marks[0]
        if counts is None:
            return loop.run(simulation, walkers, origin, marks, lambda *args: advance(*args, None))
        if counts.first:
            walkers = advance(simulation, walkers, Interval(origin, marks[0]), counts.first)
        walkers, first = loop.read(simulation, walkers, marks[0])

        def to_next_mark(walkers: Walker, interval: Interval) -> tuple[Walker, Snapshot]:
            walkers = advance(simulation, walkers, interval, counts.longest)
            return loop.read(simulation, walkers, interval.until)

        body = jax.checkpoint(to_next_mark) if checkpoint else to_next_mark
        walkers, rest = lax.scan(body, walkers, Interval(marks[:-1], marks[1:]))
        join = lambda a, b: jnp.concatenate([a[:, None], jnp.swapaxes(b, 0, 1)], axis=1)
        return walkers, jax.tree.map(join, first, rest)

    return run_block


def one_block(
    config: Config, run_block: RunBlock, run: Run, first: Array, with_action: bool = False
) -> Snapshot:
    """Return every snapshot of a block. Unless states are wanted, only the last x is kept."""
    simulation, starts, marks, offset = run
    numbers = first + jnp.arange(config.backend.width, dtype=np.uint32)
    paths = offset + jnp.minimum(numbers, config.n_paths - 1)
    initial = loop.init(simulation, paths, starts_of(starts, paths), with_action=with_action)
    final, snapshot = run_block(simulation, initial, marks)
    valid = _is_valid(*lax.stop_gradient((simulation, initial, final)), marks[-1])
    if not config.keep_states:
        snapshot = snapshot._replace(x=lax.stop_gradient(snapshot.x[:, -1:]), mode=None)
    return jax.tree.map(lambda a: _mask_invalid(valid, a), snapshot)


def map_blocks(
    function: Callable[[PyTree, Array], PyTree], shared: PyTree, config: Config
) -> PyTree:
    """Join `function(shared, first)` over the blocks, each of which begins at path `first`."""
    width, n_paths, n_devices = config.backend.width, config.n_paths, len(config.devices)
    rounds = -(-n_paths // (width * n_devices))
    # Reverse mode would otherwise keep the checkpoints of all the blocks at once.
    body = jax.checkpoint(function) if config.backend.fills_memory and rounds > 1 else function
    in_turn = lambda shared, firsts: lax.map(lambda first: body(shared, first), firsts)
    if config.threaded:
        in_turn = functools.partial(
            threads.map_on_threads, function, small_arrays=config.backend.path_axis != 0
        )
    elif not devices.is_default(config.devices):
        in_turn = devices.shard_map(in_turn, config.devices, (devices.REPLICATED, devices.SHARDED))
    blocks = in_turn(shared, width * jnp.arange(rounds * n_devices, dtype=np.uint32))
    return jax.tree.map(lambda a: a.reshape(len(a) * width, *a.shape[2:])[:n_paths], blocks)


def select(snapshot: Snapshot, config: Config) -> Snapshot:
    """Keep the states, or else the totals without that of the burn-in."""
    if config.keep_states:
        return snapshot._replace(total=None)
    return jax.tree.map(lambda a: a[:, 1:], snapshot._replace(x=None))


def _is_valid(simulation: Simulation, initial: Walker, final: Walker, mark: Array) -> Array:
    valid = loop.is_valid(simulation, final, mark)
    accurate = simulation.observer.is_accurate(simulation.stepper, initial.state, final.state, mark)
    return valid if accurate is True else valid & accurate


def _mask_invalid(valid: Array, a: Array) -> Array:
    valid = valid.reshape(-1, *[1] * (a.ndim - 1))
    if jnp.issubdtype(a.dtype, jnp.integer):
        return jnp.where(valid, a, jnp.iinfo(a.dtype).min)
    return nan_unless(valid, a)
