"""Observables as the exact solvers read them: by what a jump adds, and what a unit of time adds."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import checked, tolerance
from pathep._jax.programs import Program, programs_in
from pathep._jax.tracers import concrete_or_none, eagerly, namespace, stop_gradient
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


def if_periodic_in_x(
    value: AnyArray, generator: Generator, observable: Increment, span: Scalar
) -> AnyArray:
    """Return `value` if a step adds the same one turn further round a ring, until `span`."""
    if generator.inverse_period is None or observable.given_increment is None:
        return value
    args = generator, observable.given_increment, namespace(span).asarray(span, generator.dtype)
    with eagerly():
        repeats = _repeats_round_ring(*concrete_or_none(args) or stop_gradient(args))
    error = lambda: (
        "On a ring the observable must be periodic in x, since paths give it x unwrapped. For a "
        "sawtooth, read x modulo the period. For the work of a force f(t), use the increment "
        "lambda x, x_next, t, dt: f(t + dt / 2) * (x_next - x)."
    )
    return checked(value, repeats if concrete_or_none(repeats) is None else bool(repeats), error)


@jax.jit
def _repeats_round_ring(generator: Generator, increment: Program, span: Array) -> Array:
    """Compare a move that ends in a switch, and a wait, at 64 points and one turn further on."""
    inverse = jnp.broadcast_to(cast(Array, generator.inverse_period), generator.shape)
    period = jnp.where(inverse > 0, 1 / inverse, 0)
    axes = np.arange(1, inverse.size + 1, dtype=span.dtype).reshape(generator.shape)

    def added(turns: int, u: Array, mode: Array) -> Array:
        x = jnp.where(period > 0, period * (u * 61.8 * axes**0.5 % 1 + turns * axes), u)
        old, new = (mode, (mode + 1) % generator.n_modes) if generator.has_modes else (None, None)
        move = increment((x, old), (x + jnp.where(period > 0, period, 1) / 37, new), u * span, 0)
        return jnp.stack([move, increment((x, old), (x, old), u * span, span / 7)]).ravel()

    points = jnp.linspace(0.013, 0.987, 64, dtype=span.dtype), jnp.arange(64) % generator.n_modes
    here, there = (jax.vmap(functools.partial(added, turns))(*points) for turns in (0, 1))
    change, size = (jnp.nansum(abs(a), axis=0) for a in (there - here, here))
    rounding = tolerance(span.dtype) * size.sum()
    return ~(change > 1e-3 * size + rounding).any()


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
