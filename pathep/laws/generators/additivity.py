"""The test that an increment of a jump process has a rate: it must not matter how a wait is cut."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from pathep._checks import tolerance
from pathep._jax.affine import nonlinearity
from pathep._jax.programs import Program, as_function, shaped, trace
from pathep._jax.tracers import concrete_or_none, eagerly
from pathep.laws.generators.base import Generator


def is_additive(generator: Generator, program: Program) -> bool:
    """Return whether a wait and the jump that ends it add the same, however the wait is cut up."""
    if not program.uses(-1):
        return True
    x, time = generator.state_like()[0], shaped((), generator.dtype)
    if not program.uses(-2):
        of_wait = lambda dt, x, x_next: ravel_pytree(program(x, x_next, 0 * dt, dt))[0]
        slope = as_function("slope", lambda *args: jax.jacfwd(of_wait)(*args), "dt", "x", "x_next")
        is_linear = nonlinearity(of_wait, time, x, x) is None
        return is_linear and not trace("slope", slope, (time, x, x)).uses(-1)
    if (known := concrete_or_none(program)) is None:
        return True
    flat = lambda *args: ravel_pytree(known(*args))[0]

    def terms(x: Array, x_next: Array, dt: Array) -> Array:
        t, wait = 0.3 * dt, lambda t, dt: flat(x, x, t, dt) - flat(x, x, t, 0 * dt)
        parts = wait(t, dt / 3), wait(t + dt / 3, dt - dt / 3), flat(x, x_next, t + dt, 0 * dt)
        return jnp.stack([-flat(x, x_next, t, dt), *parts], axis=-1)

    with eagerly():
        states, spans = generator.probes(), jnp.array([0.0137, 0.731, 41.3], generator.dtype)
        each = jax.vmap(jax.vmap(terms, (0, 0, None)), (None, None, 0))
        found = np.asarray(each(states[:-1], states[1:], spans))
    scale = np.nansum(abs(found), axis=-1).max()
    return not (abs(found.sum(axis=-1)) > tolerance(generator.dtype) * scale).any()
