"""The result classes of `pp.exact`."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from pathep._checks import default_int, nan_unless
from pathep._numerics.arrays import log
from pathep._numerics.semidefinite import log_normal
from pathep._types import AnyArray, ArrayLike, Scalar, UserFunction
from pathep.exact.grid.mesh import Mesh
from pathep.exact.linear import modes
from pathep.models.base import summarise


class Accuracy(eqx.Module):
    """The accuracy of a result. With `full_output=True` it is returned beside the value.

    Attributes:
        method: `"chain"`, `"jumps"`, `"linear"` or `"grid"`.
        size: The number of states, of coordinates, or of points on the finest grid.
        error: An estimate of the absolute error from the grid and from the truncation, with the
            shape of the value. Rounding is counted only where fast jumps make it large.
        edge: The probability at the edge of the truncation or of the box.

    >>> ring = pp.Diffusion(lambda x, t: 2.0 + jnp.sin(x), 0.7, period=2 * np.pi)
    >>> rate, accuracy = pp.exact.entropy_production(ring, full_output=True)
    >>> print(f"{rate:.6f}", accuracy.method, bool(accuracy.error < 1e-6))
    5.070941 grid True
    """

    method: str = eqx.field(static=True)
    size: int = eqx.field(static=True)
    error: AnyArray
    edge: AnyArray

    def __repr__(self) -> str:
        sizes = f"{summarise('error', self.error)}, {summarise('edge', self.edge)}"
        return f"Accuracy(method={self.method!r}, size={self.size}, {sizes})"


class Spectrum(eqx.Module):
    """The spectra of a steady state, with the convention x(ω) = ∫ e^(iωt) x dt.

    The first axes of each array are those of ω. For a field of more than 4,096 coordinates, i and j
    are components, and the axes of the wavevector follow, in the order of `fftn`.

    Attributes:
        power: Sᵢⱼ(ω) = ∫ e^(iωt) ⟨δxᵢ(t) δxⱼ(0)⟩ dt, over the flattened state, or over the
            function `of` it.
        response: Rᵢⱼ(ω), the change of xᵢ per unit that is added to the drift of xⱼ.
        entropy_production: The density σ(ω) of Harada and Sasa. Its integral is ∫ σ dω/2π. It is
            None for a model that jumps, and for a function of the state.

    >>> trap = pp.exact.spectrum(pp.Diffusion(lambda x, t: -x, 1.0), 1.0)
    >>> print(trap.power.real.round(6), trap.response.round(6))
    [[1.]] [[0.5+0.5j]]
    """

    power: Array
    response: Array
    entropy_production: Array | None

    def __repr__(self) -> str:
        density = self.entropy_production
        shown = "" if density is None else f", {summarise('entropy_production', density)}"
        return f"Spectrum(power and response of shape {self.power.shape}{shown})"


class Current(eqx.Module):
    """The mean and the variance of an observable J in the steady state, over a long time T.

    Attributes:
        mean: ⟨J⟩/T.
        variance: var(J)/T.

    >>> print(f"{pp.exact.Current(1.5, 2.5).bound:.1f}")
    1.8
    """

    mean: Array
    variance: Array
    _oddness: Array | None = None
    """1 if J is odd under time reversal and 0 if not, or None if it is known to be odd."""

    @property
    def bound(self) -> Array:
        """The lower bound 2 mean²/variance on Ṡ_i. It is 0 for a current that stays bounded.

        This is the thermodynamic uncertainty relation of Barato and Seifert, Phys. Rev. Lett. 114,
        158101 (2015). It holds in continuous time, for a model with no parity and no reversed
        drift. It is NaN if J does not change sign under time reversal, as for an occupation or a
        count of one direction. It is also NaN under a periodic drive, which can break the relation.
        """
        bound = 2 * self.mean * (self.mean / jnp.where(self.mean == 0, 1, self.variance))
        return bound if self._oddness is None else nan_unless(self._oddness > 0.5, bound)

    def __repr__(self) -> str:
        shown = (summarise(name, getattr(self, name)) for name in ("mean", "variance", "bound"))
        return f"Current({', '.join(shown)})"


class Distribution(eqx.Module):
    """A probability distribution on a list of integer states: P(`states[i]`) = `p[i]`.

    Attributes:
        states: The states, `(n, dim)`, in lexicographic order.
        p: Their probabilities, `(n,)`.
        edge: The probability at the edge of the truncation.

    >>> queue = pp.JumpProcess([1, -1], lambda n, t: jnp.array([3.0, n[0]]))
    >>> print(f"{pp.exact.stationary(queue).mean[0]:.6f}")  # Poisson
    3.000000
    """

    states: Array
    p: Array
    edge: Array

    def __repr__(self) -> str:
        return f"Distribution({len(self.p)} states, {summarise('mean', self.mean)})"

    @property
    def mean(self) -> Array:
        """The mean ⟨n⟩, `(dim,)`."""
        return (self.p[:, None] * self.states.astype(self.p.dtype)).sum(axis=0)

    @property
    def covariance(self) -> Array:
        """The covariance ⟨δn δnᵀ⟩, `(dim, dim)`."""
        return _covariance(self.states.astype(self.p.dtype) - self.mean[None], self.p)

    @property
    def log_density(self) -> Callable[..., Array]:
        """The function ln P of `(x, t)`, for `log_density=`. It is −inf for an unlisted state."""
        return Partial(Distribution._log_density, self)

    def _log_density(self, x: ArrayLike, t: Scalar | None = None) -> Array:
        states = jnp.asarray(self.states)
        state = jnp.reshape(jnp.asarray(x), states.shape[1:])

        def bisect(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (span[0] + span[1]) // 2
            first = jnp.argmax(states[middle] != state)
            below = states[middle, first] < state[first]
            return jnp.where(below, middle + 1, span[0]), jnp.where(below, span[1], middle)

        whole = jnp.array(0, default_int()), jnp.array(len(states) - 1, default_int())
        row = lax.fori_loop(0, len(states).bit_length(), bisect, whole)[1]
        return log(jnp.asarray(self.p)[row] * (states[row] == state).all())


class Gaussian(eqx.Module):
    """The normal distribution, P(x) ∝ exp[−½ (x − `mean`)ᵀ `covariance`⁻¹ (x − `mean`)].

    Attributes:
        mean: The mean, with the shape of a state.
        covariance: The covariance of the flattened state, `(size, size)`. It is singular if
            something is conserved. The density is then the one within the sector.

    >>> trap = pp.Diffusion(lambda x, t: 1 - 2 * x, 3.0)
    >>> steady = pp.exact.stationary(trap)
    >>> print(f"{steady.mean[0]:.3f} {steady.covariance[0, 0]:.3f}")
    0.500 1.500
    """

    mean: AnyArray
    covariance: AnyArray

    def __repr__(self) -> str:
        moments = summarise("mean", self.mean), summarise("covariance", self.covariance)
        return f"Gaussian({', '.join(moments)})"

    @property
    def log_density(self) -> Callable[..., Array]:
        """The function ln P of `(x, t)`, for `log_density=`."""
        return Partial(Gaussian._log_density, self)

    def _log_density(self, x: ArrayLike, t: Scalar | None = None) -> Array:
        mean, covariance = jnp.ravel(self.mean), jnp.asarray(self.covariance)
        return log_normal(jnp.ravel(jnp.asarray(x)), mean, covariance)


class GaussianField(eqx.Module):
    """A normal distribution of fields, whose covariance is invariant under translations.

    Attributes:
        mean: The mean, with the shape `(components, *grid)`.
        structure_factor: ⟨δφₐ(q) δφ_b(q)*⟩, with the shape `(components, components, *grid)`. Here
            φ(q) is `fftn(phi, norm="ortho")` over the grid.

    >>> white = pp.exact.GaussianField(jnp.zeros((1, 2)), jnp.full((1, 1, 2), 3.0))
    >>> print(white.covariance.round(6) + 0)
    [[3. 0.]
     [0. 3.]]
    """

    mean: AnyArray
    structure_factor: AnyArray

    def __repr__(self) -> str:
        return f"GaussianField({summarise('mean', self.mean)})"

    @property
    def covariance(self) -> Array:
        """The covariance of the flattened field, `(size, size)`. It is built when it is read."""
        n, *grid = self.mean.shape
        by_distance = jnp.fft.ifftn(self.structure_factor, axes=range(2, 2 + len(grid))).real
        sites = jnp.indices(grid, np.int32).reshape(len(grid), -1)
        distances = [(r[:, None] - r[None]) % size for r, size in zip(sites, grid, strict=True)]
        return by_distance[:, :, *distances].swapaxes(1, 2).reshape(n * sites.shape[1], -1)

    @property
    def log_density(self) -> Callable[..., Array]:
        """The function ln P of `(x, t)`, for `log_density=`."""
        return Partial(GaussianField._log_density, self)

    def _log_density(self, x: ArrayLike, t: Scalar | None = None) -> Array:
        mean = jnp.asarray(self.mean)
        moments = modes.moments_of(mean, jnp.asarray(self.structure_factor))
        return modes.log_density(jnp.asarray(x, mean.dtype).reshape(mean.shape), moments)


class Density(eqx.Module):
    """A probability density P(x), or P(x, mode), on a grid.

    Attributes:
        p: The density at the nodes, `(*points,)` or `(*points, modes)`.
        error: An estimate of ∫ |p − P| dx.
        edge: The probability at the edge of the box.

    >>> well = pp.Diffusion(lambda x, t: -jnp.sin(x), 1.0, period=2 * np.pi)
    >>> steady = pp.exact.stationary(well)
    >>> print(f"{steady.log_density(0.0) - steady.log_density(np.pi):.6f}")  # Boltzmann
    2.000000
    """

    _mesh: Mesh
    _log_p: Array
    _has_modes: bool = eqx.field(static=True)
    error: Array
    edge: Array

    def __repr__(self) -> str:
        return f"Density(shape {self.p.shape}, {summarise('error', self.error)})"

    @property
    def axes(self) -> tuple[Array, ...]:
        """The positions of the nodes along each coordinate."""
        return tuple(map(jnp.asarray, self._mesh.axes()))

    @property
    def p(self) -> Array:
        """The density at the nodes."""
        return jnp.exp(self._log_p if self._has_modes else self._log_p[..., 0])

    @property
    def mean(self) -> Array:
        """The mean ⟨x⟩, `(dim,)`."""
        return (self._cell_probabilities()[:, None] * self._mesh.nodes()).sum(axis=0)

    @property
    def covariance(self) -> Array:
        """The covariance ⟨δx δxᵀ⟩, `(dim, dim)`."""
        return _covariance(self._mesh.nodes() - self.mean[None], self._cell_probabilities())

    def _cell_probabilities(self) -> Array:
        return jnp.exp(self._log_p).sum(axis=-1).ravel() * self._mesh.cell_volume

    @property
    def log_density(self) -> Callable[..., Array]:
        """The function ln P of `(x, t)` or `(x, mode, t)`. It is NaN outside the box."""
        return Partial(Density._log_density, self)

    def _log_density(self, x: ArrayLike, *mode_and_t: int | Array) -> Array:
        if self._has_modes and not mode_and_t:
            raise TypeError("log_density takes (x, mode, t) for a model with modes; got x alone.")
        mode = mode_and_t[0] if self._has_modes else 0
        return interpolate_log_density(self._mesh, self._log_p, x, mode)


InitialDistribution: TypeAlias = (
    ArrayLike | Distribution | Gaussian | GaussianField | Density | UserFunction
)
"""What a user may pass as `p0`."""


def density_at(distribution: Gaussian | Density, x: Array, *mode: Array) -> Array:
    """Return P at one state. It is 0 outside the box of a grid."""
    density = jnp.exp(distribution.log_density(x, *mode))
    if isinstance(distribution, Density):
        return jnp.where(distribution._mesh.contains(x.ravel()), density, 0)
    return density


def interpolate_log_density(mesh: Mesh, table: AnyArray, x: ArrayLike, mode: int | Array) -> Array:
    """Interpolate a table `(*points, modes)` of ln P at one state. Outside the box it is NaN."""
    x = jnp.reshape(jnp.asarray(x, table.dtype), (1, mesh.dim))
    valid = mesh.contains(x[0]) & (mode >= 0) & (mode < table.shape[-1])
    return nan_unless(valid, jnp.asarray(mesh.interpolate(table, x))[0, mode])


def _covariance(deviations: AnyArray, p: Array) -> Array:
    return jnp.matmul(deviations.T * p[None], deviations, precision="highest")
