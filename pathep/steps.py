"""One step of a path, which a law draws, scores and reverses, and functions of a step."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from pathep._checks import default_int, float_for, one_number, real_result
from pathep._jax.programs import Program, as_function, shaped, trace
from pathep._jax.pytrees import Node
from pathep._jax.ties import call_on_step
from pathep._numerics.batches import over_rows
from pathep._types import AnyArray, PyTree, UserFunction
from pathep.paths import Path, durations

StateShapes: TypeAlias = tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct | None]
"""Placeholders for `(x, mode)`, with which a user's function is traced."""


_UserState: TypeAlias = Array | tuple[Array, Array]


class TransitionWeights(NamedTuple):
    """The rates, or the probabilities, of a step's jump and of its reverse."""

    forward: Array
    backward: Array
    """Both rates are 1 for a step without a jump."""
    waiting: Array | None = None
    """The step's share of ∫ λ dt, if it is known. Probabilities include the waiting."""
    zero_rates: Array | None = None
    """∫ w dt over the rates that are zero, if it is known. Only its derivative is not zero."""


class PairDrift(NamedTuple):
    """The drift F that particles give one another, in the state z."""

    z: Array
    value: Array
    slope: Array | None
    """∂Fᵢₖ/∂zᵢₖ, if it is needed."""
    image: "PairDrift | None"
    """The same in the time-reversed state εz, if it is needed."""

    def near(self, z: Array) -> Array:
        """Return a linear function with the same value as F, and the same ∇·F, at `self.z`."""
        return self.value if self.slope is None else self.value + self.slope * (z - self.z)


class Sample(NamedTuple):
    """A state at which the local rates of a simulated step are read, in place of its start."""

    x: Array
    t: Array
    dt: Array
    """The time that the sample stands for."""
    kick: Array
    """A random vector of mean 0 and covariance 2D dt, which is independent of `x`."""


class Step(NamedTuple):
    """What a path does from t to t + dt: it moves, or waits and may then jump, or both.

    A field that has no meaning for a model is None.
    """

    x: Array
    x_next: Array
    dx: Array
    """`x_next − x`, taken the short way round a ring, and without the rounding errors of x."""
    t: Array
    dt: Array
    channel: Array | None = None
    """The channel of the jump that ends the step. It is `NO_JUMP` if there is no jump."""
    mode: Array | None = None
    """The mode of a switching diffusion during the step."""
    mode_next: Array | None = None
    """The mode after the step. It differs from `mode` if the step ends in a switch."""
    mode_before: Array | None = None
    """The mode before the step.

    It differs from `mode` only if a path begins with a switch, as a reversed path may.
    """
    push: Array | None = None
    """The part of `dx` that is due to walls. It is known only for a simulated step."""
    transition_weights: TransitionWeights | None = None
    """The weights of the step, if the law has computed them already."""
    pair_forces: PairDrift | None = None
    """The sum over pairs of particles, if the law has computed it already."""
    compensation: Array | None = None
    """The rounding error of `x`. Without it, a very short step would have no midpoint."""
    t_next: Array | None = None
    """The time at which the next step begins. `t + dt` may round to another number."""
    sample: Sample | None = None
    """Where the local rates of the step are read, if its stepper says so."""

    @property
    def end(self) -> Array:
        """The time at which the step ends."""
        return self.t + self.dt if self.t_next is None else self.t_next

    @property
    def middle(self) -> tuple[Array, Array]:
        """The midpoint `(x + dx/2, t + dt/2)`."""
        half = self.dx / 2 if self.compensation is None else self.dx / 2 + self.compensation
        return self.x + half, self.t + self.dt / 2


def time_rounding(t: Array) -> Array:
    """Return the error that a few operations can leave in a time, as in `10 * τ + 3 * τ`."""
    return 4 * jnp.finfo(t.dtype).eps * abs(jax.lax.stop_gradient(t))


def between_frames(path: Path, dtype: DTypeLike) -> tuple[Step, Array | None]:
    """Return the steps between the frames of one path, and which are valid (None: all).

    A masked frame takes the values of a valid one, so that no NaN reaches a gradient.
    """
    x, t, dt, valid = path.x, path.t.astype(dtype), jnp.asarray(durations(path), dtype), None
    if path.mask is not None:
        valid, filler = path.mask[:-1] & path.mask[1:], jnp.argmax(path.mask)
        x = jnp.where(
            path.mask.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.nan_to_num(x[filler])[None]
        )
        t = jnp.where(path.mask, t, jnp.nan_to_num(t[filler]))
        dt = jnp.where(valid, dt, 0)
        x_next = jnp.where(valid.reshape(-1, *[1] * (x.ndim - 1)), x[1:], x[:-1])
    else:
        x_next = x[1:]
    return Step(x[:-1], x_next, x_next - x[:-1], t[:-1], dt), valid


class Increment(Node):
    """The user's `increment(x, x_next, t, dt)`, as a function of a `Step`."""

    given_increment: Program
    dtype: np.dtype = eqx.field(static=True)
    time_dependent: bool = eqx.field(static=True)

    nan_message: ClassVar[str] = "increment must return numbers; got NaN, or inf − inf."

    @classmethod
    def of(
        cls, increment: UserFunction, state: StateShapes, dtype: DTypeLike, discrete: bool
    ) -> Self:
        """Trace the user's function. In `discrete` time, it gets dt as an integer."""

        def tidy(value: PyTree) -> PyTree:
            value = jax.tree.map(jnp.asarray, value, is_leaf=lambda node: isinstance(node, list))
            return jax.tree.map(lambda a: a if jnp.iscomplexobj(a) else a.astype(dtype), value)

        user = as_function("increment", increment, "x", "x_next", "t", "dt")
        times = shaped((), dtype), shaped((), default_int() if discrete else dtype)
        name = "increment" if state[1] is None else "increment, whose states are pairs (x, mode),"
        argument = state[0] if state[1] is None else state
        program = trace(name, user, (argument, argument, *times), tidy)
        return cls(program, np.dtype(dtype), program.uses(-2))

    def __call__(self, step: Step, edges: Array | None = None) -> PyTree:
        """Return the increment of one step, in a window with these two edges.

        The function's t + dt is exactly the t of the next step, so that no jump of a protocol falls
        between two steps. For a jump at an edge, see `pathep._jax.ties`.
        """
        program, states = self.given_increment, ((step.x, step.mode), (step.x_next, step.mode_next))
        # Discrete times are whole numbers, which need no such care.
        if edges is None or not self.time_dependent or program.code.inputs[-1].dtype.kind != "f":
            return program(*states, step.t, step.dt)
        t, end = step.t, step.end
        # Even at t = 0 a phase is rounded, as in sin(ωt + π), on the scale of the whole window.
        at_least = jnp.minimum(time_rounding(edges[1]), jax.lax.stop_gradient(step.dt) / 256)
        at_edge = lambda t: (t <= edges[0]) | (t >= edges[1])
        error = lambda t: jnp.where(at_edge(t), jnp.maximum(time_rounding(t), at_least), 0)
        return call_on_step(program, states, t, step.dt, end, (error(t), error(end)))

    def of_moves(
        self,
        x: AnyArray,
        dx: AnyArray,
        mode: AnyArray | None = None,
        mode_next: AnyArray | None = None,
    ) -> PyTree:
        """Return the increment of an instant move from x to x + dx, for each row."""
        zero = np.zeros(len(x), self.dtype)
        # These may be NumPy arrays, which `over_rows` turns into the JAX arrays of a `Step`.
        steps = cast(Any, Step)(
            x, x + dx.astype(x.dtype), dx, zero, zero, mode=mode, mode_next=mode_next
        )
        return over_rows(Increment.__call__, self, steps)


def current_increment(weight: UserFunction) -> Callable[..., Array]:
    """Return the increment of a current, given `weight(x, x_next)` or a field `F(x)`.

    A field is read at the midpoint, so that the current is the Stratonovich integral ∫ F∘dx.
    """
    try:
        as_function("weight", weight, "x")
        is_field = True
    except TypeError:
        as_function("weight", weight, "x", "x_next")
        is_field = False

    def increment(before: _UserState, after: _UserState, t: Array, dt: Array) -> Array:
        x, x_next = (jnp.asarray(s[0] if isinstance(s, tuple) else s) for s in (before, after))
        dtype = float_for(jnp.asarray(t))
        if not is_field:
            value = one_number("weight", weight(before, after), dtype)
            return value if x.dtype.kind == "f" else jnp.where((x != x_next).any(), value, 0)
        dx = (x_next - x).astype(dtype)
        F = real_result("weight", weight(x.astype(dtype) + dx / 2), dtype)
        if F.shape not in ((), x.shape):
            raise ValueError(f"weight must return F(x) with the shape {x.shape}; got {F.shape}.")
        return jnp.sum(F * dx)

    return increment
