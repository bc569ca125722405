"""A diffusion or a field near a uniform state: its Jacobian, its scales and its conserved totals.

A `Diffusion` is a field with one site, whose components are its coordinates.
"""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.pytrees import Node, replace
from pathep._numerics import lapack
from pathep._numerics.arrays import matmul
from pathep._numerics.jacobians import hashed_weights
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.loops.tensors import Space
from pathep.response_field.loops.vertices import to_fourier

_ROUNDING_ULPS = 32


class Theory(Node):
    """The coefficients of a Langevin equation, as functions of arrays `(components, sites)`."""

    generator: FokkerPlanck
    units: Array
    """For each component, a power of two that is roughly the size of its fast fluctuations."""
    conserved: Array | None

    is_positive: ClassVar[bool] = False

    @classmethod
    def near(cls, generator: FokkerPlanck, start: Array) -> tuple[Self, Array]:
        """Return the theory near this state, and its fastest rate there."""
        theory = cls(generator, jnp.ones_like(start), None)
        units, rate = lax.stop_gradient(theory).scales(start := lax.stop_gradient(start))
        theory = replace(theory, units=units)
        if generator.has_regular_noise:
            return theory, rate
        return replace(theory, conserved=theory._projectors(start)), rate

    @property
    def space(self) -> Space:
        grid = self.generator.grid or ()
        return Space(math.prod(self.generator.shape) // math.prod(grid), grid)

    def flat(self, coefficient: Callable[..., Array]) -> Callable[..., Array]:
        """Turn a function `(x, t, *vectors)` of states into one of arrays `(components, sites)`."""

        def of_arrays(*arrays: Array) -> Array:
            x, *vectors = (a.reshape(self.generator.shape) for a in arrays)
            return coefficient(x, jnp.zeros((), x.dtype), *vectors).reshape(arrays[0].shape)

        return of_arrays

    def uniform(self, c: Array) -> Array:
        """Return the state that has the components c at every site."""
        return jnp.broadcast_to(c[:, None], (len(c), self.space.sites))

    def coefficients(self, x: Array, v: Array) -> Array:
        """Return the drift, its mirror image and Dv, each divided by the `units`."""
        generator, units = self.generator, self.units[:, None]
        parts = [
            self.flat(generator.written_drift)(x),
            self.flat(generator.diffusion_times)(x, v / units),
        ]
        parts += [] if generator.is_even else [self.flat(self.mirrored_drift)(x)]
        return jnp.stack(parts) / units[None]

    def mirrored_drift(self, x: Array, t: Array) -> Array:
        """Return P f_R(Px). P is the parity, and f_R is the drift with odd parameters flipped."""
        mirror = self.generator.mirror
        return mirror(self.generator.image.written_drift(mirror(x), t))

    def irregular(self) -> Array:
        """Return two arrays of numbers between −1 and 1 that share no symmetry with a model."""
        return 2 * hashed_weights(jnp.stack([self.uniform(self.units)] * 2)) - 3

    def probes(self, c: Array) -> Array:
        """Return two irregular states near c, close enough for the model to be defined there."""
        size = jnp.maximum(self.units, abs(c) / 4)[None, :, None] * self.irregular()
        states = jnp.stack([self.uniform(c)[None] + size / 16.0**i for i in range(4)])
        finite = lambda x: jnp.isfinite(self.flat(self.generator.written_drift)(x)).all()
        positive = lambda x: (self.flat(self.generator.variances)(x) >= 0).all()
        valid = jax.vmap(jax.vmap(lambda x: finite(x) & positive(x)))(states).all(axis=1)
        return lax.stop_gradient(states[jnp.argmax(valid)])

    def _symbol(self, along: Callable[[Array], Array]) -> Array:
        """Return the matrix of a linear map at each wavevector, `(n, n, sites)`."""
        n, sites = self.space.n, self.space.sites
        impulses = (
            jnp.zeros((n, n, sites), self.units.dtype)
            .at[:, :, 0]
            .set(jnp.eye(n, dtype=self.units.dtype))
        )
        return to_fourier(self.space, jax.vmap(along, out_axes=-1)(impulses), 2).reshape(
            n, n, sites
        )

    def _jacobian(self, c: Array) -> Array:
        drift = self.flat(self.generator.written_drift)
        return self._symbol(lambda v: jax.jvp(drift, (self.uniform(c),), (v,))[1])

    def scales(self, c: Array) -> tuple[Array, Array]:
        """Return how far the noise moves each component in a time 1/r, and the fastest rate r."""
        J = jnp.nan_to_num(abs(self._jacobian(c)).max(axis=-1))
        noise = self._symbol(
            lambda v: self.flat(self.generator.diffusion_times)(self.uniform(c), v)
        )
        rate = abs(lapack.sequential_under_vmap(jnp.linalg.eigvals)(J)).max()
        rate = jnp.where(rate > 0, rate, 1)
        size = direct = jnp.sqrt(jnp.diag(abs(noise).max(axis=-1)) / rate)
        for _ in range(4):  # A component without noise is moved by the others.
            size = jnp.where(direct > 0, direct, matmul(J / rate, size))
        size = jnp.where(size > 0, size, jnp.where(abs(c) > 0, abs(c), 1))
        return jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - 1), rate

    # The equations without noise

    def velocity(self, c: Array) -> Array:
        return self.flat(self.generator.written_drift)(self.uniform(c))[:, 0]

    def gross(self, c: Array) -> Array:
        J = jnp.nan_to_num(abs(self._jacobian(c)), posinf=0)  # A kink may be a root all the same.
        return matmul(J.max(axis=-1), abs(c) + self.units)

    def jacobians(self, c: Array, decay_rate: Array) -> Array:
        J = jnp.moveaxis(self._jacobian(c), -1, 0)
        return J if self.conserved is None else J - (decay_rate * self.conserved).astype(J.dtype)

    def rounding(self, J: Array, eigenvalues: Array) -> Array:
        """Return the fastest rate, since the FFT spreads its rounding over all the wavevectors."""
        return abs(eigenvalues).max()

    def _projectors(self, c: Array) -> Array:
        """Return for each wavevector a projector whose rows are the ℓ with ℓ·f = ℓ·D = 0 at all x.

        A total can be uniform, or alternate in sign along an axis, as under centred differences.
        """
        space, units = self.space, self.units
        real = np.flatnonzero(space.opposites() == np.arange(space.sites))
        places = np.indices(space.grid).reshape(len(space.grid), space.sites)
        signs = np.cos(space.wavevectors()[real] @ places).round().astype(c.dtype)
        drift, noise = (
            self.flat(self.generator.written_drift),
            self.flat(self.generator.diffusion_times),
        )

        def changes(x: Array, ell: Array) -> Array:
            slope = jax.grad(lambda x: (ell * drift(x)).sum())(x)
            return jnp.stack([slope * units[:, None], noise(x, ell) / units[:, None]]).ravel()

        def projector(sign: Array) -> Array:
            totals = jnp.diag(1 / units)[:, :, None] * sign[None, None]
            rows = jax.vmap(jax.vmap(changes, (0, None)), (None, 0))(probes, totals).reshape(
                space.n, -1
            )
            size = lax.stop_gradient(jnp.maximum(abs(rows).max(axis=1), gross))
            size = jnp.where(size > 0, size, 1)
            P = _null_projector(rows / (size[:, None] * math.sqrt(space.sites)))
            return (size * units)[:, None] * P / (size * units)[None]

        probes, gross = self.probes(c), self.gross(c) / (abs(c) + units)
        none = jnp.zeros((space.sites, space.n, space.n), c.dtype)
        return none.at[real].set(jax.vmap(projector)(signs))


def _null_projector(M: Array) -> Array:
    """Return a projector whose rows are the ℓ with ℓM = 0, where M has entries of order one."""
    svd = lambda M: jnp.linalg.svd(M, full_matrices=False)[:2]
    U, singular = lapack.sequential_under_vmap(svd)(jnp.nan_to_num(lax.stop_gradient(M)))
    null = singular < _ROUNDING_ULPS * jnp.finfo(M.dtype).eps * math.sqrt(len(M))
    P, G = matmul(jnp.where(null[None], U, 0), U.T), matmul(M, M.T)
    # This is P (G + P)⁻¹, which follows a total whose weights depend on the parameters.
    return P - lapack.solve(G + P, matmul(G - lax.stop_gradient(G), P)).T
