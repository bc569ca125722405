"""Recover the computation that led to some tracers, as a function that can be run again.

This reads the records that JAX keeps while it traces, which are not public. If they are not as
expected, the result is None, and the caller must work without it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from pathep._jax.primitives import CONTINUOUS, ELEMENTWISE, LOOPS, REDUCTIONS
from pathep._jax.pytrees import Node, replace
from pathep._jax.tracers import is_traced
from pathep._jax.walk import apply, equations

_PLAIN = CONTINUOUS | ELEMENTWISE | REDUCTIONS
_PLAIN |= {"argmax", "argmin", "cond", "custom_jvp_call", "iota", "jit", "stage"}
_PLAIN |= {"vjp_node[cond]", "vjp_node[jit]"}  # Newer versions of JAX mark calls in reverse mode.


class Ancestry(Node):
    """How some values were computed.

    Their derivatives in the floating-point `sources` are those of `replay(sources, constants)`.
    """

    sources: list[Array]
    constants: list[Array]
    replay: Callable[[list[Array], list[Array]], list[Array]] = eqx.field(static=True)
    complete: bool = eqx.field(static=True, default=False)
    """Whether the sources are the arguments of `grad`. Those of `jit` may depend on others."""
    is_plain: bool = eqx.field(static=True, default=False)
    """Whether it is all ordinary arithmetic, on which forward and reverse mode agree."""


def in_reverse_mode(value: object) -> bool:
    """Return whether the innermost transformation of this value is `grad`, `vjp` or the like."""
    return type(value).__name__ == "LinearizeTracer"


def ancestry(tracers: Sequence[Any]) -> Ancestry | None:
    """Return how the tracers were computed, or None if that cannot be recovered.

    They must all be `in_reverse_mode`, or all be traced by one `jit`.
    """
    try:
        if not in_reverse_mode(first := tracers[0]):
            return _recorded(tracers, is_traced)
        if any(a._trace is not first._trace for a in tracers):
            return None
        linear = _recorded([a.tangent for a in tracers], lambda constant: False)
        with_tangent = lambda a: type(first)(first._trace, jnp.zeros(a.shape, a.dtype), a)
        return replace(linear, sources=[*map(with_tangent, linear.sources)], complete=True)
    except (AttributeError, NotImplementedError, TypeError):
        return None


def _recorded(tracers: Sequence[Any], may_vary: Callable[[object], bool]) -> Ancestry:
    """Search back from the tracers. `may_vary` says which constants count among the sources."""
    steps = []  # In an order in which they can run: each after those that it needs.
    sources, constants, seen = {}, {}, set()
    pending = [(tracer, False) for tracer in tracers]
    while pending:
        tracer, operands_done = pending.pop()
        if operands_done:
            steps.append(tracer.parent)
        elif tracer.parent is None:
            value = tracer.get_const()
            if jnp.issubdtype(tracer.dtype, jnp.inexact) and (value is None or may_vary(value)):
                sources[id(tracer.val)] = tracer
            else:
                constants[id(tracer.val)] = tracer if value is None else value
        elif id(tracer.parent) not in seen:
            if not _can_replay(tracer.parent):
                raise NotImplementedError("A loop or an effect is not run again.")
            seen.add(id(tracer.parent))
            pending += [(tracer, True), *((a, False) for a in tracer.parent.in_tracers)]
    given, wanted = [*sources, *constants], [id(tracer.val) for tracer in tracers]

    def replay(sources: list[Array], constants: list[Array]) -> list[Array]:
        known = dict(zip(given, sources + constants, strict=True))
        for equation in steps:
            results = apply(equation, [known[id(a.val)] for a in equation.in_tracers])
            known.update(zip(map(id, equation.outvars), results, strict=True))
        return [jnp.asarray(known[name]) for name in wanted]

    jaxprs = (jaxpr for step in steps for jaxpr in core.jaxprs_in_params(step.params))
    inner = (equation for jaxpr in jaxprs for equation in equations(jaxpr))
    is_plain = all(equation.primitive.name in _PLAIN for equation in (*steps, *inner))
    return Ancestry([*sources.values()], [*constants.values()], replay, is_plain=is_plain)


def _can_replay(equation: core.JaxprEqn) -> bool:
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    loops = equation.primitive.name in LOOPS
    return not (loops or equation.effects) and all(map(_can_replay, inner))
