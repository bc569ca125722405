"""The features that `controls="auto"` offers to the fit, which takes as many as pay."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from pathep.ensemble.engine.walkers import Reading
from pathep.ensemble.estimators.bases import Basis, Indicators, Products, SiteSums, Term
from pathep.ensemble.plan import WHOLE, Plan
from pathep.ensemble.stored import states_at

MOST_FEATURES = 64
PATHS_A_FEATURE = 8
LARGEST_STATE = 64
"""Lg costs a step for each coordinate. Beyond this many, more paths are the better buy."""

_HIGHEST_POWER = 8
_HIGHEST_HARMONIC = 24
_SAFE_DEGREE = 4
_MOST_SITE_SUMS = 24
_PILOT_PATHS = 64


def pilot_states(plan: Plan) -> Reading:
    """Where a few of the paths end."""
    pilot = dataclasses.replace(plan.rerun(min(plan.n_paths, _PILOT_PATHS)), progress=False)
    return jax.tree.map(lambda a: a[:, 0], states_at(pilot, WHOLE[1:]))


def automatic(plan: Plan) -> Basis | None:
    """As many features as the paths can fit, or None if the state is too large for any to pay."""
    generator, size = plan.generator, plan.simulation.size
    room = min(MOST_FEATURES, max(plan.n_paths // PATHS_A_FEATURE, 1))
    if generator.n_states is not None:
        fits = generator.n_states <= 4 * MOST_FEATURES
        return Indicators((max(min(generator.n_states - 1, room), 1),)) if fits else None
    if size > LARGEST_STATE:
        return None
    on_ring, inverse = _on_ring(generator.inverse_period, generator.shape), generator.inverse_period
    all_quadratics_fit = math.comb(size + 2, 2) - 1 <= room
    if generator.grid and not (all_quadratics_fit or any(on_ring) or generator.has_modes):
        return _site_sums(plan, generator.grid, min(room, _MOST_SITE_SUMS))

    centre, scale = np.zeros(size, generator.dtype), np.ones(size, generator.dtype)
    if not all(on_ring):
        centre, scale = _standard(plan, size)
    if inverse is not None:
        xp = jax.numpy if plan.traced else np
        turns = 2 * math.pi * xp.broadcast_to(inverse, generator.shape).ravel()
        centre, scale = (
            xp.where(np.array(on_ring), 0, centre),
            xp.where(np.array(on_ring), turns, scale),
        )

    def of_degree(degree: int) -> Iterator[tuple[Term, int]]:
        """The constant in mode 0 is left out: the modes' indicators sum to one."""
        modes = range(generator.n_modes)
        yield from (((), mode) for mode in modes[1:] if degree == 1)
        yield from ((term, mode) for term in _terms(on_ring, degree) for mode in modes)

    highest = _HIGHEST_HARMONIC if all(on_ring) else _HIGHEST_POWER
    features, rungs = _fitting(map(of_degree, range(1, highest + 1)), room)
    terms, modes = zip(*features, strict=True)
    return Products(
        rungs[:_SAFE_DEGREE][-1:] + rungs[_SAFE_DEGREE:], centre, scale, on_ring, terms, modes
    )


def _site_sums(plan: Plan, grid: tuple[int, ...], room: int) -> SiteSums:
    """Pairs at a site and between neighbours; higher powers at a site; pairs further apart."""
    n, axes = plan.simulation.size // math.prod(grid), np.eye(len(grid), dtype=int)
    offsets = [(0,) * len(grid)]
    groups: list[Iterable[Term]] = [_terms((False,) * n, degree) for degree in (1, 2)]
    for distance in range(1, max(grid) // 2 + 1):
        first = n * len(offsets)
        offsets += [tuple(a.tolist()) for a in distance * axes[2 * distance <= np.array(grid)]]
        groups.append([((i, 1), (j, 1)) for j in range(first, n * len(offsets)) for i in range(n)])
        groups += [_terms((False,) * n, degree) for degree in (3, 4) if distance == 1]
    terms, rungs = _fitting(groups, room)
    used = max(i for term in terms for i, _ in term) // n + 1
    return SiteSums(
        rungs[:3][-1:] + rungs[3:], *_standard(plan, n), grid, tuple(offsets[:used]), terms
    )


def _fitting(groups: Iterable[Iterable[Any]], room: int) -> tuple[tuple[Any, ...], tuple[int, ...]]:
    """The first groups that fit whole, or else part of the first, and where each of them ends."""
    items: list[Any] = []
    ends = []
    for group in groups:
        new = list(itertools.islice(group, room + 1))
        if items and len(items) + len(new) > room:
            break
        items += new[:room]
        ends.append(len(items))
    return tuple(items), tuple(ends)


def _standard(plan: Plan, n: int) -> tuple[Any, Any]:
    """The mean and the inverse width of each of the n parts of a state, from a short pilot run."""
    x = pilot_states(plan).x
    x = x.reshape(len(x), n, -1).astype(plan.generator.dtype)
    width = x.std(axis=(0, 2))
    return x.mean(axis=(0, 2)), 1 / x.__array_namespace__().where(width > 0, width, 1)


def _on_ring(inverse_period: Any, shape: tuple[int, ...]) -> tuple[bool, ...]:
    if inverse_period is None or isinstance(inverse_period, jax.core.Tracer):
        # Which traced periods are infinite cannot be seen. Those get constants, which do no harm.
        return (inverse_period is not None,) * math.prod(shape)
    return tuple((np.broadcast_to(inverse_period, shape).ravel() != 0).tolist())


def _terms(on_ring: tuple[bool, ...], degree: int) -> Iterator[Term]:
    for coordinates in itertools.combinations_with_replacement(range(len(on_ring)), degree):
        orders = [(i, len(list(same))) for i, same in itertools.groupby(coordinates)]
        yield from itertools.product(*([(i, p), (i, -p)][: 1 + on_ring[i]] for i, p in orders))
