"""Whether float32 is too coarse for where, or when, the paths have got to.

Positions and clocks are compensated sums, but a model's functions see them rounded. If one unit in
the last place changes a function by the fraction c, a rate is off by about c²/10.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

NOTICEABLE, RUINOUS = 0.1, 0.25
"""Values of c that cause an error of about 0.1%, and of 0.6%."""
WITNESSES = 8
"""The paths that are looked at."""
LATE = 1 - np.sqrt([2, 3, 5, 7, 11], dtype=np.float32) / 16
"""The fractions of a run at which a protocol is looked at. No period fits them."""


def coarseness(
    function: Callable[..., Array], began: Array, x: Array, mode: Array | None, times: Array
) -> Array:
    """c of `function(x, mode, t)`, for paths that `began` there and are now at x.

    Only what moves is nudged. The median over the times passes over a protocol's zeros and steps.
    """
    nudged = lambda a: jnp.nextafter(a, jnp.full_like(a, jnp.inf))
    beside = jnp.where(x != began, nudged(x), x) if x.dtype == times.dtype else x
    at_times = jax.vmap(jax.vmap(function, (0, 0, None)), (None, None, 0))
    both = jnp.stack([x, beside]), mode, jnp.stack([times, nudged(times)])
    here, there = jax.vmap(at_times, (0, None, 0))(*both).reshape(2, len(times), -1)
    squares = lambda a: ((a / jnp.abs(here).max()) ** 2).sum(axis=1)
    return jnp.sqrt(jnp.median(squares(there - here)) / squares(here).mean())
