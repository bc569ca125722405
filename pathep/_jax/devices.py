"""The machine: its cores, its memory, its devices, and the other processes of a cluster."""

import contextlib
import functools
import os
import pathlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pathep._jax.tracers import under_trace
from pathep._types import AnyArray, PyTree

Devices: TypeAlias = tuple[jax.Device, ...]

SHARDED = PartitionSpec("paths")
"""Split along the first axis, with one part on each device."""
REPLICATED = PartitionSpec()
"""Copied whole to each device."""


def on_cpu() -> bool:
    """Return whether computations run on a CPU."""
    return local_devices()[0].platform == "cpu"


def targets_cpu() -> bool:
    """Return whether to write code for a CPU, or else for an accelerator. Both run anywhere."""
    target = os.environ.get("PATHEP_TARGET") or None
    if target not in (None, "cpu", "gpu"):
        raise ValueError(
            f"The environment variable PATHEP_TARGET must be 'cpu' or 'gpu'; got {target!r}."
        )
    return on_cpu() if target is None else target == "cpu"


def local_devices() -> Devices:
    """Return the devices of this process, or the one that `jax.default_device` has picked."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def is_default(devices: Devices) -> bool:
    """Return whether this is just the device on which JAX computes without being told."""
    return devices == local_devices()[:1]


@functools.cache
def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("paths",))


def sharding(devices: Devices, spec: PartitionSpec) -> NamedSharding:
    return NamedSharding(_mesh(devices), spec)


def shard_map(
    function: Callable[..., PyTree], devices: Devices, specs: tuple[PartitionSpec, ...]
) -> Callable[..., PyTree]:
    """Run the function on each device's own part of the arguments. Its results are `SHARDED`."""
    mesh = _mesh(devices)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=SHARDED, check_vma=False)


def device_put(tree: PyTree, devices: Devices, spec: PartitionSpec) -> PyTree:
    """Put the arrays on these devices, `REPLICATED` or `SHARDED`."""
    if not is_default(devices):
        return jax.device_put(tree, sharding(devices, spec))

    # Committed and uncommitted arrays would each compile a kernel, so none is left committed.
    # A small array is copied faster by each call than once by `jax.device_put`.
    def uncommitted(a: AnyArray) -> AnyArray:
        if isinstance(a, jax.Array) and not a.committed:
            return a
        return np.asarray(a) if np.size(a) < 1024 and on_cpu() else jax.device_put(np.asarray(a))

    return jax.tree.map(uncommitted, tree)


def n_threads() -> int:
    """Return how many compiled calls to run at once. XLA runs a tight loop on one core."""
    if not on_cpu():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // len(local_devices()))


class Threads(ThreadPoolExecutor):
    """A pool whose threads have the caller's precision and device, which JAX sets for each."""

    def __init__(self, n: int):
        super().__init__(n, thread_name_prefix="pathep")

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def call() -> Any:
            with jax.enable_x64(wide), jax.default_device(device):
                return function(*args, **kwargs)

        return super().submit(call)


def in_background(function: Callable[[], Any]) -> Future:
    """Start a function on a thread of its own, which ends with it."""
    pool = Threads(1)
    future = pool.submit(function)
    pool.shutdown(wait=False)
    return future


def memory() -> float:
    """Return the bytes for arrays that pass through both the host and the device."""
    return min(_host_memory(), device_memory())


def device_memory() -> float:
    """Return the bytes for the work of one device. A CPU has those of the host.

    XLA reports the limit of its allocator, which is a part of the card. Some allocators report
    nothing. The size of the card is then used, if XLA gives it.
    """

    def of(device: jax.Device) -> float:
        allowed = (device.memory_stats() or {}).get("bytes_limit", 0)
        whole = getattr(device, "device_memory_bytes_limit", 0)
        return allowed if allowed > 0 else whole if whole > 0 else _host_memory()

    return _stated_memory() or min(map(of, local_devices()))


def _stated_memory() -> float | None:
    if stated := os.environ.get("PATHEP_MEMORY"):
        with contextlib.suppress(ValueError):
            if 0 < float(stated) < np.inf:
                return float(stated)
        raise ValueError(
            "The environment variable PATHEP_MEMORY must be a positive number of bytes, such as "
            f"8e9; got {stated!r}."
        )
    return None


def _host_memory() -> float:
    """Return `PATHEP_MEMORY`, or else the bytes of the machine or of its container."""
    if stated := _stated_memory():
        return stated
    limits = [np.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(pathlib.Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def all_gather(tree: PyTree) -> list[PyTree]:
    """Return the NumPy arrays of each process, in order. All must have the same shapes."""
    if jax.process_count() == 1:
        return [tree]
    from jax.experimental import multihost_utils

    gathered = multihost_utils.process_allgather(tree)
    return [jax.tree.map(lambda a, i=i: a[i], gathered) for i in range(jax.process_count())]


def jit_for_loops(
    function: Callable[..., PyTree], small_arrays: bool = False, **options: Any
) -> jax.stages.Wrapped:
    """Apply `jax.jit`, with XLA's options for tight loops if this is a CPU that accepts them.

    With `small_arrays`, LLVM's level 2 makes code as fast as level 3 does, two to three times
    sooner. A level that the user has chosen is kept.
    """
    if not (on_cpu() and _accepts_settings()):
        return jax.jit(function, **options)
    is_chosen = _LEVEL in os.environ.get("XLA_FLAGS", "")
    is_chosen |= jax.config.values["jax_disable_most_optimizations"]
    level = {_LEVEL: 2} if small_arrays and not is_chosen else {}
    return jax.jit(function, compiler_options=_CPU_SETTINGS | level, **options)


def jit_unoptimised(function: Callable[..., PyTree], **options: Any) -> Callable[..., PyTree]:
    """Apply `jax.jit` to a function that takes far longer to compile than to run."""
    plain = jax.jit(function, **options)
    quick = jax.jit(function, compiler_options={_LEVEL: 0}, **options)
    return lambda *args: (plain if under_trace(args) or not on_cpu() else quick)(*args)


_LEVEL = "xla_backend_optimization_level"
_CPU_SETTINGS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The first pass hands half of a microsecond's work to another core, which costs more than it
    # saves. The second drops the barriers that put gathers before the scatters which follow them.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}


@functools.cache
def _accepts_settings() -> bool:
    """XLA's settings come and go between versions, and an unknown one is an error."""
    try:
        jax.jit(jax.lax.optimization_barrier).lower(np.int8(0)).compile(_CPU_SETTINGS)
    except jax.errors.JaxRuntimeError:
        return False
    return True
