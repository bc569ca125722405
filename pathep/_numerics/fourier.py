"""Fields in Fourier space, and linear maps of them that are the same everywhere.

A field has the shape `(components, *grid)`. It is real, so only half of its wavevectors are kept,
as in `rfftn`. A map is one matrix over the components for each wavevector: its symbol. The two axes
of the matrix come first.
"""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._numerics.jacobians import hashed_weights
from pathep._types import Shape

_ROUNDING_ULPS = 16


def to_modes(field: Array) -> Array:
    """Return the amplitudes of the Fourier modes. The transform is unitary."""
    return jnp.fft.rfftn(field, axes=tuple(range(1, field.ndim)), norm="ortho")


def to_field(modes: Array, grid: Shape) -> Array:
    """Undo `to_modes`."""
    return jnp.fft.irfftn(modes, grid, axes=tuple(range(1, modes.ndim)), norm="ortho")


def kept_half(spectrum: Array) -> Array:
    """Cut an array over all the wavevectors down to those that are kept."""
    return spectrum[..., : spectrum.shape[-1] // 2 + 1]


def both_halves(spectrum: Array, grid: Shape) -> Array:
    """Undo `kept_half`, for a spectrum whose entry at −q is the conjugate of that at q."""
    axes = tuple(range(-len(grid), 0))
    missing = jnp.flip(spectrum[..., 1 : (grid[-1] + 1) // 2], axes).conj()
    missing = functools.reduce(lambda a, axis: jnp.roll(a, 1, axis), axes[:-1], missing)
    return jnp.concatenate([spectrum, missing], axis=-1)


def multiplicity(grid: Shape) -> np.ndarray:
    """Return 2 for each mode that also stands for −q, and 1 for the others."""
    n = grid[-1]
    return np.broadcast_to(1 + (2 * np.arange(n // 2 + 1) % n != 0), (*grid[:-1], n // 2 + 1))


def dot(a: Array, b: Array, grid: Shape) -> Array:
    """Return the scalar product of two fields from their modes, by Parseval's theorem."""
    terms = a.real * b.real + a.imag * b.imag
    return jnp.sum(terms * multiplicity(grid)[None].astype(terms.dtype))


def scaled(factor: Array, modes: Array) -> Array:
    """Multiply complex modes by a real factor."""
    return jax.lax.complex(factor * modes.real, factor * modes.imag)


def apply(matrix: Array, modes: Array) -> Array:
    """Apply a symbol to the modes of a field."""
    return _sum(matrix[:, c] * modes[c][None] for c in range(len(modes)))


def product(a: Array, b: Array) -> Array:
    """Return the symbol of the map a after the map b."""
    return _sum(a[:, c, None] * b[None, c] for c in range(len(a)))


def adjoint(matrix: Array) -> Array:
    """Return the symbol of the transposed map."""
    return matrix.swapaxes(0, 1).conj()


def diagonal(entries: Array) -> Array:
    """Return the symbol that has these real entries on its diagonal."""
    identity = np.eye(len(entries), dtype=bool).reshape(len(entries), -1, *[1] * (entries.ndim - 1))
    matrix = jnp.where(identity, entries[None], 0)
    return jax.lax.complex(matrix, jnp.zeros_like(matrix))


def symbol(along: Callable[[Array], Array], like: Array, site: Array | None = None) -> Array:
    """Return the symbol of a linear map, from its response to a unit change at one site."""
    axes = tuple(range(1, like.ndim))

    def column(component: Array) -> Array:
        impulse = jnp.zeros_like(like).at[(component, *[0] * len(axes))].set(1)
        if site is None:
            return jnp.fft.rfftn(along(impulse), axes=axes)
        return jnp.fft.rfftn(jnp.roll(along(jnp.roll(impulse, site, axes)), -site, axes), axes=axes)

    return jax.vmap(column, out_axes=1)(jnp.arange(len(like)))


def has_symbol(along: Callable[[Array], Array], matrix: Array, like: Array) -> Array:
    """Return whether a linear map is that of this symbol, up to rounding.

    At an irregular field, the rounding of a stiff term can hide a weak one that varies in space. So
    the map is also tried on a uniform field, on which derivatives vanish exactly.
    """
    v = hashed_weights(like) - 1.5
    error = along(v) - to_field(apply(matrix, to_modes(v)), like.shape[1:])
    largest = lambda a: abs(a).reshape(len(like), -1).max(axis=1)
    rounding = _ROUNDING_ULPS * largest(matrix)
    first = (slice(None), *[slice(1)] * (like.ndim - 1))
    flat = along(jnp.broadcast_to(v[first], v.shape))
    slack = _ROUNDING_ULPS * jnp.finfo(like.dtype).eps * largest(flat) + 2.0**-52 * rounding
    fits = largest(error) <= jnp.finfo(like.dtype).eps * rounding
    return (fits & (largest(flat - flat[first]) <= slack)).all()


def _sum(terms: Iterable[Array]) -> Array:
    """Add the terms one by one, which XLA fuses better than a reduction over a short axis."""
    return functools.reduce(jnp.add, terms)
