"""Whether float32 is too coarse for where, or when, the paths have got to.

Positions and clocks are compensated sums, but a model's functions see them rounded. If one unit in
the last place changes a function by the fraction c, a rate is off by about c²/10.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

NOTICEABLE, RUINOUS = 0.1, 0.25
"""Values of c that cause an error of about 0.1%, and of 0.6%."""
WITNESSES = 8
"""The paths that are looked at."""


def coarseness(
    function: Callable[..., Array], began: Array, x: Array, mode: Array | None, t: Array
) -> Array:
    """c of `function(x, mode, t)`, for paths that `began` there and are now at x.

    Only what moves is nudged, and not at the very end, where a protocol may have a step.
    """
    nudged = lambda a: jnp.nextafter(a, jnp.full_like(a, jnp.inf))
    beside = jnp.where(x != began, nudged(x), x) if x.dtype == t.dtype else x
    t *= 0.9876
    both = jax.vmap(jax.vmap(function, (0, 0, None)), (0, None, 0))
    here, there = both(jnp.stack([x, beside]), mode, jnp.stack([t, nudged(t)]))
    size = jnp.abs(here).max()
    return jnp.sqrt(jnp.sum(((there - here) / size) ** 2) / jnp.sum((here / size) ** 2))
