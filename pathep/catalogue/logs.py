"""Arithmetic on logarithms of probabilities, in which −inf gives no NaN, nor does its gradient."""

import jax
import jax.numpy as jnp
from jax import Array

from pathep._numerics.arrays import log


def finite(x: Array) -> Array:
    """x with its infinities replaced by 0: the inner half of a double `where`."""
    return jnp.where(jnp.isinf(x), 0, x)


def times(weight: Array, logarithm: Array) -> Array:
    """weight · logarithm for weight ≥ 0, with 0 · inf = 0."""
    return jnp.where(jnp.isinf(logarithm) & (weight > 0), logarithm, weight * finite(logarithm))


def log_sum(terms: Array, axis: int = -1) -> Array:
    """ln Σ exp(terms)."""
    shift = jax.lax.stop_gradient(finite(terms.max(axis, keepdims=True)))
    return log(jnp.exp(terms - shift).sum(axis)) + shift.squeeze(axis)


def log_normal(x: Array, variance: Array) -> Array:
    """ln of the centred normal density; with no variance, +inf at 0 and −inf elsewhere."""
    point = variance == 0
    variance = jnp.where(point, 1, variance)
    spread = -(x**2) / (2 * variance) - jnp.log(2 * jnp.pi * variance) / 2
    return jnp.where(point, jnp.where(x == 0, jnp.inf, -jnp.inf), spread)
