"""A Fokker–Planck equation as jumps along the links between the nodes of a mesh.

The probability current is J = −D (∇P − F P), with the force F = D⁻¹(f − ∇·D). D is written as
Σ d e eᵀ over a few lattice directions e, with d ≥ 0 where that is possible (Selling, J. Reine
Angew. Math. 77, 143, 1874). A link along e then has the two rates

    d B(∓A),    with A = ∫ F·dx and B(A) = A/(e^A − 1).

These are the rates of Scharfetter and Gummel, IEEE Trans. Electron Devices 16, 64 (1969). They are
positive. Their ratio is exactly e^A, so a model in equilibrium stays in equilibrium. Their error is
a series in the square of the spacing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import nan_unless
from pathep._jax.tracers import namespace
from pathep._numerics.discontinuity import find_jump
from pathep._types import AnyArray
from pathep.laws.generators.fokker_planck import FokkerPlanck

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_MAX_REDUCTIONS = 6

_Vector = tuple[int, ...]


class Stencil(NamedTuple):
    """The links of a node.

    With the spacings h, D/(h hᵀ) = Σ d e eᵀ over the `directions` e. For each direction,
    d = aᵀ [D/(h hᵀ)] b, where (a, b) is its entry in `duals`.
    """

    directions: tuple[_Vector, ...]
    duals: tuple[tuple[_Vector, _Vector], ...]
    noiseless_axes: tuple[int, ...] = ()
    """The axes that may have no noise."""
    has_negative_rates: bool = False

    @classmethod
    def axial(cls, dim: int) -> "Stencil":
        """Return the links along the axes, which are enough for a diagonal D."""
        axes = tuple(map(tuple, np.eye(dim, dtype=int).tolist()))
        return cls(axes, tuple((axis, axis) for axis in axes))

    @classmethod
    def oblique(cls, D: np.ndarray) -> "Stencil":
        """Return three directions in the plane whose d are not negative, by Selling's reduction."""
        base = np.array([[1, 0], [0, 1], [-1, -1]])
        pairs = [(1, 2), (2, 0), (0, 1)]
        for _ in range(_MAX_REDUCTIONS):
            i, j = max(pairs, key=lambda pair: base[pair[0]] @ D @ base[pair[1]])
            if base[i] @ D @ base[j] > 0:
                base = np.array([-base[i], base[j], base[i] - base[j]])
        duals = tuple((tuple((-base[i]).tolist()), tuple(base[j].tolist())) for i, j in pairs)
        return cls(tuple((-y, x) for x, y in base.tolist()), duals)


class Link(NamedTuple):
    """The coefficients of the model on one link."""

    conductance: Array
    """d."""
    affinity: Array
    """A."""
    reversed_affinity: Array
    """A for the drift of the time-reversed model, ε f_R(εx)."""
    discontinuity: Array
    """The fraction of the link at which the force jumps, or 0 if it does not jump."""


class NodeCoefficients(NamedTuple):
    """The coefficients of the model at one node, in one mode."""

    links: Link
    """One entry per direction of the stencil."""
    velocity: Array
    """The drift along the axes without noise, in cells per unit time."""
    switching_rates: Array
    reversed_switching_rates: Array


def diffusion_matrix(generator: FokkerPlanck, x: Array, mode: Array, t: Array) -> Array:
    """Return D as a matrix over the flattened state."""
    D = generator.in_mode(mode).diffusion(x.reshape(generator.shape), t)
    return D if generator.correlated else jnp.diag(D.ravel())


def force_along(generator: FokkerPlanck, x: Array, t: Array, drift: Array, e: Array) -> Array:
    """Return e·D⁻¹ drift, as the derivative of ½ uᵀD⁻¹u along e."""
    return jax.jvp(lambda u: generator.covariance(x, t).squares(u).sum() / 2, (drift,), (e,))[1]


def link(generator: FokkerPlanck, x: Array, mode: Array, t: Array, e: Array, dual: Array) -> Link:
    """Return the coefficients on the link from x to x + e."""
    here, shape = generator.in_mode(mode), generator.shape

    def affinity(drift: Callable[[Array], Array]) -> tuple[Array, Array]:
        force = lambda y: force_along(here, y, t, drift(y), e.reshape(shape))
        return _line_integral(force, x.reshape(shape), e.reshape(shape))

    conductance = (jnp.outer(*dual) * diffusion_matrix(generator, x + e / 2, mode, t)).sum()
    forward, discontinuity = affinity(lambda y: here.midpoint_drift(y, t))
    backward = forward if generator.is_even else affinity(lambda y: here.mirrored_drift(y, t))[0]
    return Link(conductance, forward, backward, discontinuity)


def node_coefficients(
    shared: tuple[FokkerPlanck, Array, Array, Array, Array], row: tuple[Array, Array, Array]
) -> NodeCoefficients:
    """Return the coefficients at one node. This is a function for `over_rows`."""
    (generator, t, spacing, directions, duals), (flat, mode, inside) = shared, row
    here, x = generator.in_mode(mode), flat.reshape(generator.shape)

    steps = jnp.where(inside[:, None], directions * spacing[None], 0)
    link_along = lambda e, dual: link(generator, flat, mode, t, e, dual)
    links = jax.vmap(link_along)(steps, duals / spacing[None, None])
    links = links._replace(conductance=jnp.where(inside, links.conductance, 0))

    noiseless = jnp.diag(diffusion_matrix(generator, flat, mode, t)) == 0
    # A direction without noise can only be handled if it is an axis.
    along_axes = here.covariance(x, t).noiseless.sum() == noiseless.sum()
    velocity = nan_unless(along_axes, jnp.where(noiseless, here.drift(x, t).ravel() / spacing, 0))

    images = generator.mirror_mode(jnp.arange(generator.n_modes))
    rates = generator.switching_rates(x, t)[mode]
    reverse = generator.switching_rates(generator.mirror(x), t)[images, generator.mirror_mode(mode)]
    return NodeCoefficients(links, velocity, rates, reverse)


def _line_integral(force: Callable[[Array], Array], x: Array, e: Array) -> tuple[Array, Array]:
    """Return ∫₀¹ force(x + s e) ds, and the s at which the force jumps, or 0.

    Gauss's rule needs a smooth integrand, so it is applied on each side of the jump.
    """
    jump = find_jump(force, x, x + e)
    split = jnp.clip(jump.fraction, 1e-7, 1 - 1e-7)
    nodes, weights = (a.astype(x.dtype) / 2 for a in (_GAUSS_NODES + 1, _GAUSS_WEIGHTS))
    s = jnp.concatenate([split * nodes, split + (1 - split) * nodes])
    values = jax.vmap(lambda s: force(x + s * e))(s)
    total = (jnp.concatenate([split * weights, (1 - split) * weights]) * values).sum()
    return total, jnp.where(jump.size > 0, split, 0)


def log_bernoulli(A: AnyArray) -> AnyArray:
    """Return ln B(A) = ln [A/(e^A − 1)], from its series near A = 0."""
    xp = namespace(A)
    small = xp.abs(A) < 0.05
    size, square = xp.where(small, 1, abs(A)), xp.where(small, A, 0) ** 2
    series = -A / 2 - square * (1 / 24 - square * (1 / 2880 - square / 181440))
    return xp.where(small, series, xp.log(size / -xp.expm1(-size)) - xp.maximum(A, 0))
