"""Conserved noise: the divergence of a random current, whose matrix is −∇·D∇.

With a uniform D, this is the noise of model B (Hohenberg and Halperin, Rev. Mod. Phys. 49, 435,
1977). With D = ρ, it is that of Dean's equation (J. Phys. A 29, L613, 1996).
"""

import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import nan_unless, tolerance
from pathep._numerics import weighted_laplacian
from pathep.lattice import Lattice
from pathep.laws.covariance import Covariance, DivergenceTerms, VectorField, roots


class Conserved(Covariance):
    """The covariance D q̂² for the conserved components of a field, and D for the others.

    M is the Hartley transform: the Fourier transform made real, orthogonal and its own inverse.
    The mass of a conserved component, q = 0, is a direction with no noise.
    """

    lattice: Lattice
    conserved: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, value: Array, lattice: Lattice, conserved: tuple[bool, ...]) -> "Conserved":
        """Build the factors. `value` is D/ΔV: it has the shape of a state, and is uniform."""
        q2 = _minus_eigenvalues(lattice).astype(value.dtype)
        root, inverse_root = roots(value)
        q, inverse_q = roots(
            jnp.stack([q2 if is_conserved else jnp.ones_like(q2) for is_conserved in conserved])
        )
        return cls(value, root * q, inverse_root * inverse_q, False, lattice, conserved)

    def mix(self, y: Array) -> Array:
        modes = jnp.fft.fftn(y, axes=tuple(range(1, y.ndim)), norm="ortho")
        return modes.real - modes.imag

    def unmix(self, v: Array) -> Array:
        return self.mix(v)

    def squares(self, u: Array) -> Array:
        """Return the terms of uᵀD⁻¹u. Those of q and −q are equal, so half of the FFT is enough."""
        if u.ndim == 2 and _has_large_prime_factor(u.shape[1]):
            return self._squares_on_a_ring(u)
        modes = jnp.fft.rfftn(u, axes=tuple(range(1, u.ndim)), norm="ortho")
        n, half = u.shape[-1], modes.shape[-1]
        twice = np.broadcast_to(2 * np.arange(half) % n != 0, modes.shape)
        terms = self.inverse_root[..., :half] ** 2 * (modes.real**2 + modes.imag**2)
        padding = [(0, 0)] * (u.ndim - 1) + [(0, n - half)]
        return jnp.pad(jnp.where(twice, 2 * terms, terms), padding)

    def _squares_on_a_ring(self, u: Array) -> Array:
        """With u = ∇J and Σ J = 0, uᵀ(−∇²)⁻¹u is Σ J². This needs no FFT."""
        centred = lambda a: a - a.mean(axis=1, keepdims=True)
        current = centred(jnp.cumsum(centred(u), axis=1)) * self.lattice.spacing[0].astype(u.dtype)
        return (roots(self.value)[1] * self._if_conserved(current, u)) ** 2

    def kick(self, dW: Array) -> Array:
        """Return √(2D) ∇·dW, where dW has one entry per link of the lattice.

        A component that is not conserved uses the dW of the first axis.
        """
        noise = self._if_conserved(self.lattice.divergence(dW), dW[0])
        return math.sqrt(2) * roots(self.value)[0] * noise

    def noisy_divergence(self, terms: DivergenceTerms, field: VectorField, x: Array) -> Array:
        """Return the terms of ∇·field, site by site, minus their part at q = 0."""

        def uniform_part(c: int) -> Array:
            push = jnp.zeros_like(x).at[c].set(1)
            return jax.jvp(field, (x,), (push,))[1][c] / x[c].size

        parts = [
            uniform_part(c) if is_conserved else 0 * x[c]
            for c, is_conserved in enumerate(self.conserved)
        ]
        return jnp.where(self._is_zero, 0, terms(field, x) - jnp.stack(parts))

    def lacks_noise(self, v: Array, size: Array) -> Array:
        total = lambda a: a.sum(axis=range(1, a.ndim), keepdims=True)
        slack = tolerance(v.dtype)
        gains_mass = self._if_conserved(jnp.abs(total(v)) > slack * total(size), False)
        return gains_mass | (self._is_zero & (jnp.abs(v) > slack * size))

    @property
    def _is_zero(self) -> Array:
        """For each site, whether no noise reaches it."""
        return self.value == 0

    def _if_conserved(self, yes: Array, no: Array | bool) -> Array:
        flags = np.reshape(self.conserved, (-1, *[1] * len(self.lattice.grid)))
        return yes if flags.all() else jnp.where(flags, yes, no)


class Weighted(Conserved):
    """The covariance −∇·D∇ for a D that varies in space. A link has the mean of D at its two ends.

    No transform makes this diagonal. So M and d are those of the mean of D over the grid, which has
    the same directions without noise, and serve only to find these and to estimate sizes. A
    component that is not conserved keeps its sites as its coordinates.

    The inverse and the determinant are NaN if some links of a component have noise and others none.
    """

    @classmethod
    def of(cls, value: Array, lattice: Lattice, conserved: tuple[bool, ...]) -> "Weighted":
        """Build the factors. They are NaN if D is negative at a site, whatever its links have."""
        value = nan_unless(value >= 0, value)
        mean = value.mean(axis=range(1, value.ndim), keepdims=True)
        uniform = Conserved.of(jnp.broadcast_to(mean, value.shape), lattice, conserved)
        factors = map(uniform._if_conserved, (uniform.root, uniform.inverse_root), roots(value))
        root, inverse_root = factors
        return cls(value, root, inverse_root, False, lattice, conserved)

    def mix(self, y: Array) -> Array:
        return self._if_conserved(super().mix(y), y)

    def kick(self, dW: Array) -> Array:
        """Return ∇·(√(2D) dW), where dW has one entry per link of the lattice."""
        current = roots(self.lattice.on_links(self.value))[0] * dW
        return math.sqrt(2) * self._if_conserved(
            self.lattice.divergence(current), self.root * dW[0]
        )

    def noise_for_kick(self, v: Array, like: Array) -> Array:
        force = jax.grad(lambda v: self.squares(v).sum() / 2)(v)
        return jax.grad(lambda dW: jnp.sum(self.kick(dW) * force) / 2)(like)

    def squares(self, u: Array) -> Array:
        """Return the terms of uᵀD⁻¹u. The sites of a conserved component get equal parts."""
        terms = list((self.inverse_root * u) ** 2)
        for i, unit, c in self._conductances():
            total = weighted_laplacian.squares(c, unit * u[i])
            terms[i] = jnp.full_like(u[i], total / u[i].size)
        return jnp.stack(terms)

    def log_normaliser(self, dt: Array) -> Array:
        log_d = 2 * jnp.log(jnp.where(self.noiseless, 1, self.root))
        parts = list(log_d.sum(axis=range(1, log_d.ndim)))
        for i, unit, c in self._conductances():
            log_det = weighted_laplacian.log_determinant(c) - 2 * (c[0].size - 1) * jnp.log(unit)
            parts[i] = jnp.where(unit == 0, 0, log_det)
        rank = jnp.sum(~self.noiseless, dtype=dt.dtype)
        return (sum(parts) + rank * jnp.log(4 * math.pi * dt)) / 2

    def _conductances(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield the index of each conserved component, a factor k, and k²D/h² on its links.

        The factor keeps SI values within float32. It is 0 for a component without noise, whose
        links then hold ones.
        """
        h = jnp.expand_dims(self.lattice.spacing, range(1, self.value.ndim))
        h = h.astype(self.value.dtype)
        for i in np.flatnonzero(self.conserved).tolist():
            D_max, h_min = jax.lax.stop_gradient((self.value[i].max(), h.min()))
            noisy = (self.value[i] != 0).any()
            c = self.lattice.on_links(self.value[i] / jnp.where(noisy, D_max, 1)) * (h_min / h) ** 2
            c = jnp.where(noisy, c, 1)
            yield i, nan_unless(D_max < np.inf, h_min * roots(D_max)[1]), nan_unless(c > 0, c)

    @property
    def _is_zero(self) -> Array:
        zero = self.value == 0
        return self._if_conserved(zero.all(axis=range(1, zero.ndim), keepdims=True), zero)


def _has_large_prime_factor(n: int) -> bool:
    """Return whether an FFT of this length is slow."""
    return pow(2 * 3 * 5 * 7 * 11, n.bit_length(), n) != 0


def _minus_eigenvalues(lattice: Lattice) -> Array:
    """Return q̂² = Σₐ (2/hₐ)² sin²(qₐhₐ/2), the eigenvalues of −∇², in the FFT's order."""
    sines = np.ix_(*(2 * np.sin(np.pi * np.fft.fftfreq(n)) for n in lattice.grid))
    return jnp.asarray(sum((s / lattice.spacing[a]) ** 2 for a, s in enumerate(sines)))
