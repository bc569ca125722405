"""How a run counts time: in the steps of a grid, or in time itself.

The engine knows a moment only as a mark, which is a number of steps or a time. The window is the
part of a run after the burn-in. Marks are requested as fractions of the window, so that the
duration may be traced.
"""

from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._checks import checked
from pathep._jax.devices import targets_cpu
from pathep._jax.pytrees import Node
from pathep._jax.tracers import concrete_or_none, eagerly, is_traced, namespace, stop_gradient
from pathep._numerics.protocol import TimeDependent, scan_protocol
from pathep._types import AnyArray, ArrayLike, Scalar

_MAX_STEPS = 2**31 - 2**10
_MAX_ROUNDING_ERROR = 1e-3


def steps_in(span: Scalar, dt: Scalar) -> AnyArray:
    """Return the smallest number of equal steps, of at most dt up to rounding, in a span."""
    xp, steps = namespace(span, dt), span / dt
    return xp.ceil(steps - xp.minimum(1e-6 * steps, 1e-2))


def divides(dt: float, span: float) -> bool:
    """Return whether the span is a whole number of steps dt, up to rounding."""
    return abs(span / dt - round(span / dt)) <= min(1e-6 * span / dt, 1e-2)


class Schedule(NamedTuple):
    """The times that the user asked for. The window starts at `burn_in` and lasts `duration`."""

    burn_in: float
    duration: Any
    """A float, or a tracer."""
    n_steps: int | None
    """The number of steps in the window, or None if the user gave no time step."""
    longest: Any
    """The upper limit on the length of a step: a float, a tracer or None."""

    @classmethod
    def of(
        cls,
        burn_in: Scalar,
        duration: Scalar,
        dt: Scalar | None,
        n_steps: int | None,
        multiple: int = 1,
    ) -> Self:
        """Check the user's times.

        If `dt` does not divide the duration, the number of steps is rounded up to a `multiple`.
        """
        burn_in = _checks.positive("burn_in", burn_in, or_zero=True)
        if dt is not None and n_steps is not None:
            raise ValueError("The time step must be given by dt or by n_steps; got both.")
        if not is_traced(duration):
            duration = _checks.positive("duration", duration)
        elif dt is None and np.ndim(duration) == 0:
            duration = _checks.parameter("duration", duration)
            duration = checked(duration, (duration > 0) & (duration < np.inf), str)
        else:
            raise TypeError(
                "duration can be traced only if it is one number and the number of steps is fixed. "
                "Pass n_steps= in place of dt."
            )
        if n_steps is not None:
            n_steps = _checks.count("n_steps", n_steps)
            return cls(burn_in, duration, n_steps, duration / n_steps)
        if dt is None:
            return cls(burn_in, duration, None, None)
        dt = _checks.positive("dt", dt)
        n_steps = int(steps_in(duration, dt))
        return cls(
            burn_in, duration, n_steps + (0 if divides(dt, duration) else -n_steps % multiple), dt
        )

    @property
    def dt(self) -> Any:
        """The length of a step in the window."""
        assert self.n_steps is not None
        return _step_length(self.duration, self.n_steps, self.longest)

    def times(self, fractions: ArrayLike) -> Any:
        """Return the times at these fractions of the window."""
        like = np.asarray(fractions, getattr(self.duration, "dtype", float))
        return self.burn_in + self.duration * like


def _step_length(span: Scalar, n_steps: Scalar, longest: Scalar) -> Scalar:
    """Return span/n_steps, or exactly `longest` if the two differ only by rounding."""
    fits = not is_traced(span, longest) and np.abs(longest * n_steps - span) <= 1e-6 * span
    return longest if fits else span / n_steps


class Grid(Node):
    """A clock with equal steps in the burn-in, and equal steps in the window.

    A mark counts steps.
    """

    edges: Array
    """The times at which the window starts and ends."""
    window_step: tuple[Array, Array]
    """dt and √dt in the window."""
    burn_in_step: tuple[Array, Array] | None
    """dt and √dt in the burn-in, or None if they are the same as in the window.

    Choosing between the two would cost 5% of each step.
    """
    window_start: Array
    """The mark at which the window starts."""
    n_steps: Array
    """The number of steps in the window."""
    dynamic_level: Array
    """How often the steps have been halved.

    As an array, it lets all levels share one compilation.
    """
    static_level: int | None = eqx.field(static=True)
    """The same as a constant, on an accelerator. There a loop over the levels would be slow."""

    @classmethod
    def of(cls, schedule: Schedule, dtype: np.dtype, level: int = 0) -> Self:
        """Build the grid of a schedule, with its steps halved `level` times."""
        burn_in, _, n_steps, longest = schedule
        if n_steps is None:
            raise ValueError(
                "dt must be given for a diffusion, or n_steps: it sets the time step. Got None."
            )
        concrete = concrete_or_none(longest)
        limit = longest if concrete is None else float(concrete)
        opening = steps_in(burn_in, limit) if burn_in else 0
        if not is_traced(opening) and (total := (opening + n_steps) * 2**level) > _MAX_STEPS:
            raise ValueError(
                f"duration + burn_in must be at most {_MAX_STEPS} steps; got {total:.3g}. Take "
                "more paths, and shorter ones."
            )
        dt = schedule.dt
        burn_in_step = _step_length(burn_in, opening, longest) if burn_in else dt
        same_step = not burn_in or (not is_traced(dt) and burn_in_step == dt)

        def lengths(dt: Scalar) -> tuple[Array, Array]:
            xp, dt = namespace(dt), dt / 2**level
            return xp.asarray(dt, dtype), xp.asarray(xp.sqrt(dt), dtype)

        as_int32 = lambda n: namespace(n).asarray(n).astype(np.int32)
        counts = as_int32(opening * 2**level), as_int32(n_steps * 2**level), as_int32(level)
        static_level = None if targets_cpu() else level
        steps = lengths(dt), None if same_step else lengths(burn_in_step)
        return cls(schedule.times([0, 1]).astype(dtype), *steps, *counts, static_level)

    @property
    def level(self) -> Array | int:
        """How often the steps have been halved, in the form that suits the device."""
        return self.dynamic_level if self.static_level is None else self.static_level

    @property
    def longest(self) -> Array:
        """The length of the longest step."""
        dt = self.window_step[0]
        if self.burn_in_step is None:
            return dt
        return namespace(self).maximum(dt, self.burn_in_step[0])

    def marks(self, fractions: np.ndarray) -> np.ndarray:
        """Return the marks nearest to these fractions of the window, traced if the clock is."""
        return cast(
            np.ndarray, self.window_start + np.rint(fractions * self.n_steps).astype(np.int32)
        )

    def time_of(self, mark: AnyArray) -> Array:
        """Return the time at a mark. The edges of the window are exactly the user's numbers."""
        xp, dt, k = namespace(self, mark), self.window_step[0], mark - self.window_start
        t = mark.astype(dt.dtype) * dt
        if self.burn_in_step is not None:
            # XLA would fuse a product and a later sum, and so round differently from NumPy.
            in_window = (self.edges[0] / dt + k.astype(dt.dtype)) * dt
            t = xp.where(k < 0, mark.astype(dt.dtype) * self.burn_in_step[0], in_window)
        return xp.where(k == 0, self.edges[0], xp.where(k == self.n_steps, self.edges[1], t))

    def warn_if_unresolved(self, t: Scalar) -> None:
        """Warn if a function of time cannot tell one step from the next, before the time t."""
        if (known := concrete_or_none((t, self.window_step[0]))) is None:
            return
        t, dt = known
        if np.spacing(np.nextafter(dt.dtype.type(t), 0 * dt)) > dt:
            warn_of_rounded_protocol(t, "one step from the next")

    def step(self, k: Array) -> tuple[Array, Array]:
        """Return dt and √dt of step k."""
        if self.burn_in_step is None:
            return self.window_step
        return jax.tree.map(
            lambda a, b: jnp.where(k < self.window_start, a, b), self.burn_in_step, self.window_step
        )


def warn_if_rounded(edges: AnyArray, dtype: np.dtype, what: str) -> None:
    """Warn if rounding these times to `dtype` changes the intervals between them."""
    if is_traced(edges) or not (np.diff(edges) > 0).all():
        return
    error = np.abs(np.diff(edges.astype(dtype).astype(float)) / np.diff(edges) - 1).max()
    if error > _MAX_ROUNDING_ERROR:
        _checks.warn(
            f"{np.dtype(dtype)} is too coarse here: by t = {edges[-1]:.3g} it changes the length "
            f"of {what}, and so the result, by {error:.2%}. Take a shorter burn_in, times that are "
            f"whole numbers, or use {_checks.X64_SWITCH}."
        )


def warn_if_phases_blur(protocol: TimeDependent, end: Scalar) -> None:
    """Warn if float32 does not resolve a protocol so late. It is scanned early, where it does."""
    if protocol.dtype == np.float32 and (known := concrete_or_none((protocol, end))) is not None:
        with eagerly():
            panel = scan_protocol(known[0], np.array([0, known[1] / 256], np.float32))[2]
        if 16 * np.spacing(np.float32(known[1])) > float(panel):
            warn_of_rounded_protocol(known[1], "one phase of its cycle from the next")


def warn_of_rounded_protocol(t: Scalar, what: str) -> None:
    """Warn that the functions of time are read at times that are too far apart."""
    _checks.warn(
        f"float32 is too coarse here: by t = {t:.3g} a function of time cannot tell {what}, so the "
        f"result is wrong unless it changes slowly. Take more paths and shorter ones, or use "
        f"{_checks.X64_SWITCH}."
    )


class Continuum(Node):
    """A clock for paths that go from jump to jump. A mark is a time.

    A derivative with respect to the duration keeps each jump at its fraction of the window. So
    marks and waits are held fixed, and `time_of` stretches them.
    """

    edges: Array
    """The start and the end of the window."""
    duration_is_traced: bool = eqx.field(static=True)
    """Whether the duration may have a derivative."""

    @classmethod
    def of(cls, schedule: Schedule, dtype: np.dtype) -> Self:
        """Build the clock of a schedule."""
        warn_if_rounded(schedule.times([0, 1]), dtype, "the window")
        return cls(schedule.times([0, 1]).astype(dtype), is_traced(schedule.duration))

    @property
    def end(self) -> Array:
        """The mark at which the window ends."""
        return stop_gradient(self.edges[1])

    def marks(self, fractions: np.ndarray) -> np.ndarray:
        """Return the marks at these fractions of the window, traced if the clock is."""
        start, end = stop_gradient(self.edges)
        weight = fractions.astype(self.edges.dtype if self.duration_is_traced else float)
        times = (1 - weight) * start + weight * end
        return namespace(end).minimum(times, end).astype(self.edges.dtype)

    def stretch(self, t: AnyArray) -> Array:
        """Return the factor by which time is stretched at t.

        Its value is 1. Within the window, its derivative is that of ln(duration).
        """
        if not self.duration_is_traced:
            return jnp.ones_like(t)
        duration = self.edges[1] - self.edges[0]
        return jnp.where(
            t < self.edges[0], 1, 1 + (duration - stop_gradient(duration)) / stop_gradient(duration)
        )

    def time_of(self, mark: AnyArray) -> Array:
        """Return the time at a mark, with its derivative with respect to the duration."""
        if self.duration_is_traced:
            mark = mark + (mark - self.edges[0]) * (self.stretch(mark) - 1)
        return cast(Array, mark)
