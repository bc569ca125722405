"""The master equation in logarithms, so that the smallest probability keeps its digits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from pathep._numerics.arrays import log
from pathep.catalogue.logs import finite, log_sum

# t = inf stands for 2^100 of the shortest waiting time. A state that drains has ln P far
# below _DRAINED by then, which no stationary probability does.
_FOREVER = 100
_DRAINED = -1e7


def log_propagator(w: Array, stay: Array, t: Array, square: Callable[[Array], Array]) -> Array:
    """ln exp(wt) = lim ln (1 + wt/2^s)^(2^s), by s squarings that add only positive terms.

    `w` holds the rates of leaving along its last axis, `stay` marks the entries for staying put,
    and `square` composes the logarithm of a propagator with itself.
    """
    escape = w.sum(-1, keepdims=True)
    fastest = jax.lax.stop_gradient(jnp.where(escape.max() > 0, escape.max(), 1))
    jumps = fastest * jnp.minimum(finite(t), 2.0**_FOREVER / fastest)
    jumps = jnp.where(jnp.isinf(t), 2.0**_FOREVER, jumps)
    # Each halving beyond one jump a step gains a bit; 12 spare ones serve distant states.
    precision = jnp.finfo(w.dtype).nmant + 12
    halvings = precision + jnp.ceil(jnp.log2(jnp.maximum(jax.lax.stop_gradient(jumps), 1)))
    log_step = log(jumps) - jnp.log(fastest) - halvings * jnp.log(2)
    log_g = jnp.where(stay, jnp.log1p(-escape * jnp.exp(log_step)), log(w) + log_step)

    def double(log_g: Array) -> Array:
        log_g = square(log_g)
        return log_g - log_sum(log_g)[..., None]  # or rounding would double with it

    def step(log_g: Array, i: Array) -> tuple[Array, None]:
        return jax.lax.cond(i < halvings, double, lambda same: same, log_g), None

    log_g, _ = jax.lax.scan(
        jax.checkpoint(step), log_g, jnp.arange(precision + _FOREVER, dtype=halvings.dtype)
    )
    return jnp.where(jnp.isinf(t) & (log_g < _DRAINED), -jnp.inf, log_g)


def log_probabilities(w: Array, p0: Array, t: Array) -> Array:
    """ln P(t) = ln [p0 exp(wt)], for a rate matrix w with a zero diagonal."""
    square = lambda g: log_sum(g[:, :, None] + g[None, :, :], axis=1)
    log_g = log_propagator(w, jnp.eye(len(w), dtype=bool), t, square)
    # p0 stays outside the logarithm, so that the derivative at p0 = 0 is not lost.
    shift = jax.lax.stop_gradient(finite((log(p0)[:, None] + log_g).max(0)))
    largest = jnp.log(jnp.finfo(w.dtype).max) / 2
    exponent = jnp.where(p0[:, None] == 0, jnp.minimum(log_g - shift, largest), log_g - shift)
    return log((p0[:, None] * jnp.exp(exponent)).sum(0)) + shift


def edge_rates(log_p: Array, w: Array, log_q: Array, w_back: Array) -> tuple[Array, Array]:
    """Ṡ_i and Ṡ_e of edges with the fluxes p·w one way and q·w_back the other, summed.

    Ṡ_i = Σ (p w − q w_back) ln(p w / q w_back),   Ṡ_e = −Σ (p w − q w_back) ln(w / w_back).
    """
    forth, back = log_p + log(w), log_q + log(w_back)
    current = jnp.exp(forth) - jnp.exp(back)
    one_way = jnp.isinf(forth) != jnp.isinf(back)
    production = jnp.where(one_way, jnp.inf, current * (finite(forth) - finite(back)))
    irreversible = one_way & ((w == 0) | (w_back == 0))
    flow = jnp.where(irreversible, -jnp.inf, -current * (finite(log(w)) - finite(log(w_back))))
    return production.sum(), flow.sum()


def chain_rates(w: Array, log_p: Array) -> tuple[Array, Array]:
    """Ṡ_i and Ṡ_e of a chain with the rate matrix w in the distribution p."""
    production, flow = edge_rates(log_p[:, None], w, log_p[None, :], w.T)
    return production / 2, flow / 2  # every edge came twice


def look_up(log_p: Array, n: Array) -> Array:
    """log_p[n], and −inf for a state that does not exist."""
    exists = (n >= 0) & (n < len(log_p)) & (n == jnp.round(n))
    return jnp.where(exists, log_p[n.astype(int)], -jnp.inf)
