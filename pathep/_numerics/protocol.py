"""Scan a protocol for the shortest time over which it changes."""

from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.programs import programs_in
from pathep._jax.time_dependence import time_dependent_values
from pathep._numerics.adaptive import longest_panel
from pathep._types import AnyArray


class TimeDependent(Protocol):
    """Something that may follow a protocol, such as a generator or a stop."""

    dtype: np.dtype

    def protocol(self, t: Array) -> Array: ...


@eqx.filter_jit
def scan_protocol(generator: TimeDependent, t: AnyArray) -> tuple[Array, Array, Array]:
    """Return the first and the last time, and the longest interval that resolves the protocol.

    That interval is the panel for integrals over the protocol between those times.
    """
    generator, t = jax.lax.stop_gradient((generator, t))
    start, end = jnp.nanmin(t).astype(generator.dtype), jnp.nanmax(t).astype(generator.dtype)
    programs = [program for _, program in programs_in(generator)]

    def parts(t: Array) -> Array:
        return jnp.hstack(
            [0 * t, *(a for program in programs for a in time_dependent_values(program, t))]
        )

    def panel(protocol: Callable[[Array], Array]) -> Array:
        return longest_panel(protocol, start, end - start, jax.eval_shape(protocol, start).size)

    longest = panel(lambda t: generator.protocol(t))
    if jax.eval_shape(parts, start).size > 1:
        longest = jnp.minimum(longest, panel(parts))
    return start, end, longest
