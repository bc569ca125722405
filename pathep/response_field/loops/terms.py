"""The terms of the steady mean, covariance and entropy production of a Langevin equation.

With the noise εD, the Itô drift is f₀ + εf₁, where f₀ is the drift as written and f₁ comes from its
convention. The Hamiltonian is p·j, with j = f + Dp. Let u and r be the irreversible and the
reversible drift, and w = (εD)⁻¹u the force. The log-ratio of the Onsager–Machlup action gives

    Ṡ_i = ⟨w∘(dx/dt − r)⟩ − ⟨∇·r⟩,

where the current of dx/dt − r is that of j − r. See Spinney and Ford, Phys. Rev. E 85, 051113
(2012).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from pathep._jax.pytrees import replace
from pathep.laws.covariance import Covariance
from pathep.loops.expansion import Expansion
from pathep.loops.tree import TreeLevel
from pathep.response_field.loops.theory import Theory
from pathep.response_field.loops.vertices import Sum, Term

_ROUNDING_ULPS = 8


class Terms(NamedTuple):
    """The coefficients of εᵏ, along the first axis."""

    mean: Array
    covariance: Array
    """It has one term more than the others, since its tree level is already of order ε."""
    shares: Array
    """Each wavevector's share of Ṡ_i per site."""
    rounding: Array
    """A bound on the rounding error of each term of Ṡ_i."""
    stiffness: Array
    """The relative error that the rounding of the fastest rate gives to the variance."""


def noise_at(theory: Theory, c: Array) -> Covariance:
    """Return the factors of D in the uniform state c."""
    generator = theory.generator
    generator = replace(generator, uniform_noise=True) if generator.grid else generator
    return generator.covariance(theory.uniform(c).reshape(generator.shape), 0 * c[0])


@functools.partial(jax.jit, static_argnums=2)
def terms(theory: Theory, tree: TreeLevel, order: int) -> Terms:
    """Return the series about a valid tree level. The expansion works in the theory's `units`."""
    generator, space, c, units = theory.generator, theory.space, tree.c, theory.units
    convention, degree = generator.convention, 2 * order + 1
    scale = units[:, None]

    def term(
        coefficient: Callable[..., Array], degree: int, a: int = 0, s: int = 0, power: int = -1
    ) -> Term:
        flat = theory.flat(coefficient)
        F = lambda xi, *p: flat(c[:, None] + scale * xi, *(v / scale for v in p)) * scale**power
        return Term(space, c.dtype, F, degree - 2 * s, a, s)

    def u(x: Array, t: Array) -> Array:
        f = generator.written_drift(x, t)
        return f if generator.is_even else (f + theory.mirrored_drift(x, t)) / 2

    def force(drift: Callable[..., Array], s: int) -> Term:
        """Return D⁻¹ times a drift. Each iteration makes it right to one more degree in ξ."""
        inverse = jax.grad(lambda v: at_c.squares(v).sum() / 2)

        def w(x: Array, t: Array) -> Array:
            w = inverse(u := drift(x, t))
            if convention is not None:
                D = jax.linearize(functools.partial(generator.diffusion_times, x, t), 0 * x)[1]
                for _ in range(degree - 1 - s):
                    w += inverse(u - D(w))
            return w

        return term(w, degree, s=s, power=1)

    # Without its written drift, a model has only what its convention adds.
    bare = replace(generator, given_drift=Partial(_no_drift), given_reversed_drift=None)
    at_c = noise_at(theory, c)
    noise = [term(generator.diffusion_times, 0 if convention is None else degree - 1, a=1)]
    noise += [term(bare.drift, degree, s=1)] * (convention in ("isothermal", "stratonovich"))
    w = Sum(
        [
            force(u, 0),
            *([force(bare.midpoint_drift, 1)] if convention in ("ito", "stratonovich") else []),
        ]
    )
    decay = theory.conserved
    decay = None if decay is None else tree.decay_rate * decay * (units[None] / scale)[None]
    j = Sum([term(generator.written_drift, degree), *noise], decay)
    loops = Expansion(space, j, c.dtype, in_pieces=order == 1 and space.sites > 1)

    def work(w: Sum, j: Sum) -> tuple[Array, Array]:
        shares, sizes = zip(*(loops.work(w, j, k) for k in range(order + 1)), strict=True)
        return jnp.stack(shares), jnp.stack(sizes)

    shares, sizes = work(w, j if generator.is_even else Sum([term(u, degree), *noise]))
    if not generator.is_even:
        # ⟨∇·r⟩ is the work that r does on a unit noise. It belongs to no wavevector.
        r = Sum([term(lambda x, t: generator.written_drift(x, t) - u(x, t), degree)])
        divergence, size = work(r, Sum([Term(space, c.dtype, lambda xi, p: p, 0, a=1)]))
        shares, sizes = shares - divergence.mean(axis=1, keepdims=True), sizes + size

    mean = [c, *(units * loops.mean(k) for k in range(1, order + 1))]
    covariance = jnp.stack([loops.covariance(k) for k in range(order + 1)])
    power = jnp.trace(loops.gaussian.covariance).real
    errors = _rounding(*lax.stop_gradient((tree, sizes, covariance, power)))
    covariance = jnp.pad(covariance * (scale * units[None])[None], [(1, 0), (0, 0), (0, 0)])
    return Terms(jnp.stack(mean), covariance, shares, *errors)


def _rounding(
    tree: TreeLevel, sizes: Array, covariance: Array, power: Array
) -> tuple[Array, Array]:
    """Return `Terms.rounding` and `Terms.stiffness`. `power` is the variance of each wavevector."""
    eps, rates = jnp.finfo(sizes.dtype).eps, abs(tree.eigenvalues)
    # From two loops on, a mode with the quality factor Q amplifies the rounding of lower orders.
    Q = (rates / -tree.eigenvalues.real).max()
    again = jnp.where(jnp.arange(len(sizes)) > 1, 1 + Q / 64, 1)
    # Rounding feeds each mode at its own rate, even if the diagrams of a moment sum to zero.
    largest = abs(covariance).max(axis=(1, 2))
    rounding = sizes + rates.sum(axis=1).mean() * jnp.nan_to_num(largest / largest[0]) * again
    stiffness = rates.max() * (power / -tree.growth).sum() / power.sum() * again[-1]
    return _ROUNDING_ULPS * eps * rounding, eps * jnp.nan_to_num(stiffness)


def _no_drift(x: Array, mode: None, t: Array) -> Array:
    return jnp.zeros_like(x)
