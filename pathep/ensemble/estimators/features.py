"""The features that `controls="auto"` offers to the fit, which uses as many as help."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import TypeVar, cast

import jax
import numpy as np

from pathep._jax.tracers import is_traced
from pathep._types import AnyArray, Shape
from pathep.engine.loop import Snapshot
from pathep.engine.observer import Observer
from pathep.engine.plan import WHOLE, Plan
from pathep.ensemble.estimators.bases import (
    Basis,
    Indicators,
    Products,
    SiteSums,
    Term,
    WithFactorials,
    WithVirial,
)
from pathep.ensemble.observers import has_long_steps
from pathep.ensemble.run import states_at

_MAX_FEATURES = 64
_MAX_SITE_SUMS = 24
_PATHS_PER_FEATURE = 8
_MAX_POWER = 8
_MAX_HARMONIC = 24
_BASIC_DEGREE = 4

# Lg costs a few steps for each noise or jump. Beyond these sizes, it is cheaper to run more paths.
# A field has no limit, since a large one estimates Lg from a single noise.
_MAX_SIZE_OF_STATE = 64
_MAX_SIZE_OF_CHAIN = 256

_MAX_SIZE_WITHOUT_VIRIAL = 256

_PILOT_PATHS = 64
_PILOT_ENTRIES = 2**14
"""The pilots are fewer if their states would hold more numbers than this."""

T = TypeVar("T")


def pilot_states(plan: Plan) -> Snapshot:
    """Return the last states of a few of the paths."""
    n = min(plan.n_paths, _PILOT_PATHS, max(_PILOT_ENTRIES // plan.simulation.size, 2))
    pilot = dataclasses.replace(plan.rerun(n), progress=False)
    return jax.tree.map(lambda a: a[:, 0], states_at(pilot.with_observer(Observer()), WHOLE[1:]))


def automatic(plan: Plan) -> Basis | None:
    """Return as many features as the paths can fit, or None if the state is too large."""
    generator, size = plan.generator, plan.simulation.size
    limit = min(_MAX_FEATURES, max(plan.n_paths // _PATHS_PER_FEATURE, 1))
    if generator.n_states is not None:
        n = max(min(generator.n_states - 1, limit), 1)
        return Indicators((n,), n) if generator.n_states <= _MAX_SIZE_OF_CHAIN else None
    is_field = generator.grid is not None and plan.simulation.in_lockstep
    if size > _MAX_SIZE_OF_STATE and not is_field:
        return None
    if generator.is_mass_action and limit > 1:
        return WithFactorials.of(_polynomials(plan, limit - 1))
    if is_field and size > _MAX_SIZE_WITHOUT_VIRIAL and not has_long_steps(generator):
        sums = _site_sums(plan, cast(Shape, generator.grid), min(max(limit - 1, 1), _MAX_SITE_SUMS))
        return WithVirial.of(sums, plan.rerun(1).law)
    return _polynomials(plan, limit)


def _polynomials(plan: Plan, limit: int) -> Products | SiteSums:
    """On a lattice, use sums over the sites, unless every product of two fits within the limit."""
    grid, quadratics = plan.generator.grid, math.comb(plan.simulation.size + 2, 2) - 1
    if grid is not None and quadratics > limit:
        return _site_sums(plan, grid, min(limit, _MAX_SITE_SUMS))
    return _products(plan, limit)


def _products(plan: Plan, limit: int) -> Products:
    """Return harmonics on rings and powers elsewhere, by their total degree, in each mode."""
    generator, size = plan.generator, plan.simulation.size
    inverse, modes = generator.inverse_period, range(generator.n_modes)
    on_ring = _on_ring(inverse, generator.shape)
    centre: AnyArray = np.zeros(size, generator.dtype)
    scale: AnyArray = np.ones(size, generator.dtype)
    if not all(on_ring):
        centre, scale = _centre_and_scale(plan, size)
    if inverse is not None:
        xp, ring = jax.numpy if plan.traced else np, np.array(on_ring)
        turns = 2 * math.pi * xp.broadcast_to(inverse, generator.shape).ravel()
        centre, scale = xp.where(ring, 0, centre), xp.where(ring, turns, scale)

    def of_degree(degree: int) -> Iterator[tuple[Term, int]]:
        """The constant in mode 0 is left out: the modes' indicators sum to one."""
        yield from (((), mode) for mode in modes[1:] if degree == 1)
        yield from ((term, mode) for term in _terms(on_ring, degree) for mode in modes)

    highest = _MAX_HARMONIC if all(on_ring) else _MAX_POWER
    features, lengths = _take_groups(map(of_degree, range(1, highest + 1)), limit)
    terms, in_mode = zip(*features, strict=True)
    return Products(lengths, lengths[:_BASIC_DEGREE][-1], centre, scale, on_ring, terms, in_mode)


def _site_sums(plan: Plan, grid: tuple[int, ...], limit: int) -> SiteSums:
    """Order the terms as: pairs at a site and of neighbours, higher powers, more distant pairs."""
    n, axes = plan.simulation.size // math.prod(grid), np.eye(len(grid), dtype=int)
    offsets, pairs = [(0,) * len(grid)], []
    for distance in range(1, max(grid) // 2 + 1):
        first = n * len(offsets)
        offsets += [tuple(a.tolist()) for a in distance * axes[2 * distance <= np.array(grid)]]
        pairs.append([((i, 1), (j, 1)) for j in range(first, n * len(offsets)) for i in range(n)])
    powers = [_terms((False,) * n, degree) for degree in range(1, _BASIC_DEGREE + 1)]
    terms, lengths = _take_groups([*powers[:2], *pairs[:1], *powers[2:], *pairs[1:]], limit)
    used = max(i for term in terms for i, _ in term) // n + 1
    return SiteSums(
        lengths, lengths[-1], *_centre_and_scale(plan, n), grid, tuple(offsets[:used]), terms
    )


def _take_groups(
    groups: Iterable[Iterable[T]], limit: int
) -> tuple[tuple[T, ...], tuple[int, ...]]:
    """Join the first groups that fit whole, or part of the first. Also return where each ends."""
    items: list[T] = []
    ends = []
    for group in groups:
        new = list(itertools.islice(group, limit + 1))
        if items and len(items) + len(new) > limit:
            break
        items += new[:limit]
        ends.append(len(items))
    return tuple(items), tuple(ends)


def _centre_and_scale(plan: Plan, n: int) -> tuple[AnyArray, AnyArray]:
    """Return the mean and the inverse width of each of n parts of a state, from a pilot run."""
    x = pilot_states(plan).x
    x = x.reshape(len(x), n, -1).astype(plan.generator.dtype)
    width = x.std(axis=(0, 2))
    return x.mean(axis=(0, 2)), 1 / x.__array_namespace__().where(width > 0, width, 1)


def _on_ring(inverse_period: AnyArray | None, shape: tuple[int, ...]) -> tuple[bool, ...]:
    if inverse_period is None or is_traced(inverse_period):
        # Which traced periods are infinite cannot be seen. Those get constants, which do no harm.
        return (inverse_period is not None,) * math.prod(shape)
    return tuple((np.broadcast_to(inverse_period, shape).ravel() != 0).tolist())


def _terms(on_ring: tuple[bool, ...], degree: int) -> Iterator[Term]:
    """Yield every product of this total degree."""
    for coordinates in itertools.combinations_with_replacement(range(len(on_ring)), degree):
        orders = [(i, len(list(same))) for i, same in itertools.groupby(coordinates)]
        yield from itertools.product(*([(i, p), (i, -p)][: 1 + on_ring[i]] for i, p in orders))
