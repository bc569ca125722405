"""Observables as the exact solvers read them: by what a jump adds, and what a unit of time adds."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.programs import programs_in
from pathep._jax.tracers import namespace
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
    increment = generator.additive(name, generator.of_step(name, observable))
    if increment.shape is None or np.prod(increment.shape) != 1:
        raise ValueError(f"{name} must give one real number for a step; got several.")
    if increment.time_dependent and not periodic:
        raise ValueError(
            f"{name} depends on t, so it has no steady rate. If it is periodic, give its period as "
            "cycle=. Otherwise use pp.accumulate."
        )
    for _, program in programs_in(increment):
        warn_if_step_moves(name, program, in_times=not periodic)
    return increment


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
