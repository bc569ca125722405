"""Whether a function is affine, read from its equations.

Samples cannot tell: a wall far from the origin, or a kink, looks linear from everywhere else.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from pathep._tracing.programs import inner_jaxpr

_LINEAR_IN_ALL = frozenset(
    "add add_any broadcast_in_dim complex concatenate conj copy cumsum fft imag neg pad real "  # noqa: SIM905
    "reduce_sum reduce_window_sum reshape rev slice split squeeze stack sub tile transpose "
    "unstack device_put name optimization_barrier "
    # Their indices are integers, which nothing linear makes of x.
    "dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-sub select_n".split()
)
_LINEAR_IN_EACH = frozenset({"mul", "dot_general", "conv_general_dilated"})
_LINEAR_IN_ONE = {"div": 0, "triangular_solve": 1}

_CONSTANT, _AFFINE = None, ""
"""What is known of a variable. Anything else names the operation that made it nonlinear."""


def nonlinearity(function: Callable[..., Any], x: Any, *others: Any) -> str | None:
    """An operation that may make `function` nonlinear in x, or None if it is certainly affine."""
    closed = jax.make_jaxpr(function)(x, *others)
    kinds = [_AFFINE, *[_CONSTANT] * len(others)]
    return _worst(_walk(closed.jaxpr, kinds, [None] * len(kinds))) or None


def _worst(kinds: Sequence[str | None]) -> str | None:
    return max((kind for kind in kinds if kind is not None), key=bool, default=_CONSTANT)


def _walk(jaxpr: Any, inputs: Sequence[str | None], numbers: Sequence[Any]) -> list[str | None]:
    """The kinds of the results. `numbers` are the inputs' values, where they are plain scalars."""
    kinds = dict(zip(jaxpr.invars, inputs, strict=True))
    values = dict(zip(jaxpr.invars, numbers, strict=True))
    kind = lambda var: kinds.get(var) if isinstance(var, core.Var) else _CONSTANT
    value = lambda var: values.get(var) if isinstance(var, core.Var) else var.val
    for equation in jaxpr.eqns:
        given, known = [kind(v) for v in equation.invars], [value(v) for v in equation.invars]
        if _worst(given) is not _CONSTANT:
            kinds.update(zip(equation.outvars, _results(equation, given, known), strict=True))
        elif all(v is not None and np.ndim(v) == 0 for v in known):
            # The derivative of x**2.0 has the exponent 2.0 − 1.0.
            if equation.primitive.name == "sub":
                values[equation.outvars[0]] = np.subtract(*map(np.asarray, known))
            elif equation.primitive.name in ("broadcast_in_dim", "convert_element_type"):
                values[equation.outvars[0]] = known[0]
    return [kind(var) for var in jaxpr.outvars]


def _results(equation: Any, given: list[str | None], known: list[Any]) -> list[str | None]:
    name, settings = equation.primitive.name, equation.params
    body = lambda closed: getattr(closed, "jaxpr", closed)
    if (call := inner_jaxpr(equation)) is not None:
        return _walk(call[0], given, known)
    if name == "cond" and given[0] is _CONSTANT:
        branches = [_walk(body(branch), given[1:], known[1:]) for branch in settings["branches"]]
        return [_worst(kinds) for kinds in zip(*branches, strict=True)]
    if name == "scan":
        # What is scanned over, and what is stacked, has one more axis outside the loop than in it.
        inner: Any = body(settings["jaxpr"])
        alike = lambda *both: sum(a.aval.ndim == b.aval.ndim for a, b in zip(*both, strict=True))
        n_carry = alike(equation.outvars, inner.outvars)
        return _scanned(inner, given, alike(equation.invars, inner.invars) - n_carry, n_carry)
    varying = [i for i, kind in enumerate(given) if kind is not _CONSTANT]
    linear = (
        name in _LINEAR_IN_ALL
        or (name in _LINEAR_IN_EACH and len(varying) == 1)
        or varying == [_LINEAR_IN_ONE.get(name)]
        or (name == "integer_pow" and settings["y"] in (0, 1))
        or (name == "pow" and known[1] is not None and np.all(np.asarray(known[1]) == 1))
        or (name == "convert_element_type" and jnp.issubdtype(settings["new_dtype"], jnp.inexact))
        or (name == "custom_linear_solve" and varying[0] >= sum(settings["const_lengths"]))
    )
    return [_worst([*given, _AFFINE if linear else name])] * len(equation.outvars)


def _scanned(body: Any, given: list[str | None], first: int, n_carry: int) -> list[str | None]:
    """The kinds of a loop's results, once those of its carry have stopped changing."""
    results, carry = _walk(body, given, [None] * len(given)), given[first : first + n_carry]
    merged = [_worst(pair) for pair in zip(carry, results, strict=False)]
    if merged == carry:
        return [*carry, *results[n_carry:]]
    return _scanned(body, [*given[:first], *merged, *given[first + n_carry :]], first, n_carry)
