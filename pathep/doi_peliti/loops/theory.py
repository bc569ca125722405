"""The vertices and the Jacobians of a network, from the Hamiltonian per volume of one site."""

import functools
import re
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.pytrees import Node, replace
from pathep._jax.tracers import is_traced
from pathep._numerics.arrays import matmul
from pathep.doi_peliti.coherent import H, velocity
from pathep.doi_peliti.kinetics import constants, generator_of, kinetics_from
from pathep.laws.generators.local import LatticeReactions
from pathep.laws.generators.mass_action import MassAction
from pathep.laws.generators.stoichiometry import Stoichiometry, pick, power
from pathep.loops.tensors import Space
from pathep.models.base import Model

Hop = tuple[int, int, tuple[int, ...]]
"""A channel, the species that it moves, and by how many sites along each axis."""


class Theory(Node):
    """A network as the reactions at one site, and the hops between sites.

    A well-mixed network is a lattice with no axes. Wavevectors are numbered in FFT order.
    """

    kinetics: MassAction
    """The reactions of one site, at unit volume. A hop changes nothing there."""
    conserved: Array | None
    """For each wavevector, the projector on the conserved totals. None if there are none."""
    grid: tuple[int, ...] = eqx.field(static=True)
    hops: tuple[Hop, ...] = eqx.field(static=True)

    is_positive: ClassVar[bool] = True

    @classmethod
    def of(cls, model: Model, dtype: np.dtype) -> Self:
        """Return the theory of a network or a chain with constant rates."""
        jumps = generator_of(model, dtype)
        kinetics = kinetics_from(jumps)
        if kinetics.time_dependent:
            raise ValueError(
                "The model depends on time, so it has no steady state to expand about."
            )
        kinetics = replace(kinetics, scale=np.ones((), dtype))
        grid: tuple[int, ...] = ()
        hops: tuple[Hop, ...] = ()
        if isinstance(jumps, LatticeReactions):
            kinetics, grid = replace(kinetics, stoichiometry=jumps.at_one_site), jumps.stencil.grid
            hops = tuple(
                (channel, species, tuple(map(int, np.unravel_index(offset, grid))))
                for channel, writes in enumerate(jumps.stencil.writes)
                for (species, offset), _ in writes
                if offset
            )
        theory = cls(kinetics, None, grid, hops)
        return replace(theory, conserved=theory._projectors(dtype))

    @property
    def table(self) -> Stoichiometry:
        return self.kinetics.stoichiometry

    @property
    def species(self) -> tuple[str, ...]:
        """Return the names of the species, without the index of the site."""
        return tuple(re.sub(r"\[[0,]+\]$", "", name) for name in self.table.species)

    @property
    def space(self) -> Space:
        return Space(len(self.table.species), self.grid)

    def _phase(self, step: tuple[int, ...]) -> np.ndarray:
        """Return q·step at each wavevector, with the step taken the short way round."""
        half = np.array(self.grid) // 2
        return self.space.wavevectors() @ ((np.array(step) + half) % self.grid - half)

    def _projectors(self, dtype: np.dtype) -> np.ndarray | None:
        """Return for each wavevector the projector on what no reaction or hop changes."""
        from scipy.linalg import null_space

        k, n = self.rates(dtype), len(self.species)
        active = np.ones(len(k), bool) if is_traced(k) else np.asarray(k) != 0
        steps = (self.table.products - self.table.reactants)[active]
        mixes = np.zeros((self.space.sites, n), bool)
        for channel, species, step in self.hops:
            mixes[:, species] |= active[channel] & (self._phase(step) != 0)
        # Few rows differ, so each null space is found once. Packing a row into one item is much
        # faster than `np.unique(axis=0)`.
        _, first, which = np.unique(np.packbits(mixes, axis=1).view(f"V{-(-n // 8)}"), True, True)
        totals = [null_space(np.vstack([steps, np.diag(row * 1.0)])) for row in mixes[first]]
        projectors = np.stack([basis @ basis.T for basis in totals])
        return projectors[which.ravel()].astype(dtype) if projectors.any() else None

    def rates(self, dtype: np.dtype) -> Array:
        """Return the rate constant k of each channel."""
        return constants(self.kinetics, jnp.zeros((), dtype))

    def velocity(self, c: Array) -> Array:
        """Return dc/dt of the rate equations."""
        return velocity(self.kinetics, c, 0 * c[0])

    def fluxes(self, c: Array) -> Array:
        """Return the flux k cᵛ of each channel."""
        return self.rates(c.dtype) * power(c, self.table.taken)

    def gross(self, c: Array) -> Array:
        """Return what dc/dt would be if no fluxes cancelled."""
        return matmul(
            self.fluxes(c), abs(self.table.products - self.table.reactants).astype(c.dtype)
        )

    def rounding(self, J: Array, eigenvalues: Array) -> Array:
        """Return the size of the numbers whose rounding moves the eigenvalues of each J(q)."""
        return abs(J).max(axis=(1, 2))

    def jacobians(self, c: Array, decay_rate: Array) -> Array:
        """Return J(q) = ∂²H/∂φ†∂φ, `(sites, n, n)`. Conserved totals decay at `decay_rate`."""
        J, k = jax.jacfwd(self.velocity)(c), self.rates(c.dtype)
        dtype = self.space.dtype(c.dtype)
        J = jnp.broadcast_to(J.astype(dtype), (self.space.sites, *J.shape))
        for channel, species, step in self.hops:
            symbol = np.expm1(-1j * self._phase(step)).astype(dtype)
            J = J.at[:, species, species].add(k[channel].astype(dtype) * symbol)
        return J if self.conserved is None else J - (decay_rate * self.conserved).astype(dtype)

    # A channel's term of H is a function of φ† times one of φ, each of only a few species. With a
    # copy of those for every channel, a few directions of forward mode give all their derivatives.

    @property
    def degrees(self) -> tuple[int, int]:
        """Return the degrees of the polynomial H in φ† and in φ."""
        taken, made = self.table.taken.shape[1], self.table.made.shape[1]
        return max(taken, made), taken

    def vertex(self, c: Array, a: int, b: int) -> Array:
        """Return ∂ᵃ/∂φ†ᵃ ∂ᵇ/∂φᵇ of H at φ† = 1 and φ = c, as a matrix `(nᵃ, nᵇ)`."""
        involved, copies = _separate_channels(self.table)
        separate, ones = (
            replace(self.kinetics, stoichiometry=copies),
            jnp.ones(involved.shape, c.dtype),
        )

        def slopes(u: Array) -> Array:
            dagger = (ones + u[None]).ravel()
            return jax.grad(H, 1)(separate, dagger, ones.ravel(), None, 0 * c[0]).reshape(
                involved.shape
            )

        out = _derivative(slopes, a - 1)(0 * ones[0]).reshape(len(involved), -1)
        into, n = self._power_derivative(c, b), len(c)
        indices = (
            _flat_indices(involved, n, a)[:, :, None],
            _flat_indices(involved, n, b)[:, None, :],
        )
        entries = out[:, :, None] * into[:, None, :]
        return jnp.zeros((n**a, n**b), c.dtype).at[indices].add(entries, mode="drop")

    def flux_response(self, c: Array, b: int, moment: Array) -> Array:
        """Return for each channel the b-th derivative of k cᵛ, contracted with a flat moment."""
        indices = _flat_indices(_separate_channels(self.table)[0], len(c), b)
        picked = moment.at[indices].get(mode="fill", fill_value=0)
        return self.rates(c.dtype) * (self._power_derivative(c, b) * picked).sum(axis=1)

    def _power_derivative(self, c: Array, b: int) -> Array:
        """Return for each channel the b-th derivatives of cᵛ in that channel's own species."""
        involved, copies = _separate_channels(self.table)
        powers = lambda u: power((pick(c, involved) + u[None]).ravel(), copies.taken)
        return _derivative(powers, b)(jnp.zeros(involved.shape[1], c.dtype)).reshape(
            len(involved), -1
        )


def _derivative(function: Callable[[Array], Array], order: int) -> Callable[[Array], Array]:
    return functools.reduce(lambda f, _: jax.jacfwd(f), range(order), function)


@functools.lru_cache(maxsize=16)
def _separate_channels(table: Stoichiometry) -> tuple[np.ndarray, Stoichiometry]:
    """Return each channel's species, padded with n, and a network in which each has own copies."""
    n = len(table.species)
    rows = [sorted({*a, *b} - {n}) for a, b in zip(table.taken, table.made, strict=True)]
    width = max(map(len, rows))
    involved = np.array([row + [n] * (width - len(row)) for row in rows])

    def renumbered(side: np.ndarray) -> np.ndarray:
        place = (side[:, :, None] == involved[:, None, :]).argmax(axis=2)
        return np.where(side < n, place + width * np.arange(len(involved))[:, None], involved.size)

    taken, made = renumbered(table.taken), renumbered(table.made)
    names = [*map(str, range(involved.size))]
    copies = Stoichiometry(names, table.channels, table.channels, taken, made, table.reverse)
    return involved, copies


def _flat_indices(involved: np.ndarray, n: int, legs: int) -> np.ndarray:
    """Return the flat index of each way to put a channel's species on the legs.

    A choice that includes padding gets nˡᵉᵍˢ, which is out of range.
    """
    flat, padding = np.zeros((len(involved), 1), int), np.zeros((len(involved), 1), bool)
    for _ in range(legs):
        flat = (n * flat[:, :, None] + involved[:, None, :]).reshape(len(involved), -1)
        padding = (padding[:, :, None] | (involved == n)[:, None, :]).reshape(len(involved), -1)
    return np.where(padding, n**legs, flat).astype(np.int32)
