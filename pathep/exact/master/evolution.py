"""The solution of a master equation at a finite time, by uniformisation.

With λ the largest escape rate, exp(Wt) = Σ_k Poisson(k; λt) (1 + W/λ)^k. No term is negative, so
the tails keep their relative accuracy. See Jensen, Skand. Aktuarietidskr. 36, 87 (1953).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import nan_unless
from pathep._jax.tracers import eval_context, namespace
from pathep._numerics.arrays import fori_loop, matmul, segment_sum
from pathep._numerics.exponential import propagator
from pathep._numerics.protocol import scan_protocol
from pathep._types import AnyArray, Scalar
from pathep.exact.master.sparse import SparseMatrix
from pathep.laws.generators.base import Generator

_MIN_TIME_STEPS = 256
_MAX_JUMPS = 1e8
_MAX_DENSE_STATES = 2000
_DENSE_STEPS = 256

_Pair = tuple[AnyArray, AnyArray]


def propagate(
    W: SparseMatrix, p: AnyArray, span: Scalar, edge_weights: AnyArray, has_negative_rates: bool
) -> tuple[AnyArray, AnyArray]:
    """Return p exp(W span), and the largest value of p·`edge_weights` on the way."""
    xp, n = namespace(W, p, span, edge_weights), len(p)
    fastest = segment_sum(W.row, namespace(W).abs(W.value), n).max()
    fastest = fastest / (1 if has_negative_rates else 2)  # A row holds each rate twice.
    fastest = xp.where(fastest == 0, 1, fastest)
    if xp is jnp:
        fastest, p = lax.stop_gradient(fastest), jnp.asarray(p)
    jumps = fastest * span
    if xp is np and n <= _MAX_DENSE_STATES and jumps > _jumps_per_squaring(n):
        return _propagate_by_squaring(W, p, span, edge_weights)
    valid = (jumps >= 0) & (jumps < _MAX_JUMPS)
    jumps = xp.where(valid, jumps, 0)
    # The time is cut into pieces so that exp(−mean) does not underflow. With negative rates the
    # pieces are shorter, because the powers grow before they cancel.
    max_mean = 16 if has_negative_rates else 500 if p.dtype == np.float64 else 60
    pieces = xp.maximum(xp.ceil(jumps / max_mean), 1)
    mean = jumps / pieces
    identity = SparseMatrix.diagonal(xp.ones(n, p.dtype))
    matrix = SparseMatrix.sum(W.T._replace(value=W.value / fastest), identity)
    step = matrix.to_scipy(n) if xp is np else matrix

    def add_term(k: Scalar, carry: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        power, weight, total, edge = carry
        power, weight = step @ power, weight * mean / (k + 1)
        edge = xp.maximum(edge, (k < mean) * matmul(power, edge_weights))
        return power, weight, total + weight * power, edge

    def one_piece(_: Scalar, carry: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        p, edge = carry
        weight, terms = xp.exp(-mean), mean + 9 * xp.sqrt(mean) + 25
        first: tuple[AnyArray, ...] = p, weight, weight * p, edge
        total, edge = fori_loop(terms, add_term, first, xp)[2:]
        return total / total.sum(), edge

    edge: AnyArray = matmul(p, edge_weights)
    end, edge = fori_loop(pieces, one_piece, (p, edge), xp)
    return nan_unless(valid, end), xp.maximum(edge, matmul(end, edge_weights))


def propagate_stiff(W: SparseMatrix, p: AnyArray, span: Array, edge_weights: AnyArray) -> _Pair:
    """Do as `propagate` on traced values, but by squaring if that is faster. It compiles both."""
    jumps = lax.stop_gradient(segment_sum(W.row, jnp.abs(W.value), len(p)).max() / 2 * span)
    stiff = jumps > _jumps_per_squaring(len(p))
    found = propagate(W, p, jnp.where(stiff, 0, span), edge_weights, False)
    # A loop of one turn or none. Unlike a `cond`, `vmap` skips it if no element needs it.
    return fori_loop(stiff, lambda *_: _propagate_by_squaring(W, p, span, edge_weights), found, jnp)


def _jumps_per_squaring(n: int) -> float:
    """Return how many jumps of uniformisation cost as much as squaring a matrix of n states."""
    return 5e4 + n**3 / 5e3


def _propagate_by_squaring(
    W: SparseMatrix, p: AnyArray, span: Scalar, edge_weights: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Propagate a small, stiff system, at a cost that hardly grows with the time."""
    xp, args = namespace(W, p, span), (_dense_rates(W, len(p)), span / _DENSE_STEPS)
    P = compiled_propagator(*args) if xp is jnp else in_float64(compiled_propagator, *args)

    def step(_: Scalar, carry: _Pair) -> _Pair:
        p = matmul(carry[0], P)
        return p, xp.maximum(carry[1], matmul(p, edge_weights))

    first: _Pair = p, matmul(p, edge_weights)
    p, edge = fori_loop(_DENSE_STEPS, step, first, xp)
    return p / p.sum(), edge


def dense_velocity(W: SparseMatrix, start: AnyArray, t: Scalar) -> AnyArray | None:
    """Return `velocity` for values that are not traced, or None if the states are too many."""
    n = len(start)
    return in_float64(velocity, _dense_rates(W, n), start, t) if n <= _MAX_DENSE_STATES else None


@jax.jit
def velocity(rates: Array, start: Array, t: Array) -> Array:
    """Return dp/dt, by differentiating the squarings that give p.

    Its error is near eps/t. That of p W would be eps times the fastest rate.
    """
    return jax.jvp(lambda t: matmul(start, propagator(rates, t)), (t,), (jnp.ones_like(t),))[1]


compiled_propagator = jax.jit(propagator)


def in_float64(function: Callable[..., Array], *args: Scalar) -> np.ndarray:
    """Run a compiled function at once and in float64, on values that are not traced."""
    with eval_context(), jax.enable_x64(True):
        return np.asarray(function(*(np.asarray(a, np.float64) for a in args)))


def _dense_rates(W: SparseMatrix, n: int) -> AnyArray:
    off_diagonal = namespace(W).where(W.row == W.column, 0, W.value)
    return segment_sum(W.row * n + W.column, off_diagonal, n * n).reshape(n, n)


def max_time_step(generator: Generator, end: Scalar) -> Array:
    """Return the longest time step up to `end` that cannot skip a pulse of the protocol."""
    end = lax.stop_gradient(jnp.asarray(end))
    if not generator.time_dependent:
        return end / _MIN_TIME_STEPS
    resolved = scan_protocol(generator, jnp.stack([0 * end, end]))[2]
    return jnp.minimum(resolved, end / _MIN_TIME_STEPS)
