"""How many paths fit in memory: by the compiler's figure for a block, and by their totals."""

import functools
from collections.abc import Callable, Hashable

import jax
from jax.tree_util import PyTreeDef

from pathep._jax import devices
from pathep._jax.walk import intermediate_types
from pathep._types import AnyArray, PyTree
from pathep.engine.backend import Backend
from pathep.engine.loop import Simulation
from pathep.engine.observer import Totals

_SCALAR_BYTES_PER_PATH = 2048
"""This is more than the scalars of a path take, since nearly all of them stay in registers."""
_COPIES_OF_TOTALS = 16
"""Totals are copied as they are gathered, queued and averaged, and half the memory is for them."""


def fit(backend: Backend, bytes_needed: Callable[[Backend], float], fraction: float) -> Backend:
    """Narrow the backend's blocks until one of them fits in this fraction of the memory."""
    if not backend.fills_memory:
        return backend
    memory = devices.device_memory()
    while (need := bytes_needed(backend)) > fraction * memory and backend.width > 1:
        fitting = max(int(backend.width * fraction * memory / need), 1)
        backend = backend.with_width(1 << fitting.bit_length() - 1)
    if need > memory:
        raise ValueError(
            f"One path of this model needs {need / 1e9:.3g} GB of memory, and the device has "
            f"{memory / 1e9:.3g} GB. Take a smaller model, or raise PATHEP_MEMORY if it is set."
        )
    return backend


def paths_to_keep(simulation: Simulation, n_marks: int) -> int:
    """Return the number of paths whose totals at all the marks may be in use at once."""
    leaves = jax.tree.leaves(jax.eval_shape(_zero_totals, simulation))
    per_path = n_marks * (1 + sum(a.size * a.dtype.itemsize for a in leaves))
    return int(min(max(devices.memory() / (2 * _COPIES_OF_TOTALS * per_path), 2), 2**32))


def _zero_totals(simulation: Simulation) -> Totals:
    return simulation.observer.zeros(simulation.stepper)


def working_bytes(compiled: jax.stages.Compiled) -> int:
    """Return the bytes that a call needs on each device beside its arguments."""
    figures = compiled.memory_analysis()
    assert figures is not None
    return figures.temp_size_in_bytes + figures.output_size_in_bytes


def bytes_to_run(
    function: Callable[..., PyTree], args: tuple, static: Hashable, width: int, budget: float
) -> float:
    """Return `working_bytes` of `function(*args, static)`, for blocks of this width.

    Nothing is compiled if all the arrays in the code together are within the budget.
    """
    leaves, tree = jax.tree.flatten(args)
    return _bytes_to_run(function, tree, tuple(map(abstract, leaves)), static, width, budget)


def abstract(value: AnyArray | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """Return the shape and dtype of a value, without its device."""
    kind = value if isinstance(value, jax.ShapeDtypeStruct) else jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


@functools.lru_cache(maxsize=256)
def _bytes_to_run(
    function: Callable[..., PyTree],
    tree: PyTreeDef,
    types: tuple[jax.ShapeDtypeStruct, ...],
    static: Hashable,
    width: int,
    budget: float,
) -> float:
    traced = jax.jit(lambda *args: function(*args, static)).trace(*tree.unflatten(types))
    arrays = [a for a in intermediate_types(traced) if a.size > width]
    bound = sum(a.size * a.dtype.itemsize for a in arrays) + _SCALAR_BYTES_PER_PATH * width
    return bound if bound <= budget else working_bytes(traced.lower().compile())
