"""A `lax.map` whose items run on all the cores of a CPU, even inside the user's `jit`.

XLA runs a loop on one core, and two independent loops one after the other. Nor can a function that
is traced into the user's program have XLA options of its own. So the function is compiled apart,
and the program calls back to Python, which runs it on threads.

It runs on a second CPU client. The first one's threads, and its queue of calls, may all be taken by
programs that wait for such callbacks. In a program for several devices, for an accelerator or for
`jax.export`, the map is a plain loop, with no callback.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxlib import xla_client

from pathep._jax import devices
from pathep._jax.tracers import eval_context
from pathep._jax.walk import equations, split_constants
from pathep._types import AnyArray, PyTree, Shape


def may_use_threads() -> bool:
    """Return False inside `shard_map`, or with any other mesh, whose axes the map would drop."""
    return jax.sharding.get_abstract_mesh().empty


def map_on_threads(
    function: Callable[[PyTree, Array], PyTree],
    shared: PyTree,
    items: Array,
    small_arrays: bool = False,
) -> PyTree:
    """Return `function(shared, item)` for each item, stacked. It may close over no tracer.

    The result has no derivative. `vmap` adds more items, and so never reaches the function.
    `small_arrays` is that of `devices.jit_for_loops`.
    """
    leaves, tree = jax.tree.flatten(shared)
    is_key = [jnp.issubdtype(jax.typeof(a).dtype, jax.dtypes.prng_key) for a in leaves]
    kinds = [jax.random.key_impl(a) if key else None for a, key in zip(leaves, is_key, strict=True)]
    plain = [jax.random.key_data(a) if key else a for a, key in zip(leaves, is_key, strict=True)]

    def of_arrays(item: Array, *arrays: Array) -> PyTree:
        pairs = zip(arrays, kinds, strict=True)
        leaves = [jax.random.wrap_key_data(a, impl=kind) if kind else a for a, kind in pairs]
        return function(jax.tree.unflatten(tree, leaves), item)

    closed, output = jax.make_jaxpr(of_arrays, return_shape=True)(items[0], *plain)
    operands = jnp.asarray(items), *(jnp.expand_dims(a, 0) for a in plain)
    if closed.effects or any(map(_calls_back, equations(split_constants(closed)[0]))):
        results = _in_turn(*operands, jaxpr=closed, rank=1)
    else:
        results = _map.bind(*operands, jaxpr=closed, rank=1, small_arrays=small_arrays)
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _calls_back(equation: core.JaxprEqn) -> bool:
    return equation.primitive is _map or equation.primitive.name.endswith("_callback")


def _grid(operands: Sequence[AnyArray | ShapedArray], rank: int) -> Shape:
    """The first `rank` axes of each operand run over the items, or else have length 1."""
    return np.broadcast_shapes(*(a.shape[:rank] for a in operands))


def _item(operand: AnyArray, index: Sequence[int | Array]) -> AnyArray:
    return operand[tuple(i if n > 1 else 0 for i, n in zip(index, operand.shape, strict=False))]


def _in_turn(*operands: Array, jaxpr: core.ClosedJaxpr, rank: int, **_: bool) -> list[Array]:
    grid = _grid(operands, rank)
    one = lambda index: core.jaxpr_as_fun(jaxpr)(*(_item(a, index) for a in operands))
    results = lax.map(one, list(np.indices(grid, np.int32).reshape(rank, math.prod(grid))))
    return [a.reshape(*grid, *a.shape[1:]) for a in results]


@functools.cache
def _own_device() -> jax.Device:
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return client.devices()[0]


@functools.lru_cache(maxsize=64)
def _runner(jaxpr: core.ClosedJaxpr, small_arrays: bool) -> Callable[..., list[np.ndarray]]:
    """Return `run(rank, *operands)`. Its code compiles on a thread, beside the caller's program."""
    place = devices.sharding((_own_device(),), devices.REPLICATED)
    inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place) for a in jaxpr.in_avals]
    outputs, n_threads = jaxpr.out_avals, devices.n_threads()
    wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    jitted = devices.jit_for_loops(core.jaxpr_as_fun(jaxpr), small_arrays, out_shardings=place)
    with eval_context():
        lowered = jitted.lower(*inputs)
    compiled = devices.in_background(lowered.compile)

    def run(rank: int, *operands: np.ndarray) -> list[np.ndarray]:
        grid, function = _grid(operands, rank), compiled.result()
        results = [np.empty((*grid, *a.shape), a.dtype) for a in outputs]
        indices = iter(list(np.ndindex(grid)))  # Each thread takes the next that is left.

        def work() -> None:
            for index in indices:
                parts = function(*(_item(a, index) for a in operands))
                for result, part in zip(results, parts, strict=True):
                    result[index] = part

        with jax.enable_x64(wide), devices.Threads(n_threads) as pool:
            for task in [pool.submit(work) for _ in range(min(n_threads, math.prod(grid)))]:
                task.result()
        return results

    return run


def _evaluate(*operands: Array, rank: int, **params: Any) -> list[Array]:
    return jax.device_put(_runner(**params)(rank, *map(np.asarray, operands)))


def _types(
    *operands: ShapedArray, jaxpr: core.ClosedJaxpr, rank: int, **_: bool
) -> list[ShapedArray]:
    return [ShapedArray((*_grid(operands, rank), *a.shape), a.dtype) for a in jaxpr.out_avals]


def _lower_for_cpu(context: Any, *operands: Any, rank: int, **params: Any) -> Any:
    module = context.module_context
    if module.lowering_parameters.for_export or getattr(module.axis_context, "num_devices", 0) != 1:
        return mlir.lower_fun(_in_turn)(context, *operands, rank=rank, **params)
    run = functools.partial(_runner(**params), rank)
    arguments = context, run, None, operands, context.avals_in, context.avals_out
    return mlir.emit_python_callback(*arguments, has_side_effect=False, returns_token=False)[0]


def _batch(operands: list[Array], axes: list[int | None], *, rank: int, **params: Any) -> PyTree:
    pairs = zip(operands, axes, strict=True)
    moved = [jnp.expand_dims(a, 0) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs]
    results = _map.bind(*moved, rank=rank + 1, **params)
    return results, [0] * len(results)


_map = core.Primitive("pathep_map_on_threads")
_map.multiple_results = True
_map.def_impl(_evaluate)
_map.def_abstract_eval(_types)
mlir.register_lowering(_map, mlir.lower_fun(_in_turn))
mlir.register_lowering(_map, _lower_for_cpu, platform="cpu", cacheable=False)
batching.primitive_batchers[_map] = _batch
