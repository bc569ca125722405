"""Observables as the exact solvers read them: by what a jump adds, and what a unit of time adds."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import tolerance
from pathep._jax.affine import nonlinearity
from pathep._jax.programs import Program, as_function, programs_in, shaped, trace
from pathep._jax.tracers import concrete_or_none, eagerly, namespace
from pathep._numerics.continuity import warn_if_step_moves
from pathep._types import AnyArray, Scalar, UserFunction
from pathep.laws.generators.base import Generator
from pathep.laws.generators.jumps import Jumps
from pathep.observables import Increment, Observable
from pathep.steps import Step


def read_observable(
    generator: Generator, name: str, observable: Observable | UserFunction, periodic: bool = False
) -> Increment:
    """Trace an observable, and refuse one that no generator can be tilted by.

    It may depend on t only if the steady state is `periodic`.
    """
    increment = generator.of_step(name, observable)
    if increment.shape is None or np.prod(increment.shape) != 1:
        raise ValueError(f"{name} must give one real number for a step; got several.")
    if increment.time_dependent and not periodic:
        raise ValueError(
            f"{name} depends on t, so it has no steady rate. If it is periodic, give its period as "
            "cycle=. Otherwise use pp.accumulate."
        )
    program, waits = increment.given_increment, isinstance(generator, Jumps)
    if program and waits and not generator.is_discrete and not _is_additive(generator, program):
        raise ValueError(
            f"{name} must be additive in time: what a jump adds, plus an integral over the wait "
            "before it. For ∫ g(x, t) dt, use pp.thermo.occupation(g)."
        )
    for _, program in programs_in(increment):
        warn_if_step_moves(name, program, in_times=not periodic)
    return increment


def _is_additive(generator: Generator, program: Program) -> bool:
    """Return whether a wait and the jump that ends it add the same, however the wait is cut up."""
    if not program.uses(-1):
        return True
    x, time = generator.state_like()[0], shaped((), generator.dtype)
    if not program.uses(-2):
        of_wait = lambda dt, x, x_next: program(x, x_next, 0 * dt, dt)
        slope = as_function("slope", lambda *args: jax.jacfwd(of_wait)(*args), "dt", "x", "x_next")
        is_linear = nonlinearity(of_wait, time, x, x) is None
        return is_linear and not trace("slope", slope, (time, x, x)).uses(-1)
    if (known := concrete_or_none(program)) is None:
        return True

    def terms(x: Array, x_next: Array, dt: Array) -> Array:
        t, wait = 0.3 * dt, lambda t, dt: known(x, x, t, dt) - known(x, x, t, 0 * dt)
        parts = wait(t, dt / 3), wait(t + dt / 3, dt - dt / 3), known(x, x_next, t + dt, 0 * dt)
        return jnp.stack([-known(x, x_next, t, dt), *parts]).ravel()

    with eagerly():
        states, spans = generator.probes(), jnp.array([0.0137, 0.731, 41.3], generator.dtype)
        each = jax.vmap(jax.vmap(terms, (0, 0, None)), (None, None, 0))
        found = np.asarray(each(states[:-1], states[1:], spans))
    scale = np.nansum(abs(found), axis=-1).max()
    return not (abs(found.sum(axis=-1)) > tolerance(generator.dtype) * scale).any()


def moves_from(
    generator: Generator,
    x: AnyArray,
    dx: AnyArray,
    t: Scalar,
    channel: AnyArray | None = None,
    mode: AnyArray | None = None,
    mode_next: AnyArray | None = None,
) -> Step:
    """Return rows of steps from x to x + dx. They take no time, unless time is discrete."""
    xp, dtype, dx = namespace(t), generator.dtype, dx.astype(x.dtype)
    times = xp.full(len(x), t, dtype), np.full(len(x), generator.is_discrete, dtype)
    # These may be NumPy arrays, which `over_rows` turns into the JAX arrays of a `Step`.
    return cast(Any, Step)(x, x + dx, dx, *times, channel, mode, mode_next)


def of_move(observable: Increment, step: Step) -> Array:
    """Return what one step adds, as a number."""
    return jnp.reshape(observable(step), ())


def there_and_back(shared: tuple[Generator, Increment], step: Step) -> tuple[Array, Array]:
    """Return what a move adds, and what its reverse adds. This is a function for `over_rows`."""
    generator, observable = shared
    back = Step(step.x_next, step.x, -step.dx, step.t, step.dt, None, step.mode_next, step.mode)
    if isinstance(generator, Jumps) and step.channel is not None:
        back = back._replace(channel=generator.opposite(step.x, step.channel))
    return of_move(observable, step), of_move(observable, back)


def at_rest(shared: tuple[Generator, Increment, Array], state: tuple[Array, Array | None]) -> Array:
    """Return the rate at which an observable grows in a state, given `(generator, observable, t)`.

    In discrete time it is what a step adds if it stays. This is a function for `over_rows`.
    """
    generator, observable, t = shared
    if generator.is_discrete:
        return of_move(observable, generator.at_rest(*state, t, jnp.ones_like(t)))
    rate, program, g = jnp.zeros_like(t), observable.given_increment, observable.given_rate
    if program is not None and program.uses(-1):
        rate += jax.jacfwd(lambda dt: program(state, state, t, dt))(rate).reshape(())
    return rate if g is None else rate + g(*state, t).reshape(())
