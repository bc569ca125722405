"""How an open trace came by some of its values, as a function that can be run again."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from pathep._tracing.walk import apply


def ancestry(tracers: Sequence[Any], source: Callable[[Any], Any]) -> tuple[list[Any], Any]:
    """The real inputs of the trace that these values descend from, and the map from those to these.

    `source(tracer)` gives the value of a tracer that has no parent, or None if it counts as an
    input. Raises `AttributeError` for a kind of tracer that keeps no record.
    """
    equations: list[Any] = []
    inputs, fixed, seen = {}, {}, set()
    pending = [(tracer, False) for tracer in tracers]
    while pending:
        tracer, ready = pending.pop()
        if ready:
            equations.append(tracer.parent)
        elif tracer.parent is None:
            value = source(tracer)
            if value is None and jnp.issubdtype(tracer.dtype, jnp.floating):
                inputs[id(tracer.val)] = tracer
            else:
                fixed[id(tracer.val)] = tracer if value is None else value
        elif id(tracer.parent) not in seen:
            if tracer.parent.effects:
                raise AttributeError("An equation with effects cannot be run again.")
            seen.add(id(tracer.parent))
            pending += [(tracer, True), *((a, False) for a in tracer.parent.in_tracers)]

    def replay(values: list[jax.Array]) -> list[jax.Array]:
        known = fixed | dict(zip(inputs, values, strict=True))
        for equation in equations:
            results = apply(equation, [known[id(a.val)] for a in equation.in_tracers])
            known.update(zip(map(id, equation.outvars), results, strict=True))
        return [jnp.asarray(known[id(tracer.val)]) for tracer in tracers]

    return list(inputs.values()), replay
