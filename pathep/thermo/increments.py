"""The observables: work, heat, currents and occupations. They can be added and scaled.

Work and heat along a single path: Sekimoto, Prog. Theor. Phys. Suppl. 130, 17 (1998).
"""

import functools

import jax.numpy as jnp
from jax import Array

from pathep._checks import float_for, one_number
from pathep._jax.programs import as_function
from pathep._types import ArrayLike, Scalar, StateLike, UserFunction
from pathep.observables import ChannelWeights, Observable, as_current, integral_of, sum_of


def work(energy: UserFunction) -> Observable:
    """Return the increment of the work: the change of the energy in time, at a fixed state.

    Args:
        energy: `energy(x, t)`, or `energy(x, mode, t)` with modes. On a ring x is unwrapped, so a
            constant force can be part of it.

    Returns:
        The work done on the system in a step, as an observable.

    Raises:
        TypeError: If `energy` is not a function.

    >>> stiffening = lambda x, t: (1 + t) * x**2 / 2
    >>> print(pp.thermo.total(pp.thermo.work(stiffening), pp.Path([2.0, 2.0], 3.0)))
    6.0
    """
    return _increment(energy, 0)


def heat(energy: UserFunction) -> Observable:
    """Return the increment of the heat: the energy that a change of state releases at a fixed time.

    On every path, `work` minus `heat` is the change of the energy.

    Args:
        energy: `energy(x, t)`, or `energy(x, mode, t)` with modes. On a ring x is unwrapped.

    Returns:
        The heat given to the bath in a step, as an observable.

    Raises:
        TypeError: If `energy` is not a function.

    >>> print(pp.thermo.total(pp.thermo.heat(lambda x, t: x**2 / 2), pp.Path([2.0, 1.0], 3.0)))
    1.5
    """
    return _increment(energy, 1)


def current(weight: UserFunction | ArrayLike | ChannelWeights) -> Observable:
    """Return the increment of a current: a weight for each jump or step, or ∫ F(x)∘dx.

    Args:
        weight: `weight(x, x_next)`, where a state with modes is a pair `(x, mode)`; or `F(x)`,
            with the shape of x, which is read at the middle of each step. For a jump model, also an
            array with the shape of the shares of `resolve="channel"`. For a network or a lattice,
            also a dict from the names of channels to weights, in which the rest have weight 0.

    Returns:
        An observable.

    Raises:
        TypeError: If `weight` is none of these.

    >>> area = pp.thermo.current(lambda r: jnp.array([-r[1], r[0]]) / 2)
    >>> print(pp.thermo.total(area, pp.Path([[0.0, 0], [2, 0], [2, 3], [0, 0]], 1.0)))
    3.0
    """
    return as_current(weight)


def occupation(g: UserFunction) -> Observable:
    """Return the increment of ∫ g(x, t) dt, such as the time that a path spends in a region.

    A diffusion's step uses the trapezium rule. Between two jumps the integral is exact.

    Args:
        g: `g(x, t)`, or `g(x, mode, t)` with modes. It returns a number, a boolean or an array. On
            a ring it gets x modulo the period, as the drift does.

    Returns:
        An observable.

    Raises:
        TypeError: If `g` is not a function.

    >>> in_1 = pp.thermo.occupation(lambda n, t: n == 1)
    >>> print(pp.thermo.total(in_1, pp.JumpPath([0, 1, 0], [0.0, 0.5, 2.0, 3.0])))
    1.5
    """
    if not callable(g):
        as_function("g", g, "x", "t")
    return integral_of(g)


def _increment(energy: UserFunction, which: int) -> Observable:
    if not callable(energy):
        as_function("energy", energy, "x", "t")
    # Unlike a closure, a partial can be pickled.
    return sum_of(functools.partial(_work_or_heat, energy, which))


def _work_or_heat(
    energy: UserFunction, which: int, x: StateLike, x_next: StateLike, t: Scalar, dt: Scalar
) -> Array:
    """Return the work (`which` = 0) or the heat (1) of one step.

    The state changes at the moment at which the action reads it. For a position that is the middle
    of the step, and for a count or a mode its end. In discrete time, where dt is an integer, it is
    the start.
    """
    has_modes, t, dt = isinstance(x, tuple), jnp.asarray(t), jnp.asarray(dt)
    (old, *mode), (new, *mode_next) = (s if isinstance(s, tuple) else (s,) for s in (x, x_next))
    energy = as_function("energy", energy, *(("x", "mode", "t") if has_modes else ("x", "t")))
    E = lambda *args: one_number("energy", energy(*args), float_for(t))
    end = t + dt.astype(t.dtype)
    are_counts = jnp.result_type(old).kind != "f"
    moment = t + dt / 2 if not are_counts else end if dt.dtype.kind == "f" else t
    before, after, at_end = E(old, *mode, moment), E(new, *mode, moment), E(new, *mode, end)
    W, Q = (before - E(old, *mode, t)) + (at_end - after), before - after
    return (W, Q + (at_end - E(new, *mode_next, end)) if has_modes else Q)[which]
