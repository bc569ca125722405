"""The features that `controls="auto"` uses: harmonics on rings, and low polynomials elsewhere."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep.ensemble.engine.kernel import Reading
from pathep.ensemble.plan import WHOLE, Plan
from pathep.ensemble.stored import states_at

MOST_FEATURES = 48
PATHS_A_FEATURE = 8

_HIGHEST_DEGREE = 4
_PILOT_PATHS = 64


class Indicators(eqx.Module):
    """Whether a chain is in each of its first states. With all but one, no noise is left."""

    n: int = eqx.field(static=True)

    def __call__(self, x: Array, mode: None) -> Array:
        return x[0] == np.arange(self.n, dtype=x.dtype)


class Products(eqx.Module):
    """Products over the coordinates of u^p, or on a ring of cos pθ and sin pθ, in each mode."""

    centre: Array
    scale: Array
    """u, or θ, is (x − centre) · scale."""
    on_ring: tuple[bool, ...] = eqx.field(static=True)
    terms: tuple[tuple[tuple[int, int], ...], ...] = eqx.field(static=True)
    """For each product, its (coordinate, p), with p < 0 for a sine."""
    n_modes: int = eqx.field(static=True)

    def __call__(self, x: Array, mode: Array | None) -> Array:
        u = (x.astype(self.scale.dtype).ravel() - self.centre) * self.scale
        used = {i for term in self.terms for i, _ in term}
        factors = {i: _harmonics(u[i]) if self.on_ring[i] else _powers(u[i]) for i in used}
        one = jnp.ones((), u.dtype)
        products = [math.prod((factors[i][p] for i, p in term), start=one) for term in self.terms]
        if mode is not None:
            # The constant in mode 0 is left out: the modes' indicators sum to one.
            products = [
                jnp.where(mode == m, product, 0)
                for m in range(self.n_modes)
                for product in ([one] if m else []) + products
            ]
        return jnp.stack(products[:MOST_FEATURES])


def _powers(u: Array) -> dict[int, Array]:
    return {p: u**p for p in range(1, _HIGHEST_DEGREE + 1)}


def _harmonics(angle: Array) -> dict[int, Array]:
    """cos pθ under p and sin pθ under −p, from one cosine and one sine."""
    table = {1: jnp.cos(angle), -1: jnp.sin(angle)}
    for p in range(1, _HIGHEST_DEGREE):
        table[p + 1] = table[p] * table[1] - table[-p] * table[-1]
        table[-p - 1] = table[-p] * table[1] + table[p] * table[-1]
    return table


def pilot_states(plan: Plan) -> Reading:
    """Where a few of the paths end."""
    pilot = dataclasses.replace(plan.rerun(min(plan.n_paths, _PILOT_PATHS)), progress=False)
    return jax.tree.map(lambda a: a[:, 0], states_at(pilot, WHOLE[1:]))


def automatic(plan: Plan) -> Indicators | Products:
    """As many features as the paths can fit, in coordinates that a short pilot run standardises."""
    generator = plan.generator
    room = min(MOST_FEATURES, max(plan.n_paths // PATHS_A_FEATURE, 1))
    if generator.n_states is not None:
        return Indicators(max(min(generator.n_states - 1, room), 1))
    size, n_modes = plan.simulation.size, generator.n_modes
    inverse = generator.inverse_period
    on_ring = (False,) * size if inverse is None else _on_ring(inverse)

    x = pilot_states(plan).x
    x = x.reshape(len(x), size).astype(generator.dtype)
    xp = x.__array_namespace__()
    width = x.std(axis=0)
    scale = 1 / xp.where(width > 0, width, 1)
    if inverse is not None:
        scale = xp.where(np.array(on_ring), 2 * math.pi * inverse.ravel(), scale)

    terms: list[Any] = []
    room = max((room + 1) // n_modes - 1, 1) if n_modes > 1 else room
    for degree in range(1, _HIGHEST_DEGREE + 1):
        new = list(itertools.islice(_terms(on_ring, degree), room + 1))
        if len(terms) + len(new) > room:
            terms = terms or new[:room]
            break
        terms += new
    centre = xp.where(np.array(on_ring), 0, x.mean(axis=0))
    return Products(centre, scale, on_ring, tuple(terms), n_modes)


def _on_ring(inverse_period: Any) -> tuple[bool, ...]:
    if isinstance(inverse_period, jax.core.Tracer):
        # Which periods are infinite cannot be seen. Those get constant features, which do no harm.
        return (True,) * inverse_period.size
    return tuple((np.ravel(inverse_period) != 0).tolist())


def _terms(on_ring: tuple[bool, ...], degree: int) -> Iterator[tuple[tuple[int, int], ...]]:
    for coordinates in itertools.combinations_with_replacement(range(len(on_ring)), degree):
        orders = [(i, len(list(same))) for i, same in itertools.groupby(coordinates)]
        yield from itertools.product(*([(i, p), (i, -p)][: 1 + on_ring[i]] for i, p in orders))
