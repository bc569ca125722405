"""Taylor-mode autodiff: all the derivatives of a function of a few variables, up to some degree.

Nested `jvp`s double the size of a program with each degree. Here each value carries an array of its
derivatives, and a product follows Leibniz's rule (Griewank and Walther, Evaluating Derivatives,
2008, chapter 13). Unlike `jax.experimental.jet`, this gives mixed derivatives, and takes any
primitive that has a `jvp`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from pathep._jax.primitives import BILINEAR, ELEMENTWISE, LINEAR
from pathep._jax.walk import apply, type_of, walk


class Monomials:
    """The monomials in n variables up to some degree, numbered so that lower degrees come first."""

    def __init__(self, n: int, degree: int):
        self.n, self.degree = n, degree
        # A monomial is held as the cumulative sums of its exponents.
        sums = np.array([*itertools.combinations_with_replacement(range(degree + 1), n)])
        self._ranks = np.array(
            [[math.comb(s + i, i + 1) for s in range(degree + 1)] for i in range(n)]
        )
        self._sums = sums[np.argsort(self._ranks[np.arange(n), sums].sum(axis=1))]
        self.degrees = self._sums[:, -1]
        # The variable i is the monomial n − i.
        self.raised = self._product(np.arange(self.count(degree - 1))[:, None], n - np.arange(n))
        """`raised[m, i]` is the number of the monomial m times the variable i."""

    def count(self, degree: int) -> int:
        """Return the number of monomials up to this degree."""
        return math.comb(self.n + degree, self.n)

    def _product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        pairs = zip(self._ranks, self._sums.T, strict=True)
        return functools.reduce(np.add, (ranks[sums[a] + sums[b]] for ranks, sums in pairs)).astype(
            np.int32
        )

    @functools.cached_property
    def leibniz(self) -> tuple[np.ndarray, ...]:
        """Each pair of monomials, their product and its binomial weight, sorted by the product."""
        partners = np.array([self.count(self.degree - s) for s in range(self.degree + 1)])[
            self.degrees
        ]
        a = np.repeat(np.arange(len(partners)), partners)
        b = np.arange(len(a)) - np.repeat(partners.cumsum() - partners, partners)
        product, exponents = self._product(a, b), np.diff(self._sums, prepend=0)
        factorial = np.cumprod([1.0, *range(1, self.degree + 1)])[exponents].prod(axis=1)
        weight, order = factorial[product] / (factorial[a] * factorial[b]), np.argsort(product)
        return *(index[order].astype(np.int32) for index in (a, b, product)), weight[order]


monomials = functools.lru_cache(maxsize=8)(Monomials)


class _Series(NamedTuple):
    """A value that depends on the variables."""

    derivatives: Array
    """One entry along the first axis for each monomial up to `degree`."""
    degree: int
    is_tangent: bool = False
    """Whether this is a tangent inside a `jvp`, to which only linear maps are applied."""


_Value = _Series | Array


def derivatives(function: Callable[[Array], Array], n: int, degree: int, dtype: np.dtype) -> Array:
    """Return the derivatives at 0 of a function of n variables, one for each of `monomials`."""
    table = monomials(n, degree)
    seed = np.zeros((table.count(degree), n), dtype)
    seed[table.raised[0], np.arange(n)] = 1
    (result,) = _evaluate(table, lambda x: [function(x)], [_Series(jnp.asarray(seed), degree)])
    return _padded(result, len(seed))


def _evaluate(
    table: Monomials, function: Callable[..., Sequence[Array]], inputs: Sequence[_Value]
) -> list[_Value]:
    closed = jax.make_jaxpr(function)(*map(_primal, inputs))
    jaxpr = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
    has_rule = lambda equation, _: equation.primitive.name == "custom_jvp_call"
    constant = lambda value, like: jnp.asarray(value, like.dtype)
    rule = functools.partial(_rule, table)
    return walk(core.ClosedJaxpr(jaxpr, closed.consts), inputs, rule, constant, opaque=has_rule)


def _primal(value: _Value) -> Array:
    return value.derivatives[0] if isinstance(value, _Series) else value


def _padded(value: _Value, length: int) -> Array:
    rows = value.derivatives if isinstance(value, _Series) else value[None]
    return jnp.pad(rows, [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def _is_inexact(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def _rule(table: Monomials, equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, varying = equation.primitive.name, [isinstance(a, _Series) for a in operands]
    floats = [_is_inexact(type_of(var).dtype) for var in equation.outvars]
    if not (any(varying) and any(floats)) or name == "stop_gradient":
        return [*apply(equation, [*map(_primal, operands)])]
    series = [a for a in operands if isinstance(a, _Series)]
    degree, is_tangent = max(a.degree for a in series), any(a.is_tangent for a in series)
    if name == "div" and varying[1]:
        return _evaluate(table, lambda a, b: [a * lax.integer_pow(b, -1)], operands)
    # A `gather` that fills with a number other than zero is not linear.
    is_linear = name in LINEAR and not np.nan_to_num(equation.params.get("fill_value") or 0)
    if is_linear:
        varying = [_is_inexact(type_of(var).dtype) for var in equation.invars]

    def function(*values: Array) -> list[Array]:
        """Run the equation on new values of the operands that vary."""
        given = iter(values)
        return apply(
            equation, [next(given) if v else a for a, v in zip(operands, varying, strict=True)]
        )

    rows = [_padded(a, table.count(degree)) for a in itertools.compress(operands, varying)]
    if name in BILINEAR and all(varying):
        results = [_leibniz(table, degree, function, *rows)]
    elif is_linear or name in BILINEAR or name in ("div", "convert_element_type"):
        results = jax.vmap(function)(*rows)
    elif (name in ELEMENTWISE or name == "custom_jvp_call") and all(floats) and not is_tangent:
        results = _chain_rule(table, degree, function, rows)
    else:
        results = _nested(table, degree, function, rows)
    return [_Series(a, degree, is_tangent) if _is_inexact(a.dtype) else a[0] for a in results]


def _scaled(factors: np.ndarray, rows: Array) -> Array:
    return factors.astype(rows.dtype).reshape(-1, *[1] * (rows.ndim - 1)) * rows


def _leibniz(
    table: Monomials, degree: int, product: Callable[..., list[Array]], a: Array, b: Array
) -> Array:
    """Return the derivatives of a bilinear function."""
    pairs = math.comb(2 * table.n + degree, degree)
    left, right, target, weight = (column[:pairs] for column in table.leibniz)
    terms = _scaled(weight, jax.vmap(product)(a[left], b[right])[0])
    return jax.ops.segment_sum(terms, target, len(a), indices_are_sorted=True)


def _chain_rule(
    table: Monomials, degree: int, function: Callable[..., list[Array]], rows: list[Array]
) -> list[Array]:
    """Apply the chain rule to Euler's operator x·∇, which scales each derivative by its degree.

    The function's `jvp` then needs its arguments to one degree less, so the recursion ends.
    """
    degrees, n = table.degrees[: table.count(degree)], len(rows)
    lower = [
        _Series(a[: table.count(degree - 1)], degree - 1) if degree > 1 else a[0] for a in rows
    ]
    tangents = [_Series(_scaled(degrees, a), degree, True) for a in rows]
    jvp = lambda *both: jax.jvp(function, both[:n], both[n:])[1]
    changes, values = _evaluate(table, jvp, [*lower, *tangents]), function(*(a[0] for a in rows))
    return [
        jnp.concatenate([value[None], _scaled(1 / degrees[1:], _padded(change, len(degrees))[1:])])
        for value, change in zip(values, changes, strict=True)
    ]


def _nested(
    table: Monomials, degree: int, function: Callable[..., list[Array]], rows: list[Array]
) -> list[Array]:
    """Take one nested `jvp` per monomial of the top degree. That also gives its divisors."""
    variables = np.array([*itertools.combinations_with_replacement(range(table.n), degree)])
    factors = np.zeros((len(variables), 1), int)
    for variable in variables.T:
        factors = np.hstack([factors, table.raised[factors, variable[:, None]]])

    def lifted(*values: Array) -> list[Array]:
        if len(values[0]) == 1:
            return [a[None] for a in function(*(a[0] for a in values))]
        primals, tangents = zip(*(jnp.split(a, 2) for a in values), strict=True)
        pairs = zip(*jax.jvp(lifted, primals, tangents), strict=True)
        return [jnp.concatenate([a, b if _is_inexact(a.dtype) else a]) for a, b in pairs]

    first = np.unravel_index(np.unique(factors, return_index=True)[1], factors.shape)
    return [a[first] for a in jax.vmap(lifted)(*(a[factors] for a in rows))]
