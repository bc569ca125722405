"""Checks that a model suits `pair_expansion`, and groups its particles into species."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import checked, nan_unless, tolerance
from pathep._jax.tracers import concrete_or_none, eagerly
from pathep._numerics.arrays import segment_sum
from pathep._types import AnyArray
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.laws.generators.particles import ParticleFokkerPlanck

_PROBES = 256
_FEW_PARTICLES = 16


class Species(NamedTuple):
    """Groups of identical particles. Each field has one row per species."""

    number: AnyArray
    row: Array
    """The row of the state of one of its particles."""
    v: Array
    D: Array


def species_of(generator: ParticleFokkerPlanck, x: Array) -> Species:
    """Check that each particle alone only drifts and diffuses, and group the identical ones."""
    if generator.time_dependent or not generator.is_even:
        raise ValueError(
            "pair_expansion needs overdamped particles in a steady state: no parity, no "
            "reversed_drift, and nothing that depends on t."
        )
    dim, n = len(generator.pairs.box), len(x)
    with eagerly():
        v, D = _coefficients(generator.without_interaction, x)
        for valid, needed in zip(
            _meets_requirements(generator, x, v, D), _REQUIREMENTS, strict=True
        ):
            concrete = concrete_or_none(valid)
            error = lambda needed=needed: f"pair_expansion needs {needed}. {_USE_PATHS}"
            v = v * checked(np.ones((), v.dtype), valid if concrete is None else concrete, error)
        traits = jnp.hstack([x[:, dim:], v[:, :dim], D[:, :dim]])
    # Traced drifts cannot be compared, so the labels must tell many particles apart.
    names = concrete_or_none(traits)
    if names is None:
        names = concrete_or_none(x[:, dim:]) if n > _FEW_PARTICLES else None
    names = np.arange(n)[:, None] if names is None else np.hstack([names, np.zeros((n, 1))])
    _, first, which, count = np.unique(
        names, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    which, count = which.ravel(), count.astype(x.dtype)
    mean = lambda a: segment_sum(which, a[:, :dim], len(count)).astype(x.dtype) / count[:, None]
    alike = (traits == traits[first[which]]).all()
    return Species(count, x[first], nan_unless(alike, mean(v)), mean(D))


_USE_PATHS = "pp.entropy_production estimates the rate of any model."
_REQUIREMENTS = (
    "a drift that does not depend on the positions, as an external potential does",
    "a D that does not depend on the positions",
    "a positive D for each coordinate of a position",
    "every column after the position to be a label, with no drift, noise or interaction: an angle "
    "or a velocity would give a particle a drift that is not constant",
    "an interaction that depends on the positions only through r",
)


@jax.jit
def _coefficients(alone: FokkerPlanck, x: Array) -> tuple[Array, Array]:
    """Return the drift and D of the particles without their interaction."""
    t = jnp.zeros((), x.dtype)
    return alone.written_drift(x, t), alone.diffusion(x, t)


@jax.jit
def _meets_requirements(
    generator: ParticleFokkerPlanck, x: Array, v: Array, D: Array
) -> list[Array]:
    """Return one flag for each of `_REQUIREMENTS`, from many random positions of the particles."""
    (generator, x, v, D), dim = lax.stop_gradient((generator, x, v, D)), len(generator.pairs.box)
    box, slack = generator.pairs.box, tolerance(x.dtype)
    reach = box / 2 if generator.pairs.cutoff is None else generator.pairs.cutoff / math.sqrt(dim)
    same = lambda a, b: ~(abs(a - b) > slack * abs(b).max()).any()

    def probe(key: Array) -> list[Array]:
        here, there, apart = jax.random.uniform(key, (3, len(x), dim), x.dtype)
        v_here, D_here = _coefficients(
            generator.without_interaction, x.at[:, :dim].set(here * box[None])
        )
        r = (2 * apart - 1) * (reach * jnp.ones_like(box))[None]
        partners = jax.random.permutation(key, x)

        def forces(at: Array) -> Array:
            a = x.at[:, :dim].set(at * box[None])
            b = partners.at[:, :dim].set((at * box[None] - r) % box[None])
            return jax.vmap(generator.pairs.given_interaction)(r, a, b)

        moving = jnp.hstack([v[:, dim:], D[:, dim:], forces(here)[:, dim:]])
        flags = same(v_here, v), same(D_here, D), (D[:, :dim] > 0).all(), (moving == 0).all()
        return [*flags, same(forces(there), forces(here))]

    keys = jax.random.split(jax.random.key(0), _PROBES)
    return [a.all() for a in lax.map(probe, keys)]
