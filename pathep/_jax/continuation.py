"""The analytic continuation of a real function to complex arguments.

Calling it on complex numbers can be silently wrong: the `.real` after an FFT would drop a part. So
it is traced on real numbers, and each value becomes a pair (a, b) that stands for a + jb. The unit
j is not the i of the function's own complex numbers, so `.real` is just one more linear map.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from pathep._jax.primitives import ANALYTIC, BILINEAR, LINEAR
from pathep._jax.walk import apply, type_of, walk
from pathep._types import PyTree


def continued(function: Callable[..., Array], error: str, *args: Array) -> Array:
    """Return `function(*args)`, continued from the real axis in each argument that is complex.

    If that needs a primitive that is not analytic, its name fills the `error` of a `TypeError`.
    """
    if not any(map(jnp.iscomplexobj, args)):
        return function(*args)
    jaxpr = jax.make_jaxpr(function)(*(z.real for z in args))
    inputs = [(z.real, z.imag) if jnp.iscomplexobj(z) else z for z in args]
    is_real = lambda _, operands: not any(isinstance(v, tuple | str) for v in operands)
    (result,) = walk(jaxpr, inputs, _rule, lambda value, _: value, opaque=is_real)
    if isinstance(result, str):
        raise TypeError(error.format(result))
    return lax.complex(*result)


def _rule(equation: core.JaxprEqn, operands: list[PyTree]) -> list[PyTree]:
    """Run one equation. A result that has no continuation is the name of the primitive at fault."""
    name, dtype = equation.primitive.name, lambda: type_of(equation.outvars[0]).dtype
    if faults := [v for v in operands if isinstance(v, str)]:
        return faults[:1] * len(equation.outvars)
    inexact = lambda v: jnp.issubdtype(jnp.result_type(v), jnp.inexact)
    a = [v[0] if isinstance(v, tuple) else v for v in operands]
    # Whole turns of a ring are counted on the real part.
    if name in ("floor", "round") or not any(isinstance(v, tuple) for v in operands):
        return apply(equation, a)
    b = [v[1] if isinstance(v, tuple) else jnp.zeros_like(v) if inexact(v) else v for v in operands]
    if name in LINEAR | {"convert_element_type", "stop_gradient"} and inexact(dtype()):
        fill = {"fill_value": 0} if name == "gather" else {}  # The user's is a real constant.
        of_b = equation.replace(params=equation.params | fill)
        return list(zip(apply(equation, a), apply(of_b, b), strict=True))
    run = lambda *operands: apply(equation, operands)[0]
    if name in BILINEAR:
        return [(run(*a) - run(*b), run(a[0], b[1]) + run(b[0], a[1]))]
    if name not in ANALYTIC:
        return [name] * len(equation.outvars)
    cast = lambda v: jnp.asarray(v, np.result_type(dtype(), np.complex64))
    join = lambda j, u, v: cast(u) + j * cast(v) if inexact(u) else u
    up, down = (run(*map(join, [j] * len(a), a, b)) for j in (1j, -1j))
    return [((up + down) / 2, (up - down) / 2j) if dtype().kind == "c" else (up.real, up.imag)]
