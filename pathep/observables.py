"""What a step adds to a sum along a path: as users build it, and as it is traced for a model.

O = Σ increment(x, x_next, t, dt) + ∫ g(x, t) dt + Σ weights[channel of each jump].
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import DTypeLike

from pathep import _checks
from pathep._checks import default_int, float_for, one_number, real_result
from pathep._jax.programs import Program, as_function, shaped, trace
from pathep._jax.pytrees import Node, replace
from pathep._jax.ties import call_on_step
from pathep._numerics.adaptive import integral
from pathep._numerics.protocol import scan_protocol
from pathep._types import AnyArray, ArrayLike, PyTree, Scalar, StateLike, UserFunction
from pathep.steps import StateShapes, Step, time_rounding

ChannelWeights: TypeAlias = AnyArray | Mapping[str, Scalar]
"""A weight for each channel: an array like the shares of `resolve="channel"`, or a dict by name."""

_Terms: TypeAlias = tuple[tuple[Scalar, Any], ...]
"""Pairs of a coefficient and a term."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Observable:
    """An increment from `pp.thermo`. Observables can be added, and multiplied by a number."""

    _increments: _Terms = ()
    """Functions `increment(x, x_next, t, dt)`."""
    _rates: _Terms = ()
    """Functions g of the state and the time, which are integrated over time."""
    _weights: _Terms = ()
    """`ChannelWeights`."""

    __array_ufunc__: ClassVar[None] = None
    """This makes a NumPy number leave its product with an observable to `__rmul__`."""

    def __call__(self, x: StateLike, x_next: StateLike, t: Scalar, dt: Scalar) -> Array:
        if self._weights:
            raise TypeError(
                "a current with weights by channel cannot be called, since two states do not show "
                "the channel. Pass it to the verb itself, alone or in a dict of observables."
            )
        if not self._rates:
            return _combination(self._increments, float_for(jnp.asarray(t)), x, x_next, t, dt)
        pair = lambda s: jax.tree.map(jnp.asarray, s if isinstance(s, tuple) else (s, None))
        (old, mode), (new, mode_next) = pair(x), pair(x_next)
        like = jax.tree.map(lambda a: shaped(a.shape, a.dtype), (old, mode))
        dtype = float_for(jnp.asarray(t))
        discrete = old.dtype.kind != "f" and jnp.result_type(dt).kind != "f"
        times = jnp.asarray(t, dtype), jnp.asarray(dt, dtype)
        step = Step(old, new, new - old, *times, mode=mode, mode_next=mode_next)
        return Increment.of("increment", self, like, dtype, discrete)(step)

    def __add__(self, other: "Observable | UserFunction | int") -> "Observable":
        if isinstance(other, int) and other == 0:  # `sum` starts from 0.
            return self
        if not callable(other):
            return NotImplemented
        other = other if isinstance(other, Observable) else sum_of(other)
        return Observable(*map(operator.add, self._parts, other._parts))

    def __mul__(self, factor: Scalar) -> "Observable":
        if callable(factor) or np.ndim(factor := _checks.finite_numbers("A factor", factor)):
            raise TypeError(
                "An observable can only be multiplied by one number; got "
                f"{_checks.describe(factor)}."
            )
        return Observable(*(tuple((factor * c, term) for c, term in part) for part in self._parts))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Observable":
        return self * -1

    def __sub__(self, other: "Observable | UserFunction") -> "Observable":
        return -(-self + other)

    def __rsub__(self, other: UserFunction) -> "Observable":
        return -self + other

    def __truediv__(self, divisor: Scalar) -> "Observable":
        return self * (1 / divisor)

    def __repr__(self) -> str:
        n = sum(map(len, self._parts))
        return f"Observable({n} term{'s' * (n != 1)})"

    @property
    def _parts(self) -> tuple[_Terms, _Terms, _Terms]:
        return self._increments, self._rates, self._weights


def sum_of(increment: UserFunction) -> Observable:
    """Return the observable Σ increment(x, x_next, t, dt)."""
    return Observable(_increments=((1, increment),))


def integral_of(g: UserFunction) -> Observable:
    """Return the observable ∫ g dt."""
    return Observable(_rates=((1, g),))


def as_current(weight: Observable | UserFunction | ArrayLike | ChannelWeights) -> Observable:
    """Return the current of `weight(x, x_next)`, of a field `F(x)`, or of weights by channel."""
    if isinstance(weight, Observable):
        return weight
    if isinstance(weight, Mapping):
        return Observable(_weights=((1, dict(weight)),))
    if isinstance(weight, list | tuple | np.ndarray | Array) and np.ndim(weight):
        return Observable(_weights=((1, _checks.finite_numbers("weight", weight)),))
    try:
        as_function("weight", weight, "x")
        increment = _along_field
    except TypeError:
        as_function("weight", weight, "x", "x_next")
        increment = _of_jump
        if getattr(getattr(weight, "__code__", None), "co_varnames", ())[:2] == ("x", "t"):
            _checks.warn(
                "The second argument of weight is x_next, and not the time. For a weight that "
                "depends on t, write an increment (x, x_next, t, dt)."
            )
    # Unlike a closure, a partial can be pickled.
    return sum_of(functools.partial(increment, weight))


def map_observables(function: Callable[[Any], PyTree], observables: PyTree) -> PyTree:
    """Apply a function to one observable, or to each in a dict, a tuple or a list of them."""
    is_leaf = lambda a: callable(a) or not (isinstance(a, dict | tuple | list) and a)
    return jax.tree.map(function, observables, is_leaf=is_leaf)


def _of_jump(weight: Any, before: StateLike, after: StateLike, t: Scalar, dt: Scalar) -> Array:
    x, x_next = _positions(before, after)
    value = one_number("weight", weight(before, after), float_for(jnp.asarray(t)))
    return value if x.dtype.kind == "f" else jnp.where((x != x_next).any(), value, 0)


def _along_field(weight: Any, before: StateLike, after: StateLike, t: Scalar, dt: Scalar) -> Array:
    """Read F at the midpoint, so that the current is the Stratonovich integral ∫ F∘dx."""
    (x, x_next), dtype = _positions(before, after), float_for(jnp.asarray(t))
    dx = (x_next - x).astype(dtype)
    F = real_result("weight", weight(x.astype(dtype) + dx / 2), dtype)
    if F.shape not in ((), x.shape):
        raise ValueError(f"weight must return F(x) with the shape {x.shape}; got {F.shape}.")
    return jnp.sum(F * dx)


def _positions(*states: StateLike) -> list[Array]:
    return [jnp.asarray(s[0] if isinstance(s, tuple) else s) for s in states]


def _combination(terms: _Terms, dtype: DTypeLike, *args: PyTree) -> Array:
    """Return Σ coefficient × function(*args). An array of one number counts as a number."""
    values = [(c, real_result("An observable", f(*args), dtype)) for c, f in terms]
    return _sum([jnp.asarray(c, dtype) * (a.reshape(()) if a.size == 1 else a) for c, a in values])


def _sum(terms: list[PyTree]) -> PyTree:
    if len(terms) > 1 and len(shapes := {np.shape(a) for a in terms} - {()}) > 1:
        raise ValueError(f"The terms of an observable must have one shape; got {sorted(shapes)}.")
    return functools.reduce(operator.add, terms)


class Increment(Node):
    """An observable as a function of a `Step`: the sum of those of its parts that are not None."""

    given_increment: Program | None
    given_rate: Program | None
    """The g(x, mode, t) that is integrated over time."""
    weights: AnyArray | None
    """They are indexed by `[channel]`, or for a chain by `[n, m]` or `[channel, n, m]`."""
    dtype: np.dtype = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)
    time_dependent: bool = eqx.field(static=True)
    longest_panel: Array | None = None
    """The longest interval that resolves g in time, if the window has been scanned for it."""
    skips_pauses: bool = eqx.field(static=True, default=False)
    """Whether a hold that ends in no jump adds only what grows with its length."""

    nan_message: ClassVar[str] = "increment must return numbers; got NaN, or inf − inf."

    @classmethod
    def of(
        cls,
        name: str,
        observable: Observable | UserFunction,
        state: StateShapes,
        dtype: DTypeLike,
        discrete: bool,
        wrap: Callable[[Array], Array] = lambda x: x,
        by_channel: Callable[[ChannelWeights], AnyArray] = lambda weights: cast(AnyArray, weights),
    ) -> Self:
        """Trace the user's functions. In `discrete` time, an increment gets dt as an integer.

        `wrap` puts a position on its ring, and `by_channel` checks weights and gives their array.
        """
        increment, rate, weights = None, None, None
        if not isinstance(observable, Observable):
            increment = _traced_increment(name, observable, state, dtype, discrete)
        else:
            if observable._increments:
                terms = functools.partial(_combination, observable._increments, dtype)
                increment = _traced_increment(name, terms, state, dtype, discrete)
            if observable._rates:
                rate = _traced_rate(observable._rates, state, dtype, wrap)
            if observable._weights:
                weights = _sum([c * by_channel(w) for c, w in observable._weights]).astype(dtype)
        uses_time = bool(increment and increment.uses(-2)) or bool(rate and rate.uses(-1))
        return cls(increment, rate, weights, np.dtype(dtype), discrete, uses_time)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of what a step adds, or None if that is not one real array."""
        parts = [a.output for a in (self.given_increment, self.given_rate) if a is not None]
        if not all(getattr(a, "dtype", None) == self.dtype for a in parts):
            return None
        return np.broadcast_shapes(*(a.shape for a in parts))

    def __call__(self, step: Step, edges: Array | None = None, slack: Scalar = 0.0) -> PyTree:
        """Return the increment of one step, in a window with these two edges.

        A jump of a protocol that rounding has moved off an edge is put back on it: see `_jax.ties`.
        So is one that is within rounding and `slack` of the end of any step, where a bin may end.
        """
        parts = []
        if self.given_increment is not None:
            value = self._increment(self.given_increment, step, edges, slack)
            if self.skips_pauses and (channel := step.channel) is not None:
                pause = self.given_increment(step.x, step.x, step.t, 0 * step.dt)
                value = jax.tree.map(lambda a, b: a - jnp.where(channel < 0, b, 0), value, pause)
            parts.append(value)
        if self.given_rate is not None:
            parts.append(self._integral(self.given_rate, step))
        if self.weights is not None:
            parts.append(_weight(jnp.asarray(self.weights), step, self.discrete))
        return _sum(parts)

    def _increment(
        self, program: Program, step: Step, edges: Array | None, slack: Scalar
    ) -> PyTree:
        """Call the function so that its t + dt is exactly the t of the next step.

        Then no jump of a protocol falls between two steps.
        """
        states = (step.x, step.mode), (step.x_next, step.mode_next)
        # Discrete times are whole numbers, which need no such care.
        if edges is None or not self.time_dependent or self.discrete:
            return program(*states, step.t, step.dt)
        t, end = step.t, step.end
        # Even at t = 0 a phase is rounded, as in sin(ωt + π), on the scale of the whole window.
        at_least = jnp.minimum(time_rounding(edges[1]), lax.stop_gradient(step.dt) / 256)
        at_edge = lambda t: (t <= edges[0]) | (t >= edges[1])
        error = lambda t: jnp.where(
            at_edge(t),
            jnp.maximum(time_rounding(t), at_least),
            jnp.minimum(time_rounding(t), slack),
        )
        return call_on_step(program, states, t, step.dt, end, (error(t), error(end)))

    def _integral(self, g: Program, step: Step) -> Array:
        """Return ∫ g dt: by the trapezium rule in a position, and exactly while counts wait."""
        x, t, dt = step.x, step.t, step.dt.astype(self.dtype)
        if x.dtype.kind == "f":
            return (g(x, step.mode, t + dt / 2) + g(step.x_next, step.mode, t + dt / 2)) * (dt / 2)
        if self.discrete or not g.uses(-1):
            return g(x, step.mode, t) * dt
        # The tolerance of the quadrature is absolute, so the integral is scaled to order 1.
        size = sum(abs(g(x, None, t + fraction * dt)).max() for fraction in (0, 0.382, 1)) * dt
        size = lax.stop_gradient(jnp.where(size > 0, size, 1))
        panel = dt / 32 if self.longest_panel is None else self.longest_panel
        entry = lambda i: size * integral(Partial(_scaled_entry, g, x, i, size), t, dt, panel)
        return jax.vmap(entry)(jnp.arange(g.output.size)).reshape(g.output.shape)

    def over_times(self, t: AnyArray) -> Self:
        """Return the increment, ready for the integral of g over holds within the range of t."""
        g = self.given_rate
        if g is None or not g.uses(-1) or g.code.inputs[0].dtype.kind == "f" or self.discrete:
            return self
        return replace(self, longest_panel=scan_protocol(replace(self, given_increment=None), t)[2])

    def protocol(self, t: Array) -> Array:
        """Return g in a few states, which paths need not reach, to show how it changes in time."""
        g = cast(Program, self.given_rate)
        return jnp.stack([g(np.full(g.code.inputs[0].shape, n), None, t) for n in (0, 1, 2, 7)])


def _traced_increment(
    name: str, increment: UserFunction, state: StateShapes, dtype: DTypeLike, discrete: bool
) -> Program:
    def tidy(value: PyTree) -> PyTree:
        value = jax.tree.map(jnp.asarray, value, is_leaf=lambda node: isinstance(node, list))
        return jax.tree.map(lambda a: a if jnp.iscomplexobj(a) else a.astype(dtype), value)

    user = as_function(name, increment, "x", "x_next", "t", "dt")
    times = shaped((), dtype), shaped((), default_int() if discrete else dtype)
    name = name if state[1] is None else f"{name}, whose states are pairs (x, mode),"
    argument = state[0] if state[1] is None else state
    return trace(name, user, (argument, argument, *times), tidy)


def _traced_rate(
    terms: _Terms, state: StateShapes, dtype: DTypeLike, wrap: Callable[[Array], Array]
) -> Program:
    names = ("x", "t") if state[1] is None else ("x", "mode", "t")
    checked = tuple((c, as_function("g", g, *names)) for c, g in terms)
    total = as_function("g", lambda x, *rest: _combination(checked, dtype, wrap(x), *rest), *names)
    return trace("g", total, (*state[: len(names) - 1], shaped((), dtype)))


def _scaled_entry(g: Program, x: Array, i: Array, size: Array, t: Array) -> Array:
    return g(x, None, t).ravel()[i] / size


def _weight(weights: Array, step: Step, discrete: bool) -> Array:
    """Return the weight of the jump that ends a step. In discrete time, staying is a jump too."""
    n, m = step.x[0], step.x_next[0]
    if weights.ndim == 2:
        return jnp.where((n != m) | discrete, weights[n, m], 0)
    assert step.channel is not None
    return jnp.where(
        step.channel >= 0, weights[(jnp.maximum(step.channel, 0), n, m)[: weights.ndim]], 0
    )
