"""The spectra of a diffusion on a grid, from the resolvent G = (−iω − L)⁻¹ of its generator.

- Two functions a and b of the state have the cross-spectrum (G δa)·δb P + [(G δb)·δa P]*.
- A force along j changes ⟨a⟩ by (G δa)·(−∂ⱼP).
- The noise ηⱼ is correlated with a through (G δa)·(−2∂ₖ(DⱼₖP)).

The distance travelled around a ring is not a function of the state. Its spectrum comes from that of
its velocity, f + η.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.tracers import namespace
from pathep._numerics.arrays import matmul, scan, segment_sum
from pathep._numerics.batches import over_rows
from pathep._types import AnyArray
from pathep.exact.grid.extrapolation import DEFAULT_RTOL
from pathep.exact.grid.links import diffusion_matrix
from pathep.exact.grid.mesh import Mesh
from pathep.exact.grid.space import GridSpace
from pathep.exact.master.quantities import Evaluation, Quantity
from pathep.exact.master.space import StateSpace
from pathep.exact.master.spectrum import Resolvent, as_complex
from pathep.exact.results import Spectrum
from pathep.laws.generators.fokker_planck import FokkerPlanck


def _signals(generator: FokkerPlanck, row: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the vector (x, f, r, D⁻¹u) at one node, and D.

    f is the Itô drift, r the reversible drift and u the irreversible drift.
    """
    x, t = row[0].reshape(generator.shape), jnp.zeros((), generator.dtype)
    u, r = generator.irreversible_drift(x, t), generator.reversible_drift(x, t)
    force = jax.grad(lambda u: generator.covariance(x, t).squares(u).sum() / 2)(u)
    signals = jnp.stack([x, generator.drift(x, t), r, force]).ravel()
    return signals, diffusion_matrix(generator, *row, t)


def _minus_divergence(mesh: Mesh, current: AnyArray) -> AnyArray:
    """Return −∇·J for a current `(nodes, dim)`, with no flux through the faces of the box."""
    total = namespace(current).zeros(mesh.size, current.dtype)
    for axis, step in enumerate(np.eye(mesh.dim, dtype=int)):
        there, linked = mesh.neighbours(step)
        flux = (current[:, axis] + current[there, axis]) * linked / (2 * mesh.spacing[axis])
        total = total + segment_sum(there, flux, mesh.size) - flux
    return total


class FlatSpectrum(Quantity):
    """The spectra as one real vector, which can be extrapolated. See `unflatten_spectrum`."""

    omega: AnyArray

    def __call__(self, space: StateSpace) -> Evaluation:
        assert isinstance(space, GridSpace)
        resolvent, mesh, dim = Resolvent.of(space, space.equation()), space.mesh, space.mesh.dim
        p, dtype = resolvent.p, resolvent.pinned.dtype
        signals, D = over_rows(_signals, space.generator, space.flat_states())
        xp, identity = namespace(self, space, p), np.eye(dim, dtype=p.dtype)
        signals = signals - matmul(p, signals)[None]
        noises = [_minus_divergence(mesh, 2 * D[:, j] * p[:, None]) for j in range(dim)]
        forces = [_minus_divergence(mesh, p[:, None] * unit[None]) for unit in identity]
        sources = xp.concatenate([signals * p[:, None], xp.stack([*noises, *forces], 1)], 1)
        noise_power = (2 * D * p[:, None, None]).sum(axis=0)
        on_ring = np.array(mesh.periodic)[:, None]

        def at(_: None, omega: AnyArray) -> tuple[None, tuple[AnyArray, AnyArray]]:
            g = resolvent(-1j * omega, signals).total
            own, noisy, forced = xp.split(matmul(g.T, sources.astype(dtype)), [4 * dim, 5 * dim], 1)
            # The cross-spectra of the four signals and η. An applied force enters as η does.
            cross = xp.block([[own + own.conj().T, noisy], [noisy.conj().T, noise_power]])
            x, f, r, force, eta = np.split(np.eye(5 * dim, dtype=dtype), 5)
            velocity = xp.where(on_ring, f + eta, -1j * omega * x)
            position = xp.where(on_ring, 1j * (f + eta) / xp.where(omega == 0, 1, omega), x)
            between = lambda a, b: matmul(matmul(a, cross), b.conj().T)
            power = between(position, position)
            response = matmul(position, xp.concatenate([forced, identity]))
            density = xp.trace(between(force, velocity - r)).real
            values, scales = [density[None]], [(1 + abs(between(force, f - r)).max())[None] / 100]
            for part, has_pole in ((power, on_ring & on_ring.T), (response, on_ring)):
                real = xp.where(has_pole & (omega == 0) & (part != 0), np.inf, part.real)
                values += [real.ravel(), xp.where(omega == 0, 0, part.imag).ravel()]
                scales.append(xp.full(2 * dim**2, abs(part).max()))
            return None, (xp.concatenate(values), xp.concatenate(scales))

        value, scale = scan(at, None, self.omega, xp)[1]
        edge = matmul(p, space.edge_weights())
        return Evaluation(value.ravel(), DEFAULT_RTOL * scale.ravel(), edge[None], p[None])


def unflatten_spectrum(flat: Array, dim: int) -> Spectrum:
    """Unpack the value of a `FlatSpectrum`: at each ω, it holds σ, Re S, Im S, Re R and Im R."""
    rows = flat.reshape(-1, 1 + 4 * dim**2)
    return Spectrum(*as_complex(rows[:, 1:], dim, flat.dtype), rows[:, 0])
