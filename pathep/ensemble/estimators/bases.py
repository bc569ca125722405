"""Families of features. Each is `g(x, mode) -> (k,)`, ordered from the simplest up."""

import abc
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._types import AnyArray
from pathep.laws.base import Law

Term = tuple[tuple[int, int], ...]
"""The factors `(coordinate, p)` of a product: u^p, or on a ring cos pθ, and sin |p|θ if p < 0."""

_Integers = tuple[int, ...]


class Basis(eqx.Module):
    """A family of features, of which the fit uses the first few."""

    lengths: _Integers = eqx.field(static=True)
    """The lengths at which the fit may cut the family. The last is that of the whole."""
    n_basic: int = eqx.field(static=True)
    """How many features are of low degree. The rest need more evidence to be used."""

    @abc.abstractmethod
    def __call__(self, x: Array, mode: Array | None) -> Array: ...


class Indicators(Basis):
    """Whether a chain is in each of its first states. With all but one, no noise is left."""

    def __call__(self, x: Array, mode: Array | None) -> Array:
        return x[0] == np.arange(self.lengths[-1], dtype=x.dtype)


class Products(Basis):
    """Products over the coordinates of powers or harmonics, each in one mode.

    All are computed together, entry by entry, and so are their derivatives. So Lg costs a few
    multiplications per feature, whatever its degree.
    """

    centre: AnyArray
    scale: AnyArray
    """u, or θ, is (x − centre) · scale."""
    on_ring: tuple[bool, ...] = eqx.field(static=True)
    terms: tuple[Term, ...] = eqx.field(static=True)
    modes: _Integers = eqx.field(static=True)

    def __call__(self, x: Array, mode: Array | None) -> Array:
        u = (x.astype(self.scale.dtype).ravel() - self.centre) * self.scale
        g = jnp.ones(len(self.terms), u.dtype)
        for which, p in self._factors(ring=False):
            g *= _powers(p, _picked(u, which))
        for which, p in self._factors(ring=True):
            cos, sin = _harmonics(which, tuple(map(abs, p)), u)
            g *= jnp.where(np.array(p) < 0, sin, cos)
        return g if mode is None else jnp.where(mode == np.array(self.modes, mode.dtype), g, 0)

    def _factors(self, ring: bool) -> list[tuple[_Integers, _Integers]]:
        """For each factor of one kind, return the coordinate and the p that it has in each product.

        With few coordinates, each factor belongs to one. With many, they go by position.
        """
        terms = [{i: p for i, p in term if self.on_ring[i] == ring} for term in self.terms]
        used, most = sorted({i for term in terms for i in term}), max(map(len, terms))
        if len(used) <= most + 1:
            return [((i,), tuple(term.get(i, 0) for term in terms)) for i in used]
        padded = np.array([[*term.items(), *[(0, 0)] * (most - len(term))] for term in terms])
        return [(tuple(i), tuple(p)) for i, p in padded.transpose(1, 2, 0).tolist()]


class SiteSums(Basis):
    """Means over a lattice of products of the components at a site and at its neighbours."""

    centre: AnyArray
    scale: AnyArray
    """Each has one entry per component."""
    grid: _Integers = eqx.field(static=True)
    offsets: tuple[_Integers, ...] = eqx.field(static=True)
    terms: tuple[Term, ...] = eqx.field(static=True)
    """Their coordinates run over the components at the first offset, then at the next."""

    def __call__(self, x: Array, mode: Array | None) -> Array:
        x = x.astype(self.scale.dtype).reshape(len(self.scale), -1)
        u = ((x - self.centre[:, None]) * self.scale[:, None]).reshape(-1, *self.grid)
        near = [jnp.roll(a, offset, range(a.ndim)) for offset in self.offsets for a in u]
        factors = ([near[i] ** p for i, p in term] for term in self.terms)
        return jnp.stack([functools.reduce(jnp.multiply, some).mean() for some in factors])


class WithFactorials(Basis):
    """Σᵢ ln nᵢ!, and then a family of polynomials.

    Under mass action a jump's log-ratio is ln(κ/κ_reverse) − Δ Σᵢ ln nᵢ!. So this one feature
    takes the logarithms out of s, and leaves a polynomial in the counts.
    """

    polynomials: Products | SiteSums

    @classmethod
    def of(cls, polynomials: Products | SiteSums) -> Self:
        return cls(tuple(n + 1 for n in polynomials.lengths), polynomials.n_basic + 1, polynomials)

    def __call__(self, x: Array, mode: Array | None) -> Array:
        g = self.polynomials(x, mode)
        return jnp.append(_log_factorial(x.astype(g.dtype)).sum(), g)


class WithVirial(Basis):
    """The virial (φ − centre)·D⁻¹f of a field, and then sums over its sites.

    For a linear drift this is a multiple of the potential of the force's symmetric part.
    So this one feature takes the stiff terms out of s, however far they reach.
    """

    sums: SiteSums
    law: Law

    @classmethod
    def of(cls, sums: SiteSums, law: Law) -> Self:
        return cls((1, *(n + 1 for n in sums.lengths)), sums.n_basic + 1, sums, law)

    def __call__(self, x: Array, mode: Array | None) -> Array:
        t = jnp.zeros((), x.dtype)
        rest = self.law.generator.at_rest(x, mode, t, t)
        odd_part = lambda dx: self.law.both_ways(rest._replace(dx=dx)).forward
        outwards = x - jnp.expand_dims(self.sums.centre, range(1, x.ndim))
        return jnp.append(jax.jvp(odd_part, (rest.dx,), (outwards,))[1], self.sums(x, mode))


def _log_factorial(n: Array) -> Array:
    """Return ln n! + constant, by Stirling's series for (n + 4)!, in two logarithms."""
    z, r = n + 4, 1 / (n + 4)
    series = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 / 1680)))
    return (z + 0.5) * jnp.log(z) - z + series - jnp.log((n + 1) * (n + 2) * (n + 3) * z)


def _picked(u: Array, which: _Integers) -> Array:
    return u[which[0]] if len(which) == 1 else u[np.array(which)]


def _bits(p: _Integers) -> list[np.ndarray]:
    return [np.array(p) >> bit & 1 == 1 for bit in range(max(p).bit_length())]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _powers(p: _Integers, u: Array) -> Array:
    """Return u^p, by squaring."""
    power = jnp.ones(len(p), u.dtype)
    for bit in _bits(p):
        power, u = power * jnp.where(bit, u, 1), u * u
    return power


@_powers.defjvp
def _powers_jvp(p: _Integers, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (u,), lower = primals, tuple(max(n - 1, 0) for n in p)
    return _powers(p, u), np.array(p, u.dtype) * _powers(lower, u) * tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _harmonics(which: _Integers, p: _Integers, angles: Array) -> tuple[Array, Array]:
    """Return cos pθ and sin pθ, by squaring e^(iθ)."""
    c, s = _picked(jnp.cos(angles), which), _picked(jnp.sin(angles), which)
    cos, sin = jnp.ones(len(p), c.dtype), jnp.zeros(len(p), c.dtype)
    for bit in _bits(p):
        a, b = jnp.where(bit, c, 1), jnp.where(bit, s, 0)
        cos, sin, c, s = cos * a - sin * b, sin * a + cos * b, c * c - s * s, 2 * c * s
    return cos, sin


@_harmonics.defjvp
def _harmonics_jvp(
    which: _Integers, p: _Integers, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = _harmonics(which, p, *primals)
    turn = np.array(p, cos.dtype) * _picked(tangents[0], which)
    return (cos, sin), (-sin * turn, cos * turn)
