"""The diffusion matrix D: its checks, and the factors that draw noise and compute actions."""

import abc
import functools
import math
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import first_index, tolerance
from pathep._jax.pytrees import Node
from pathep._jax.tracers import is_traced
from pathep._numerics.lapack import sequential_under_vmap
from pathep._numerics.semidefinite import entry_scales, ldl, project_off_null_space, spectrum
from pathep._types import AnyArray

VectorField = Callable[[Array], Array]
DivergenceTerms = Callable[[VectorField, Array], Array]
"""A function that returns ∂fieldᵢ/∂xᵢ for each i, given a field and x."""


class Covariance(Node):
    """The factors D = M diag(d) Mᵀ. In the coordinates M⁻¹x the noises are independent.

    A direction with d = 0 has no noise, and adds nothing to the action.
    """

    value: Array
    """D as it was given."""
    root: Array
    """√d."""
    inverse_root: Array
    """1/√d, or 0 where d = 0."""
    regular: bool = eqx.field(static=True)
    """Whether every direction is known to have noise."""

    @abc.abstractmethod
    def mix(self, y: Array) -> Array:
        """Return M y."""

    @abc.abstractmethod
    def unmix(self, v: Array) -> Array:
        """Return M⁻¹ v."""

    def kick(self, dW: Array) -> Array:
        """Return √(2D) dW."""
        return self.mix(math.sqrt(2) * self.root * dW)

    def noise_for_kick(self, v: Array, like: Array) -> Array:
        """Return the smallest dW whose kick is v, in the sense of least squares.

        The result has the shape of `like`.
        """
        whiten = lambda u: self.inverse_root * self.unmix(u)
        return jax.grad(lambda dW: jnp.sum(whiten(self.kick(dW)) * whiten(v)) / 2)(like)

    def squares(self, u: Array) -> Array:
        """Return the terms of uᵀD⁻¹u, one per coordinate."""
        return (self.inverse_root * self.unmix(u)) ** 2

    def log_normaliser(self, dt: Array) -> Array:
        """Return ½ ln det(4πD dt), over the directions with noise."""
        width = self.root * jnp.sqrt(4 * math.pi * dt)
        return jnp.log(jnp.where(self.noiseless, 1, width)).sum()

    @property
    def noiseless(self) -> Array:
        """For each direction, whether d = 0."""
        return self.root == 0

    def noisy_divergence(self, terms: DivergenceTerms, field: VectorField, x: Array) -> Array:
        """Return the `terms` of ∇·field, over the directions with noise."""
        if self.regular:
            return terms(field, x)
        unmixed = lambda y: self.unmix(field(x + self.mix(y)))
        return jnp.where(self.noiseless, 0, terms(unmixed, jnp.zeros_like(x)))

    def lacks_noise(self, v: Array, size: Array) -> Array:
        """Flag the noiseless directions in which v is not zero, up to rounding.

        The rounding errors of the entries of v are relative to `size`.
        """
        return self.noiseless & (jnp.abs(self.unmix(v)) > tolerance(v.dtype) * self._bound(size))

    def _bound(self, size: Array) -> Array:
        """Return an upper bound on |M⁻¹v|, given that |v| ≤ size."""
        return size

    def differs(self, other: "Covariance", parity: tuple | None) -> Array:
        """Flag the coordinates in which `other` is not the mirror image εDε."""
        return jnp.abs(other.value - self.value) > tolerance(self.value.dtype) * self.value


class Diagonal(Covariance):
    """Independent noise on each coordinate. `value` has the shape of a state."""

    def mix(self, y: Array) -> Array:
        return y

    def unmix(self, v: Array) -> Array:
        return v


class Partial(Diagonal):
    """A diagonal D that is zero except in some columns. Noise is drawn only for those."""

    noisy: tuple[int, ...] = eqx.field(static=True)
    """The indices, along the last axis of a state, of the columns with noise."""

    def kick(self, dW: Array) -> Array:
        column = lambda i: dW[..., self.noisy.index(i) if i in self.noisy else 0]
        spread = jnp.stack([column(i) for i in range(self.root.shape[-1])], axis=-1)
        return jnp.where(self._has_noise, super().kick(spread), 0)

    def squares(self, u: Array) -> Array:
        return jnp.where(self._has_noise, super().squares(u), 0)

    @property
    def noiseless(self) -> Array:
        return jnp.asarray(~self._has_noise)

    @property
    def _has_noise(self) -> np.ndarray:
        places = np.isin(np.arange(self.root.shape[-1]), self.noisy)
        return np.broadcast_to(places, self.root.shape)


def as_partial(D: object) -> Partial | None:
    """Return D as a `Partial` if that saves random numbers, else None.

    D must be concrete and diagonal, with few columns. Each column has noise everywhere or nowhere.
    """
    if not isinstance(D, Diagonal | Full) or D.regular or is_traced(D) or D.value.shape[-1] > 16:
        return None
    given = np.asarray(D.value)
    value = np.diag(given) if isinstance(D, Full) else given
    has_noise = value.reshape(-1, value.shape[-1]) != 0
    noisy = tuple(np.flatnonzero(has_noise[0]).tolist())
    fits = (has_noise == has_noise[0]).all() and np.count_nonzero(value) == np.count_nonzero(given)
    if not (noisy and fits):
        return None
    return Partial(cast(Array, value), D.root, D.inverse_root, False, noisy)


class Full(Covariance):
    """Correlated noise. M is unit lower triangular, in some order of the coordinates.

    If D is singular, `unmix` drops the part along its null space, so D⁻¹ is the pseudo-inverse.
    """

    lower: Array
    inverse_lower: Array
    log_volume: Array
    """What turns ½ ln Π d into half the logarithm of the pseudo-determinant of a singular D."""

    def log_normaliser(self, dt: Array) -> Array:
        return super().log_normaliser(dt) + self.log_volume

    def mix(self, y: Array) -> Array:
        return jnp.matmul(self.lower, y, precision="highest")

    def unmix(self, v: Array) -> Array:
        return jnp.matmul(self.inverse_lower, v, precision="highest")

    def _bound(self, size: Array) -> Array:
        return jnp.matmul(jnp.abs(self.inverse_lower), size, precision="highest")

    def differs(self, other: Covariance, parity: tuple | None) -> Array:
        signs = 1 if parity is None else np.outer(parity, parity).astype(self.value.dtype)
        gap = jnp.abs(other.value - signs * self.value)
        return (gap > tolerance(gap.dtype) * entry_scales(self.value)).any(axis=1)


def conform(value: Array, shape: tuple[int, ...], elementwise: bool) -> Array:
    """Return D with the shape of a state, or as a `(dim, dim)` matrix. Refuse other shapes."""
    if elementwise or value.ndim == 0:
        fits = value.ndim <= len(shape) and all(
            n in (1, m) for n, m in zip(value.shape[::-1], shape[::-1], strict=False)
        )
        if not fits:
            raise ValueError(f"diffusion must broadcast to shape={shape}; got shape {value.shape}.")
        return jnp.broadcast_to(value, shape)
    if value.shape not in (shape, shape * 2):
        raise ValueError(
            f"diffusion must be a scalar, a diagonal {shape} or a matrix {shape * 2} for a state "
            f"of shape {shape}; got shape {value.shape}. If a path is (dim, n_times), transpose it."
        )
    return value


def check(value: np.ndarray, elementwise: bool, where: str = "", name: str = "diffusion") -> None:
    """Raise an error unless D is symmetric and positive semi-definite."""
    expected = f"{name} must be symmetric positive semi-definite"
    if not np.isfinite(value).all():
        raise ValueError(f"{name} must be finite; got {value[~np.isfinite(value)][0]}{where}.")
    matrix = value.ndim >= 2 and not elementwise
    if matrix and (value.ndim > 2 or value.shape[0] != value.shape[1]):
        raise ValueError(
            f"{name} must be a scalar, a diagonal or a square matrix; got shape {value.shape}."
        )
    diagonal = np.diag(value) if matrix else value
    if (diagonal < 0).any():
        raise ValueError(f"{expected}; got the negative entry {diagonal.min()}{where}.")
    if not matrix:
        return
    scale = entry_scales(value)
    skew = np.abs(value - value.T) > _TOLERANCE * scale
    if skew.any():
        i, j = first_index(skew)
        raise ValueError(
            f"{expected}; got D[{i}, {j}] = {value[i, j]} but D[{j}, {i}] = {value[j, i]}{where}."
        )
    if spectrum(value)[1][0] < -_TOLERANCE or value[scale == 0].any():
        raise ValueError(
            f"{expected}; got the eigenvalue {np.linalg.eigvalsh(value)[0]:.3g}{where}."
        )


_TOLERANCE = 1e-6
"""A matrix that was computed in float32 is symmetric and semi-definite only to about this."""


def is_regular(value: AnyArray, elementwise: bool) -> bool:
    """Return whether D is concrete, and clearly positive definite."""
    if is_traced(value):
        return False
    value = np.asarray(value)
    if elementwise or value.ndim < 2:
        return bool((value > 0).all())
    return bool(spectrum(value)[1][0] > 1e-3)


def factorise(value: Array, shape: tuple[int, ...], regular: bool = False) -> Covariance:
    """Factorise a D from `conform`. The factors are NaN if it is not positive semi-definite."""
    if value.shape == shape:
        return Diagonal(value, *roots(value), regular)
    lower, inverse_lower, d = ldl(value)
    return Full(value, *roots(d), regular, lower, *project_off_null_space(inverse_lower, d == 0))


def roots(d: Array) -> tuple[Array, Array]:
    """Return √d and 1/√d. Where d = 0, both are zero and have a finite derivative."""
    root = jnp.sqrt(jnp.where(d == 0, 1, d))
    return jnp.where(d == 0, 0, root), jnp.where(d == 0, 0, 1 / root)


@jax.custom_jvp
def symmetric_root(matrix: Array) -> Array:
    """Return the symmetric g with g g = matrix.

    Its derivative is finite at equal eigenvalues, where that of an eigendecomposition is not.
    """
    root, vectors = _root_spectrum(matrix)
    return _product(vectors * root[None], vectors.T)


@symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Solve the Sylvester equation g dg + dg g = dA, with dg = 0 on the null space of g."""
    g = symmetric_root(primals[0])
    root, U = _root_spectrum(lax.stop_gradient(primals[0]))
    sums = root[:, None] + root[None]
    weights = jnp.where(sums == 0, 0, 1 / sums)
    solve = lambda _, dA: _product(U, weights * _product(U.T, dA, U), U.T)
    sylvester = lambda dg: _product(g, dg) + _product(dg, g)
    return g, lax.custom_linear_solve(sylvester, tangents[0], solve, symmetric=True)


def _root_spectrum(matrix: Array) -> tuple[Array, Array]:
    """Return the square roots of the eigenvalues, and the eigenvectors.

    The rank comes from the LDLᵀ factors. So a small eigenvalue, such as that of a position in
    metres beside an angle, is not taken for zero.
    """
    lower, _, d = ldl(matrix)
    vectors, root, _ = sequential_under_vmap(jnp.linalg.svd)(lower * jnp.sqrt(d)[None])
    return jnp.where(jnp.arange(len(d)) < jnp.sum(d != 0), root, 0), vectors


def _product(*matrices: Array) -> Array:
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), matrices)
