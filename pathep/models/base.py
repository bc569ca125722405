"""What every kind of model provides.

A `Model` is what the user wrote, checked. Once the shape and precision of a state are known it
gives a `Law`, which says what a step costs and what it becomes under time reversal. The subclasses
of `Law` for flows, jumps and switches also say how to draw one. Every verb is built on these.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import default_int, describe
from pathep._numerics.adaptive import longest_panel
from pathep._tracing.programs import Function, Program, function, reversed_in_time, shaped, trace
from pathep.paths import extent


class Step(NamedTuple):
    """What happens between two times: a move, a hold that may end in a jump, or both."""

    x: Array
    x_next: Array
    dx: Array
    """`x_next − x`: the short way round a ring, and free of the rounding of the positions."""
    t: Array
    dt: Array
    channel: Any = None
    mode: Any = None
    mode_next: Any = None
    mode_before: Any = None
    """Differs from `mode` only where a path opens with a switch, as a reversed one may."""


class Law(eqx.Module):
    """The dynamics of one path, at a fixed shape and precision."""

    shape: eqx.AbstractVar[tuple[int, ...]]
    dtype: eqx.AbstractVar[Any]
    time_dependent: eqx.AbstractVar[bool]

    has_modes: ClassVar[bool] = False

    @abc.abstractmethod
    def prepare(self, path: Any) -> Any:
        """The batch of paths, checked against this law and completed with what it implies."""

    @abc.abstractmethod
    def steps(self, path: Any) -> tuple[Step, Array | None]:
        """The steps of one prepared path, and which of them count, unless all do."""

    @abc.abstractmethod
    def action(self, step: Step, scheme: str) -> Array:
        """−ln p of one step."""

    @abc.abstractmethod
    def log_ratio(self, step: Step) -> Array:
        """The action of the reversed step minus that of the step."""

    @abc.abstractmethod
    def reverse(self, path: Any) -> Any:
        """The prepared paths, reversed in time."""

    def check_midpoints(self, path: Any) -> None:
        """Warn if the midpoint scheme does not suit this batch of paths."""

    def check_log_ratio(self, path: Any) -> None:
        """Warn if the log-ratio of this batch of paths would be wrong."""

    def check_visited(self, states: Callable[[], tuple[Any, Any]], t: float, scored: bool) -> None:
        """Warn if steps among these states `(x, mode)` are drawn wrongly, or `scored` wrongly."""

    def protocol(self, t: Array) -> Array:
        """Numbers that change in time whenever the model does."""
        raise NotImplementedError

    def probes(self) -> Array:
        """A few states at which to watch a protocol. A path need not be able to reach them."""
        values = jnp.array([0, 1, 2, 7], self.state_dtype).reshape(-1, *[1] * len(self.shape))
        return jnp.broadcast_to(values, (4, *self.shape))

    def over_times(self, t: Any) -> Self:
        """This law, ready for its protocol to be integrated anywhere among these times."""
        return self

    def over_path(self, path: Any) -> Self:
        """This law, told whatever it needs to know of a whole path."""
        return self

    def share_shape(self, resolve: str) -> tuple[int, ...]:
        """The shape of the log-ratio, resolved by `"space"` or by `"channel"`."""
        raise ValueError(f"resolve={resolve!r} has no meaning for this kind of model.")

    def share(self, step: Step, resolve: str) -> tuple[Array, Array | None]:
        """A step's log-ratio, resolved: all the shares, or one share and its flat index."""
        raise NotImplementedError

    def irreversible(self, step: Step) -> Array | None:
        """Flags for what makes this step's log-ratio infinite, if the law can tell."""
        return None

    def refuse(self, flags: Any) -> None:
        """Raise an error that names the cause, if any of the flags of `irreversible` is set."""

    def why_infinite(self) -> str:
        """Why a simulated path can have an infinite log-ratio, for a warning."""
        return "a jump was made whose reverse has rate zero"

    def diagnose(self, step: Step) -> None:
        """Raise an error that names the cause, if one is found, of a NaN in this step."""

    @property
    def state_dtype(self) -> Any:
        return self.dtype

    def wrap(self, x: Array) -> Array:
        """The position that users' functions of the state are given."""
        return x

    def of_state(self, name: str, user: Any) -> "StateFunction":
        """Trace a user's scalar function of the state and the time, such as a log-density."""
        names = ("x", "mode", "t") if self.has_modes else ("x", "t")
        mode = [shaped((), default_int())] if self.has_modes else []
        args = (shaped(self.shape, self.state_dtype), *mode, shaped((), self.dtype))
        tidy = lambda value: one_number(name, value, self.dtype)
        return StateFunction(trace(name, function(name, user, *names), args, tidy))


class StateFunction(eqx.Module):
    """A function of the state, called alike for models with and without modes."""

    program: Program

    def __call__(self, law: Law, x: Array, mode: Array | None, t: Array) -> Array:
        return self.program(law.wrap(x), mode, t)


class Model(eqx.Module):
    """A stochastic model: an immutable pytree of its parameters."""

    @abc.abstractmethod
    def _law(self, shape: tuple[int, ...], dtype: Any) -> Law:
        """The law for states of this shape, working in this floating-point type."""

    def _law_for(self, path: Any, dtype: Any) -> Law:
        """The law that scores this path."""
        return self._law(extent(path).state, dtype)

    @property
    def _state_ndim(self) -> int:
        return 1

    def _reversed(self) -> Self:
        """The model that reads its protocol at −t."""
        is_function = lambda node: isinstance(node, Function)
        return jax.tree.map(reversed_in_time, self, is_leaf=is_function)

    def _summary(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._summary())})"


@eqx.filter_jit
def scan_protocol(law: Law, t: Array) -> tuple[Array, Array, Array]:
    """The first and last of the times, and the longest panel that resolves the protocol there."""
    law, t = jax.lax.stop_gradient((law, t))
    start, end = jnp.nanmin(t).astype(law.dtype), jnp.nanmax(t).astype(law.dtype)
    size = jax.eval_shape(lambda t: law.protocol(t), start).size
    return start, end, longest_panel(lambda t: law.protocol(t), start, end - start, size)


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a pathep model, such as pp.Diffusion or pp.MarkovChain; "
            f"got {describe(model)}."
        )
    return model


def real_result(name: str, value: Any, dtype: Any) -> Array:
    """What a user's function returned, as an array in the working precision."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must return an array; got {describe(value)}.") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must return real numbers; got {array.dtype}.")
    return array.astype(dtype)


def one_number(name: str, value: Any, dtype: Any) -> Array:
    array = real_result(name, value, dtype)
    if array.size != 1:
        raise ValueError(f"{name} must return one number for one state; got shape {array.shape}.")
    return array.reshape(())


def minus_log(p: Array) -> Array:
    """−ln p: +inf at p = 0, with a finite derivative there."""
    return jnp.where(p == 0, jnp.inf, -jnp.log(jnp.where(p == 0, 1, p)))


def excess(backward: Array, forward: Array) -> Array:
    """`backward − forward`, for two actions. A step with no reverse gives +inf, whatever it is."""
    return backward - jnp.where((backward == jnp.inf) & (forward == jnp.inf), 0, forward)


def summarise(name: str, value: Any) -> str:
    """`name=value` for a model's repr, with functions and large arrays cut short."""
    if isinstance(value, Function):
        return f"{name}=<function>"
    if isinstance(value, jax.core.Tracer) or jnp.size(value) > 9:
        return f"{name}=<array {jnp.shape(value)}>"
    rounded: Callable[[Any], Any] = lambda number: float(f"{number:.6g}")
    return f"{name}={jax.tree.map(rounded, np.asarray(value).tolist())}"
