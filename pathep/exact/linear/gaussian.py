"""Normal distributions whose covariance may be singular."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from pathep._numerics.arrays import matmul


class Factors(NamedTuple):
    """C + (a variance along each direction that has none) = L Lᵀ."""

    lower: Array
    null: Array
    """Orthonormal columns that span the directions without variance; the others are zero."""
    filling: Array
    """The variance given to each column of `null`."""


def factors(covariance: Array) -> Factors:
    """Directions are judged by their correlations, so that units do not matter."""
    C = lax.stop_gradient(covariance)
    variance = jnp.where(jnp.diag(C) > 0, jnp.diag(C), 1)
    width = jnp.sqrt(variance)
    values, vectors = jnp.linalg.eigh(C / jnp.outer(width, width))
    flat = values < negligible(C)
    # The eigenvalues ascend, so the first columns of Q span the null directions.
    basis = jnp.linalg.qr(vectors / width[:, None])[0]
    null, filling = basis * flat[None], matmul(variance, basis**2)
    lower = jnp.linalg.cholesky(covariance + matmul(null * filling[None], null.T))
    return Factors(lower, null, jnp.where(flat, filling, 1))


def negligible(matrix: Array) -> float:
    """The fraction of a variance that rounding can leave along a conserved direction."""
    return float(jnp.finfo(matrix.dtype).eps) ** 0.75


def whitened(parts: Factors, v: Array) -> Array:
    """L⁻¹ v."""
    return solve_triangular(parts.lower, v, lower=True)


def log_normal(x: Array, mean: Array, covariance: Array) -> Array:
    """ln P(x), per unit volume of the directions that have variance; −inf away from those."""
    parts, deviation = factors(covariance), x - mean
    off = matmul(deviation, parts.null)
    size = abs(x) + abs(mean) + jnp.sqrt(abs(jnp.diag(covariance)))
    outside = (abs(off) > negligible(covariance) ** 0.5 * matmul(size, abs(parts.null))).any()
    rank = (~parts.null.any(axis=0)).sum().astype(covariance.dtype)
    log_det = 2 * jnp.log(jnp.diag(parts.lower)).sum() - jnp.log(parts.filling).sum()
    squares = (whitened(parts, deviation) ** 2).sum()
    return jnp.where(outside, -jnp.inf, -(squares + log_det + rank * math.log(2 * math.pi)) / 2)
