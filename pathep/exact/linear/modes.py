"""A linear field that is the same everywhere, as one small diffusion for each wavevector.

The coordinates of a wavevector are √2 times the real and the imaginary parts of its amplitudes. A
sum over the field's coordinates is a sum over these diffusions, with the `weights`.
"""

import functools
import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from pathep._checks import nan_unless
from pathep._jax.programs import Program
from pathep._numerics import fourier, homogeneity
from pathep._numerics.arrays import matmul, zero_if_below
from pathep._numerics.jacobians import hashed_weights
from pathep._numerics.semidefinite import log_normal, negligible
from pathep._types import Shape
from pathep.laws.covariance import factorise
from pathep.laws.generators.field import FieldFokkerPlanck
from pathep.laws.generators.fokker_planck import FokkerPlanck

_ROUNDING_ULPS = 4

LinearMap = Callable[[Array], Array]


def weights(grid: Shape, dtype: np.dtype) -> np.ndarray:
    """Return 1 for each wavevector, or ½ if the list holds −q as well."""
    return (fourier.multiplicity(grid).ravel() / 2).astype(dtype)


def vectors_of(field: Array) -> Array:
    """Return the coordinates of a field, with one row per wavevector."""
    modes = math.sqrt(2) * fourier.to_modes(field).reshape(len(field), -1).T
    return jnp.hstack([modes.real, modes.imag])


def field_of(vectors: Array, grid: Shape) -> Array:
    """Undo `vectors_of`."""
    modes = lax.complex(*jnp.split(vectors.T, 2)).reshape(-1, *fourier.multiplicity(grid).shape)
    return fourier.to_field(modes, grid) / math.sqrt(2)


def matrices_of(symbol: Array) -> Array:
    """Return the real matrix that a symbol is for each wavevector."""
    M = jnp.moveaxis(symbol.reshape(*symbol.shape[:2], -1), -1, 0)
    return jnp.block([[M.real, -M.imag], [M.imag, M.real]])


def symbol_of(matrices: Array, grid: Shape) -> Array:
    """Undo `matrices_of`."""
    n = matrices.shape[-1] // 2
    M = jnp.moveaxis(lax.complex(matrices[:, :n, :n], matrices[:, n:, :n]), 0, -1)
    return M.reshape(n, n, *fourier.multiplicity(grid).shape)


def checked_symbol(along: LinearMap, like: Array) -> Array:
    """Return the symbol of a linear map, or NaN if the map is not the same everywhere.

    What is zero up to rounding, such as the rate of a conserved mass, is made exactly zero.
    """
    symbol = fourier.symbol(along, like)
    largest = abs(symbol).max(axis=range(2, symbol.ndim), keepdims=True)
    rounding = lax.stop_gradient(_ROUNDING_ULPS * jnp.finfo(like.dtype).eps * largest)
    fits = fourier.has_symbol(along, symbol, like)
    parts = (nan_unless(fits, zero_if_below(a, rounding)) for a in (symbol.real, symbol.imag))
    return lax.complex(*parts)


def _linear_maps(field: FieldFokkerPlanck, t: Array) -> list[LinearMap]:
    """Return each drift's Jacobian, and the product with D unless that is known to be uniform."""
    origin = jnp.zeros(field.shape, field.dtype)
    jacobians = [jax.linearize(functools.partial(f, t=t), origin)[1] for f in _drifts(field)]
    return jacobians + ([] if field.uniform_noise else [lambda v: field.diffusion(origin, t) * v])


def _drifts(field: FieldFokkerPlanck) -> list[Callable[..., Array]]:
    """Return the drift, and that with its odd parameters flipped if it has any."""
    return [field.drift, field.image.drift] if field.has_odd_parameters else [field.drift]


@jax.jit
def diffusions_of(field: FieldFokkerPlanck, t: Array) -> FokkerPlanck:
    """Return the diffusion of each wavevector at time t, along a first axis of every array.

    The drift is NaN unless the field's coefficients are the same everywhere.
    """
    origin = jnp.zeros(field.shape, field.dtype)
    symbols = [checked_symbol(along, origin) for along in _linear_maps(field, t)]
    homogeneous = jnp.isfinite(jnp.array(symbols[1:])).all()
    d = fourier.kept_half(field.covariance(origin, t).root).reshape(len(origin), -1).T ** 2
    shape = (2 * len(origin),)
    parity = field.parity and tuple(np.resize(field.parity, shape).tolist())

    def of_modes(drift: Callable[..., Array], L: Array) -> Program:
        constant = drift(origin, t)
        size = jnp.linalg.norm(lax.stop_gradient(constant).reshape(len(origin), -1), axis=1)
        rounding = _ROUNDING_ULPS * jnp.finfo(field.dtype).eps * jnp.tile(size, 2)[None]
        b = zero_if_below(vectors_of(constant), rounding)
        return cast(Program, Partial(_affine, nan_unless(homogeneous, matrices_of(L)), b))

    def diffusion(d: Array, drift: Program, reversed_drift: Program | None = None) -> FokkerPlanck:
        return FokkerPlanck(
            shape=shape,
            dtype=field.dtype,
            time_dependent=False,
            parity=parity,
            ring=None,
            walls=None,
            given_drift=drift,
            given_reversed_drift=reversed_drift,
            given_diffusion=factorise(jnp.tile(d, 2), shape),
            convention=None,
        )

    return jax.vmap(diffusion)(d, *map(of_modes, _drifts(field), symbols))


def _affine(A: Array, b: Array, x: Array, mode: None, t: Array) -> Array:
    return matmul(A, x) + b


def is_homogeneous(field: FieldFokkerPlanck) -> Array:
    """Return whether the coefficients are the same everywhere, at t = 0."""
    diffusions = diffusions_of(lax.stop_gradient(field), jnp.zeros((), field.dtype))
    return jnp.isfinite(cast(Partial, diffusions.given_drift).args[0]).all()


def stays_homogeneous(field: FieldFokkerPlanck) -> Array:
    """Return whether the coefficients still are if any of their traced parameters changes."""
    v = hashed_weights(jnp.zeros((2, *field.shape), field.dtype)) - 1.5
    return homogeneity.stays_homogeneous(_overlap, field, v)


def _overlap(field: FieldFokkerPlanck, v: Array) -> Array:
    maps = _linear_maps(field, jnp.ones((), field.dtype))
    return jnp.stack([jnp.sum(v[0] * along(v[1])) for along in maps]).sum()


def moments_of(mean: Array, structure_factor: Array) -> Array:
    """Return the moments of each wavevector, with its mean above its covariance."""
    covariances = matrices_of(fourier.kept_half(structure_factor)).astype(mean.dtype)
    return jnp.concatenate([vectors_of(mean)[:, None], covariances], axis=1)


@jax.jit
def log_density(x: Array, moments: Array) -> Array:
    """Return ln P(x), for a Gaussian field with these moments."""
    means, covariances = moments[:, 0], moments[:, 1:]
    vectors, variances = vectors_of(x), jnp.diagonal(covariances, axis1=1, axis2=2)
    # A conserved mass has the rounding errors of the whole field.
    rounding = negligible(x.dtype) ** 0.5 * jnp.linalg.norm(lax.stop_gradient(x).ravel())
    vectors = jnp.where((variances == 0) & (abs(vectors - means) <= rounding), means, vectors)
    terms = jax.vmap(log_normal)(vectors, means, covariances)
    return jnp.sum(weights(x.shape[1:], x.dtype) * terms)
