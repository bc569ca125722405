"""Read and write a few rows of an array, where each path of a batch has its own array.

`vmap` would give every index a second column, for the path. Here the arrays of the batch are joined
end to end, so that one number finds a row. XLA does that in less than half the time.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from pathep._jax.devices import targets_cpu
from pathep._jax.sharing import compute_once
from pathep._jax.walk import apply, equations, type_of, walk

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS
_ENTRIES = lax.ScatterDimensionNumbers((), (0,), (0,))
_WRITES_PER_ITERATION = 8
_MAX_SEPARATE_READS = 25


def flat_under_vmap(function: Callable[..., Array], writes: bool) -> Callable[..., Array]:
    """Give `function(array, index, *values)` a `vmap` rule that joins the arrays end to end."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched_rule(size: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        broadcast = lambda a, has: a if has else jnp.broadcast_to(a, (size, *a.shape))
        array, index, *values = map(broadcast, args, batched)
        if size * array.shape[1] >= 2**31:  # The joined index would overflow.
            return jax.vmap(function)(array, index, *values), True
        index += lax.broadcasted_iota(index.dtype, index.shape, 0) * array.shape[1]
        result = function(array.reshape(-1, *array.shape[2:]), index, *values)
        return result.reshape(array.shape) if writes else result, True

    return wrapped


def _linear(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give it a derivative rule. JAX's own has the wrong shape, since an index has no tangent."""
    with_rule = jax.custom_jvp(function)
    with_rule.defjvp(lambda x, dx: (function(*x), function(dx[0], x[1], *dx[2:])))
    return lambda *args: (with_rule if args[0].dtype.kind == "f" else function)(*args)


def _stored(array: Array) -> Array:
    """On a CPU, give a gather a loop of its own, so that the arithmetic around it vectorises."""
    return compute_once(array) if targets_cpu() else array


def _column(index: Array) -> Array:
    return _stored(index.astype(np.uint32)).reshape(index.size, 1)


def _gather(then: Callable[[Array], Array], array: Array, index: Array) -> Array:
    numbers = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    found = then(lax.gather(array, _column(index), numbers, (1, *array.shape[1:]), mode=_IN_BOUNDS))
    return _stored(found).reshape(index.shape + found.shape[1:])


def _reader(then: Callable[[Array], Array]) -> Callable[[Array, Array], Array]:
    """Return a function that gathers rows, and applies `then` to them in the same loop."""
    gather = _linear(flat_under_vmap(functools.partial(_gather, then), writes=False))

    def read(array: Array, index: Array) -> Array:
        if not 1 < index.size <= _MAX_SEPARATE_READS:
            return gather(array, index)
        # Each result is then contiguous over the paths.
        rows = jnp.stack([gather(array, i) for i in index.ravel()])
        return rows.reshape(index.shape + rows.shape[1:])

    return read


def _scatter(scatter: Callable[..., Array], array: Array, index: Array, values: Array) -> Array:
    return scatter(array, _column(index), values.ravel(), _ENTRIES, mode=_IN_BOUNDS)


fetch = _reader(lambda rows: rows)
"""`fetch(array, index)` returns `array[index]`."""
row_sums = _reader(lambda rows: functools.reduce(jnp.add, jnp.unstack(rows, axis=1)))
"""`row_sums(array, index)` returns `array[index].sum(axis=-1)`, for a 2-D array."""
put = _linear(flat_under_vmap(lambda *args: _scatter(lax.scatter, *args), writes=True))
"""`put(array, index, values)` returns `array.at[index].set(values)`, for a 1-D array."""
add = _linear(flat_under_vmap(lambda *args: _scatter(lax.scatter_add, *args), writes=True))
"""`add(array, index, values)` returns `array.at[index].add(values)`, for a 1-D array."""


def with_writes_as_loops(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Return the same code with a loop for each `put` and `add`.

    XLA cannot compile a scatter as part of one function, which `as_single_call` needs.
    """

    def inside(value: object) -> object:
        return with_writes_as_loops(value) if isinstance(value, core.ClosedJaxpr) else value

    def rule(equation: core.JaxprEqn, operands: list[Array]) -> list[Array]:
        if not _is_write(equation):
            params = {name: inside(value) for name, value in equation.params.items()}
            return apply(equation.replace(params=params), operands)
        (array, index, values), adds = operands, equation.primitive.name == "scatter-add"
        at = functools.partial(lax.dynamic_slice_in_dim, slice_size=1, allow_negative_indices=False)

        def write(j: Array, array: Array) -> Array:
            i = at(index, j).reshape(())
            value = at(values, j) + at(array, i) if adds else at(values, j)
            return lax.dynamic_update_slice(array, value, [i], allow_negative_indices=False)

        n = math.gcd(len(values), _WRITES_PER_ITERATION)
        some = lambda k, array: functools.reduce(lambda a, j: write(k * n + j, a), range(n), array)
        # XLA would copy the array for a write that is outside a loop, and it removes a loop of one
        # turn. So no write is left over, and the number of turns seems to depend on an index.
        turns = len(values) // n + (index[0, 0].astype(np.uint32) >> 16 >> 16)
        return [lax.fori_loop(np.uint32(0), turns, some, array)]

    replay = lambda *args: walk(closed, args, rule, lambda a, _: a, opaque=lambda *_: True)
    writes = any(map(_is_write, equations(closed.jaxpr)))
    return jax.make_jaxpr(replay)(*closed.in_avals) if writes else closed


def _is_write(equation: core.JaxprEqn) -> bool:
    return (
        equation.primitive.name in ("scatter", "scatter-add")
        and (equation.params["dimension_numbers"], equation.params["mode"])
        == (_ENTRIES, _IN_BOUNDS)
        and type_of(equation.invars[2]).ndim == 1
    )
