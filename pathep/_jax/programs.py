"""Users' functions, as pytrees and as traced programs.

`jax.jit` caches a function by its identity. That recompiles for every new lambda and, worse, keeps
the old value of a global that a notebook has since changed. So each call of the package traces
the user's functions again, into a `Program`. Two programs share compiled code if they have the same
equations. The arrays and tracers that a function holds or closes over are the program's leaves, and
so are the numbers that have changed since an earlier call (see `literals`).
"""

import inspect
from collections.abc import Callable, Hashable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from pathep._jax.fingerprints import ByValue, fingerprint
from pathep._jax.indices import check_indices
from pathep._jax.literals import with_changing_literals_as_arguments
from pathep._jax.precision import make_precise_jaxpr
from pathep._jax.pytrees import Node
from pathep._jax.walk import walk
from pathep._types import AnyArray, PyTree, Shape, UserFunction, describe


class Function(Node):
    """A user's callable, as a pytree whose only leaves are its arrays and floats.

    With `backwards`, the sign of the last argument, the time, is flipped before the call.
    """

    leaves: tuple[AnyArray | float | None, ...]
    others: tuple[ByValue | None, ...] = eqx.field(static=True)
    """The callable's other leaves. At each position, either this or `leaves` holds None."""
    tree: PyTreeDef = eqx.field(static=True)
    backwards: bool = eqx.field(static=True, default=False)

    def __call__(self, *args: PyTree) -> PyTree:
        if self.backwards:
            args = (*args[:-1], -args[-1])
        return self.original(*args)

    @property
    def original(self) -> UserFunction:
        """The callable as the user gave it."""
        parts = [a if b is None else b.value for a, b in zip(self.leaves, self.others, strict=True)]
        return jax.tree.unflatten(self.tree, parts)

    def __reduce__(self) -> tuple[UserFunction, tuple[UserFunction, bool]]:
        # Only the callable is pickled. The static fields hold ids, which another process lacks.
        return _wrap, (self.original, self.backwards)


def as_function(name: str, value: object, *arguments: str) -> Function:
    """Wrap a user's callable, after checking that it accepts `arguments` of these names."""
    if isinstance(value, Function):
        return value
    expected = f"{name} must be a function {name}({', '.join(arguments)})"
    if not callable(value):
        raise TypeError(f"{expected}; got {describe(value)}.")
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        pass  # Some built-in callables have no signature.
    else:
        try:
            signature.bind(*arguments)
        except TypeError:
            raise TypeError(f"{expected}; got one with the signature {signature}.") from None
    return _wrap(value, backwards=False)


def _wrap(function: UserFunction, backwards: bool) -> Function:
    parts, tree = jax.tree.flatten(function)
    numeric = [eqx.is_array(part) or isinstance(part, float) for part in parts]
    leaves = tuple(part if flag else None for part, flag in zip(parts, numeric, strict=True))
    others = tuple(
        None if flag else ByValue(part) for part, flag in zip(parts, numeric, strict=True)
    )
    return Function(leaves, others, tree, backwards)


def reversed_in_time(value: PyTree) -> PyTree:
    """Return a `Function` that reads its protocol at −t. Any other value is returned unchanged."""
    if isinstance(value, Function):
        return Function(value.leaves, value.others, value.tree, not value.backwards)
    return value


class Program(Node):
    """A function traced at fixed argument shapes. Equal programs share compiled code."""

    constants: tuple[AnyArray, ...]
    code: "Code" = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        flat = jax.tree.leaves(args)
        pairs = zip(flat, self.code.inputs, strict=True)
        flat = [
            jnp.asarray(a, like.dtype) if isinstance(like.dtype, np.dtype) else a
            for a, like in pairs
        ]
        out = jax.core.eval_jaxpr(self.code.jaxpr, (), *self.constants, *flat)
        return jax.tree.unflatten(self.code.output_tree, [jnp.asarray(leaf) for leaf in out])

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes that the program returns."""
        return jax.tree.unflatten(self.code.output_tree, self.code.outputs)

    @property
    def has_effects(self) -> bool:
        """Whether the program has a side effect, such as `jax.debug.print`."""
        return bool(self.code.jaxpr.effects)

    @property
    def has_custom_vjp(self) -> bool:
        """Whether the result depends on a `jax.custom_vjp`, which has no forward derivative."""
        is_vjp = lambda equation, _: equation.primitive.name == "custom_vjp_call"
        rule = lambda equation, flags: (
            [any(flags) or is_vjp(equation, flags)] * len(equation.outvars)
        )
        inputs = [False] * (len(self.constants) + len(self.code.inputs))
        return any(walk(self.code.jaxpr, inputs, rule, lambda *_: False, any, is_vjp))

    def check_index(self, name: str, position: int, value: int) -> None:
        """Raise an error if an index is out of range when this argument has this value."""
        arguments: list[np.ndarray | None] = [None] * len(self.code.inputs)
        arguments[position] = np.asarray(value, self.code.inputs[position].dtype)
        check_indices(name, self.code.jaxpr, [*self.constants, *arguments])

    def uses(self, position: int) -> bool:
        """Return whether the result can depend on the flattened argument at this position."""
        arguments = [False] * len(self.code.inputs)
        arguments[position] = True
        inputs = [False] * len(self.constants) + arguments
        rule = lambda equation, operands: [any(operands)] * len(equation.outvars)
        return any(walk(self.code.jaxpr, inputs, rule, lambda *_: False, any))


def programs_in(tree: PyTree) -> Iterator[tuple[Hashable, Program]]:
    """Yield each program in a pytree, with the key under which its parent holds it."""
    for keys, node in jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Program)):
        if isinstance(node, Program):
            yield keys[-1], node


def trace(
    name: str, user: Function, args: Sequence[PyTree], tidy: Callable[..., PyTree] = jnp.asarray
) -> Program:
    """Trace `tidy(user(*args))`, where `args` hold shapes and dtypes. `name` is for errors."""

    def call(leaves: PyTree, *args: PyTree) -> PyTree:
        try:
            result = Function(leaves, user.others, user.tree, user.backwards)(*args)
        except (TypeError, ValueError, IndexError) as error:
            shapes = ", ".join(str(jax.tree.map(lambda a: a.shape, arg)) for arg in args)
            kind = ValueError if isinstance(error, ValueError | IndexError) else TypeError
            raise kind(
                f"{name} failed on arguments of shapes {shapes}. It gets one state at a time, as "
                "JAX tracers, so it needs jax.numpy, and jnp.where in place of `if`. If a path "
                f"is (dim, n_times), transpose it. It raised: {error}"
            ) from error
        return tidy(result)

    closed, output = make_precise_jaxpr(call, user.leaves, *args)
    jaxpr, constants = _without_constants(closed)
    constants, inputs = constants + jax.tree.leaves(user.leaves), jax.tree.leaves(args)
    check_indices(name, jaxpr, constants + [None] * len(inputs))
    if (general := with_changing_literals_as_arguments(name, jaxpr)) is not None:
        jaxpr, held = _without_constants(general[0])
        constants = [*held, *general[1], *constants]
    return Program(tuple(constants), Code(jaxpr, inputs, output))


def program_where(condition: AnyArray, if_true: Program, if_false: Program) -> Program:
    """Return a program that gives the array from one of two others, which take the same inputs."""
    pick = lambda condition, a, b, *args: jnp.where(condition, a(*args), b(*args))
    both = jax.tree_util.Partial(pick, condition, if_true, if_false)
    return trace("A function", _wrap(both, backwards=False), if_true.code.inputs)


def _without_constants(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[AnyArray]]:
    """Make the constants the first arguments, so that the code holds none of their values."""
    body, info = closed.jaxpr, closed.jaxpr.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr(
        (), (*body.constvars, *body.invars), body.outvars, body.eqns, body.effects, info
    )
    return jaxpr, [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]


def shaped(shape: Shape, dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    """Return a placeholder for an argument of `trace`."""
    return jax.ShapeDtypeStruct(shape, dtype)


class Code:
    """A jaxpr that compares equal to any other with the same equations."""

    def __init__(self, jaxpr: core.Jaxpr, inputs: list[jax.ShapeDtypeStruct], output: PyTree):
        self.jaxpr, self.inputs = jaxpr, inputs
        self.outputs, self.output_tree = jax.tree.flatten(output)
        self.key = (fingerprint(jaxpr), self.output_tree)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self.key == other.key)
