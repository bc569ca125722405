"""The stationary distribution of a matrix of rates, with no subtraction.

The method is that of Grassmann, Taksar and Heyman, Oper. Res. 33, 1107 (1985).
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from pathep._jax.tracers import is_traced, namespace
from pathep._numerics.arrays import scan
from pathep._numerics.derivatives import with_derivative
from pathep._types import AnyArray

_Pair = tuple[AnyArray, AnyArray]


def dense_limit(rates: AnyArray, start: AnyArray) -> _Pair:
    """Return the limit of `start` under a matrix of rates, and how many closed classes it fills."""
    if not is_traced(rates, start):
        return _limit(rates, start)

    def transient_states_first(args: tuple[Array, Array]) -> _Pair:
        """Only in this order of elimination is the derivative right in a rate that is zero."""
        rates, start = args
        order = jnp.argsort(_limit(lax.stop_gradient(rates), jnp.ones_like(start))[0])
        p, n_classes = _limit(rates[order][:, order], start[order])
        return p[jnp.argsort(order)], n_classes

    return with_derivative(lambda args: _limit(*args), transient_states_first)((rates, start))


def _limit(rates: AnyArray, start: AnyArray) -> _Pair:
    xp = namespace(rates, start)
    rates, start, index = xp.asarray(rates), xp.asarray(start), xp.arange(len(start))

    def eliminate(carry: _Pair, k: AnyArray) -> tuple[_Pair, tuple[AnyArray, ...]]:
        """Redirect the jumps into k to where k sends them. A state with no exit stays as a root."""
        w, mass = carry
        other = index != k
        inflow, outflow = xp.where(other, w[:, k], 0), xp.where(other, w[k], 0)
        is_root = outflow.sum() == 0
        escape = xp.where(is_root, 1, outflow.sum())
        onward, kept = outflow / escape, other | is_root
        w = xp.where(kept[:, None] & kept[None], w + xp.outer(inflow, onward), 0)
        mass = xp.where(kept, mass + mass[k] * onward, 0)
        successor = xp.where(is_root, k, xp.argmax(onward).astype(k.dtype))
        return (w, mass), (xp.where(is_root, 0, inflow / escape), is_root, successor)

    (_, mass), (inflows, roots, successors) = scan(eliminate, (rates, start), index, xp)

    def back_substitute(carry: _Pair, item: tuple[AnyArray, ...]) -> tuple[_Pair, None]:
        """Set p_k = Σ_j p_j w_jk / escape. Each class, labelled by its root, stays normalised."""
        (p, label), (k, inflow, successor) = carry, item
        own = label[successor]
        weight = xp.where(label == own, p * inflow, 0).sum()  # Other classes add only a derivative.
        label = xp.where(index == k, own, label)
        p = p + xp.where(index == k, weight, 0)
        return (xp.where(label == own, p / (1 + weight), p), label), None

    # A state of weight zero joins the class to which it leads, and so keeps its derivative.
    items = index[::-1], inflows[::-1], successors[::-1]
    (p, label), _ = scan(back_substitute, (roots.astype(rates.dtype), index), items, xp)
    return p * mass[label], (mass > 0).sum()


@jax.jit
def limit_of_uniform(rates: Array) -> tuple[Array, Array]:
    """Return the limit of equal probabilities, and the number of closed classes."""
    return cast(tuple[Array, Array], dense_limit(rates, jnp.full_like(rates[0], 1 / len(rates))))
