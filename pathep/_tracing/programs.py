"""Users' functions, as pytrees and as traced programs.

`jax.jit` knows a function by its identity. That recompiles for every new lambda and, worse, keeps
the old value of a global that a notebook has since changed. So each verb traces the user's
functions afresh into a `Program`, which is known by what it computes. Arrays and tracers that the
function holds or closes over become the program's leaves.
"""

import inspect
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from pathep._checks import describe


class Function(eqx.Module):
    """Any callable, as a pytree whose only leaves are its arrays and floats.

    With `backwards`, the sign of the last argument, the time, is flipped before the call.
    """

    leaves: tuple[Any, ...]
    rest: tuple[Any, ...] = eqx.field(static=True)
    tree: Any = eqx.field(static=True)
    backwards: bool = eqx.field(static=True, default=False)

    def __call__(self, *args: Any) -> Any:
        if self.backwards:
            args = (*args[:-1], -args[-1])
        parts = [a if b is None else b.held for a, b in zip(self.leaves, self.rest, strict=True)]
        return jax.tree.unflatten(self.tree, parts)(*args)


def function(name: str, value: Any, *arguments: str) -> Function:
    """Wrap a user's callable, after checking that it takes these `arguments`."""
    if isinstance(value, Function):
        return value
    expected = f"{name} must be a function {name}({', '.join(arguments)})"
    if not callable(value):
        raise TypeError(f"{expected}; got {describe(value)}.")
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        pass  # Some built-in callables do not tell.
    else:
        try:
            signature.bind(*arguments)
        except TypeError:
            raise TypeError(f"{expected}; got one with the signature {signature}.") from None
    parts, tree = jax.tree.flatten(value)
    numeric = [eqx.is_array(part) or isinstance(part, float) for part in parts]
    leaves = tuple(part if flag else None for part, flag in zip(parts, numeric, strict=True))
    rest = tuple(None if flag else _Held(part) for part, flag in zip(parts, numeric, strict=True))
    return Function(leaves, rest, tree)


def reversed_in_time(value: Any) -> Any:
    """A function that reads its protocol at −t. Anything else is constant, and is returned."""
    if isinstance(value, Function):
        return Function(value.leaves, value.rest, value.tree, not value.backwards)
    return value


class Program(eqx.Module):
    """A function traced at fixed argument shapes. Equal programs share compiled code."""

    constants: tuple[Any, ...]
    code: "_Code" = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        flat = jax.tree.leaves(args)
        pairs = zip(flat, self.code.inputs, strict=True)
        flat = [
            jnp.asarray(a, like.dtype) if isinstance(like.dtype, np.dtype) else a
            for a, like in pairs
        ]
        n = self.code.n_closed_over
        out = jax.core.eval_jaxpr(self.code.jaxpr, self.constants[:n], *self.constants[n:], *flat)
        return jax.tree.unflatten(self.code.output_tree, [jnp.asarray(leaf) for leaf in out])

    @property
    def output(self) -> Any:
        """The shapes and types that the program returns."""
        return jax.tree.unflatten(self.code.output_tree, self.code.outputs)

    def check_index(self, name: str, position: int, value: int) -> None:
        """Refuse a program that reads beyond a table when this argument has this value."""
        jaxpr = self.code.jaxpr
        _check_indices(name, jaxpr, {jaxpr.invars[-len(self.code.inputs) :][position]: value})

    def uses(self, position: int) -> bool:
        """Whether the result can depend on this argument, counted among the flattened ones."""
        jaxpr = self.code.jaxpr
        return jaxpr.invars[-len(self.code.inputs) :][position] in _needed(jaxpr)


def trace(
    name: str, user: Function, args: Sequence[Any], tidy: Callable[[Any], Any] = jnp.asarray
) -> Program:
    """Trace `tidy(user(*args))`, where `args` hold shapes and types. `name` is for errors."""

    def call(leaves: tuple[Any, ...], *args: Any) -> Any:
        try:
            result = Function(leaves, user.rest, user.tree, user.backwards)(*args)
        except (TypeError, ValueError, IndexError) as error:
            shapes = ", ".join(str(jax.tree.map(lambda a: a.shape, arg)) for arg in args)
            kind = ValueError if isinstance(error, ValueError | IndexError) else TypeError
            raise kind(
                f"{name} failed on arguments of shapes {shapes}. It gets one state at a time, as "
                "JAX tracers, so it needs jax.numpy, and jnp.where in place of `if`. If a path "
                f"is (dim, n_times), transpose it. It raised: {error}"
            ) from error
        return tidy(result)

    with jax.default_matmul_precision("highest"):
        closed, output = jax.make_jaxpr(call, return_shape=True)(user.leaves, *args)
    _check_indices(name, closed.jaxpr, {})
    outputs, output_tree = jax.tree.flatten(output)
    code = _Code(
        closed.jaxpr, len(closed.consts), jax.tree.leaves(args), outputs, output_tree, user
    )
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    return Program((*constants, *jax.tree.leaves(user.leaves)), code)


def shaped(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    """A stand-in for an argument of `trace`."""
    return jax.ShapeDtypeStruct(shape, dtype)


def inner_jaxpr(equation: core.JaxprEqn) -> tuple[core.Jaxpr, Sequence[Any]] | None:
    """The body and its constants, if the equation is a plain call."""
    calls = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
    if equation.primitive.name not in calls:
        return None
    body = equation.params.get("call_jaxpr", equation.params.get("jaxpr"))
    return getattr(body, "jaxpr", body), getattr(body, "consts", ())  # type: ignore[return-value]


class _Held:
    """Any object as a dictionary key: by value if it has a hash, else by identity."""

    def __init__(self, held: Any):
        self.held = held
        self.key: Any = (type(held), held)
        try:
            hash(held)
        except TypeError:
            self.key = id(held)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and self.key == other.key


class _Code:
    """A jaxpr that compares equal to any other with the same equations."""

    def __init__(
        self,
        jaxpr: core.Jaxpr,
        n_closed_over: int,
        inputs: list[Any],
        outputs: list[Any],
        output_tree: Any,
        owner: Function,
    ):
        self.jaxpr, self.n_closed_over, self.inputs = jaxpr, n_closed_over, inputs
        self.outputs, self.output_tree = outputs, output_tree
        self.key = (_fingerprint(jaxpr, (owner.rest, owner.tree)), n_closed_over, output_tree)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Code) and self.key == other.key)


def _fingerprint(jaxpr: core.Jaxpr, owner: Hashable) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    def setting(value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            if any(True for _ in getattr(value, "consts", ())):
                return _Held(value)
            body: Any = getattr(value, "jaxpr", value)
            return _fingerprint(body, owner)
        return tuple(map(setting, value)) if isinstance(value, tuple) else _Held(value)

    def settings(equation: core.JaxprEqn) -> Hashable:
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            # A derivative rule cannot be compared, so it is known by the function that holds it.
            return setting(equation.params["call_jaxpr"]), owner
        return tuple((name, setting(value)) for name, value in equation.params.items())

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(
        (e.primitive, tuple(map(atom, (*e.invars, *e.outvars))), settings(e)) for e in jaxpr.eqns
    )
    return inputs, equations, tuple(map(atom, jaxpr.outvars))


def _needed(jaxpr: core.Jaxpr) -> set[Any]:
    """The variables on which the results depend."""
    needed = {var for var in jaxpr.outvars if isinstance(var, core.Var)}
    for equation in reversed(jaxpr.eqns):
        if needed.isdisjoint(equation.outvars):
            continue
        inputs = list(equation.invars)
        if (call := inner_jaxpr(equation)) is not None:
            inside = _needed(call[0])
            inputs = [a for a, b in zip(inputs, call[0].invars, strict=True) if b in inside]
        needed.update(var for var in inputs if isinstance(var, core.Var))
    return needed


def _check_indices(name: str, jaxpr: core.Jaxpr, known: dict[Any, Any]) -> None:
    """JAX reads `x[2]` of a shorter array as its last entry, which would pass for a model.

    This follows the whole numbers that are constant or `known`, through JAX's code for indexing.
    """
    arithmetic: dict[str, Callable[..., Any]] = {
        "lt": operator.lt,
        "add": operator.add,
        "convert_element_type": lambda i: i,
        "select_n": lambda i, *cases: cases[i],
    }
    for equation in jaxpr.eqns:
        values = [v.val if isinstance(v, core.Literal) else known.get(v) for v in equation.invars]
        if (call := inner_jaxpr(equation)) is not None:
            _check_indices(name, call[0], dict(zip(call[0].invars, values, strict=True)))
        kind, avals = equation.primitive.name, [var.aval for var in equation.invars]
        if kind in arithmetic and all(value is not None for value in values):
            if all(a.shape == () and a.dtype.kind in "bi" for a in avals):  # type: ignore
                known[equation.outvars[0]] = arithmetic[kind](*map(int, values))  # type: ignore
        elif kind == "dynamic_slice":
            shape = avals[0].shape  # type: ignore[attr-defined]
            for start, size in zip(values[1:], shape, strict=True):
                if start is not None and not 0 <= int(start) < size:
                    raise ValueError(
                        f"{name} reads index {int(start)} of an array of shape {shape}. Check that "
                        "the state has as many coordinates as the model, and each table as many "
                        "entries as there are modes. A path is (n_times, dim), and a 1-D array "
                        "counts as (n_times, 1)."
                    )
