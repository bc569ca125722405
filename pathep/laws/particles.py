"""The Onsager–Machlup law of particles, with a neighbour list carried from step to step."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.pytrees import replace
from pathep._jax.tracers import concrete_or_none, eagerly
from pathep._numerics.batches import map_batch
from pathep._numerics.neighbours import Neighbours
from pathep._types import Key, PyTree
from pathep.laws.base import BothWays
from pathep.laws.brownian import DiffusionState, DiffusionStepper
from pathep.laws.clock import Schedule
from pathep.laws.generators.particles import ParticleFokkerPlanck
from pathep.laws.onsager_machlup import OnsagerMachlup
from pathep.laws.protocols import WithTables
from pathep.laws.stepper import Move, Stepper
from pathep.paths import Path, split
from pathep.steps import Step

_MAX_PARTICLES_FOR_VMAP = 32
"""With at most this many particles, all the steps of a stored path are scored at once."""
_STEPS_PER_SEGMENT = 64
"""A gradient keeps the neighbour lists of this many steps, and recomputes the others."""


class ParticleLaw(OnsagerMachlup):
    """The law of interacting particles. Once the pairs are summed, it is that of any diffusion."""

    generator: ParticleFokkerPlanck

    def action(self, step: Step, scheme: str) -> Array:
        motion, x = self.generator, _read_at(step, scheme)
        forces = step.pair_forces or motion.pair_drift(x, motion.neighbour_list(x), scheme)
        return OnsagerMachlup(motion.with_pair_forces(forces)).action(step, scheme)

    def both_ways(self, step: Step) -> BothWays:
        return OnsagerMachlup(self.generator.at_middle(step)).both_ways(step)

    def shares(self, step: Step, resolve: str) -> tuple[BothWays, None]:
        return OnsagerMachlup(self.generator.at_middle(step)).shares(step, resolve)

    def stepper(self, key: Key, schedule: Schedule, method: str | None) -> Stepper:
        return ParticleStepper.of(self, key, schedule, method)

    def map_steps(
        self, of_step: Callable[[Step], PyTree], steps: Step, scheme: str | None
    ) -> PyTree:
        def score(step: Step, neighbours: Neighbours | None) -> PyTree:
            forces = self.generator.pair_drift(_read_at(step, scheme), neighbours, scheme)
            return of_step(step._replace(pair_forces=forces))

        return _scan_steps(self.generator, score, steps, scheme)

    def with_more_capacity(self, path: Path, scheme: str | None) -> Self | None:
        motion, pairs = self.generator, self.generator.pairs
        concrete = concrete_or_none((path, motion.ring, pairs.box, pairs.cutoff))
        if pairs.width is None or concrete is None:
            return None
        # Keep only the geometry, since the forces may be traced. Even a list of width 1 counts all
        # the neighbours.
        pairs = replace(pairs, given_interaction=None, box=concrete[2], cutoff=concrete[3], width=1)
        bare = replace(motion, given_drift=None, given_reversed_drift=None, given_diffusion=None)
        bare = replace(bare, ring=concrete[1], pairs=pairs)
        with eagerly():
            common, own = split(concrete[0])
            counts = map_batch(_MaxNeighbours(scheme), (ParticleLaw(bare), common), own)
        return self.with_capacity(int(np.max(np.asarray(counts), initial=0)))

    def with_capacity(self, max_count: int) -> Self | None:
        """Return the law with lists for `max_count` neighbours, or None if it has them."""
        pairs = self.generator.pairs.with_capacity(max_count, self.generator.shape[0])
        if pairs is None:
            return None
        return replace(self, generator=replace(self.generator, pairs=pairs))


def _read_at(step: Step, scheme: str | None) -> Array:
    """Return the position at which a scheme reads the drift."""
    return step.x if scheme == "ito" else step.middle[0]


def _scan_steps(
    motion: ParticleFokkerPlanck, function: Callable[..., PyTree], steps: Step, scheme: str | None
) -> PyTree:
    """Return `function(step, neighbours)` for each step, with one list in memory at a time."""
    pairs, n, size = motion.pairs, len(steps.dt), motion.shape[0]
    if n == 0 or (pairs.width is None and size <= _MAX_PARTICLES_FOR_VMAP):
        return jax.vmap(lambda step: function(step, pairs.empty_list(size)))(steps)

    @jax.checkpoint
    @jax.jit  # Otherwise each enclosing loop would trace it again under `vmap`.
    def one_step(neighbours: Neighbours | None, k: Array) -> tuple[Neighbours | None, PyTree]:
        step = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, k, keepdims=False), steps)
        new = motion.neighbour_list(_read_at(step, scheme), neighbours)
        return neighbours and new, function(step, new)

    segment = jax.checkpoint(lambda ks: lax.scan(one_step, pairs.empty_list(size), ks)[1])
    count = -(-n // _STEPS_PER_SEGMENT)
    order = jnp.minimum(jnp.arange(count * -(-n // count), dtype=np.int32), n - 1)
    results = lax.map(segment, order.reshape(count, -1))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], results)


@dataclasses.dataclass(frozen=True)
class _MaxNeighbours:
    """A function that returns the largest number of neighbours of any particle along one path.

    Equal instances share their compiled code.
    """

    scheme: str | None

    def __call__(self, shared: tuple[ParticleLaw, Path], own: dict[str, Array]) -> Array:
        law, common = shared
        steps, motion = law.steps(replace(common, **own))[0], law.generator
        count = lambda _, neighbours: neighbours.fullest.max()
        return _scan_steps(motion, count, steps, self.scheme).max(initial=0)


class _Lists(NamedTuple):
    """What a path of particles carries from step to step."""

    neighbours: Neighbours | None
    """None if no list is kept."""
    max_count: Array
    """The largest `Neighbours.fullest` so far."""


class ParticleStepper(DiffusionStepper, WithTables):
    """The stepper of particles. The `tables` of its state are a `_Lists`."""

    law: ParticleLaw

    @property
    def paths_per_block(self) -> int | None:
        """1 if there are neighbour lists, since paths rebuild them at different steps."""
        return None if self.law.generator.pairs.width is None else 1

    def init(self, path: Array, x: Array, mode: Array | None) -> DiffusionState:
        state = super().init(path, x, mode)
        pairs = self.law.generator.pairs
        max_count = jnp.zeros(() if pairs.for_cpu or pairs.width is None else (len(x), 1), np.int32)
        return state._replace(tables=_Lists(pairs.empty_list(len(x)), max_count))

    def step(self, state: DiffusionState, k: Array, normals: Array) -> tuple[DiffusionState, Move]:
        """Take step k. The list is checked wherever the pairs are summed, so dt may be any size."""
        motion, (neighbours, max_count) = self.law.generator, state.tables

        def list_at(x: Array) -> Neighbours | None:
            nonlocal neighbours, max_count
            neighbours = motion.neighbour_list(x, neighbours)
            if neighbours is not None:
                max_count = jnp.maximum(max_count, neighbours.fullest)
            return neighbours

        drift = lambda x, t: motion.with_pair_forces(list_at(x)).drift(x, t)
        moved, move = self.step_with_drift(drift, state, k, normals)
        middle = move.step.middle[0]
        step = move.step._replace(pair_forces=motion.pair_drift(middle, list_at(middle), None))
        tables = _Lists(state.tables.neighbours and neighbours, max_count)
        return moved._replace(tables=tables), move._replace(step=step)

    def is_stable(self, state: DiffusionState, t: Array) -> Array:
        """Return False if the path is about to overflow. The last list is good enough for that."""
        diagnostics = self.law.generator.with_pair_forces(state.tables.neighbours).diagnostics
        return diagnostics.is_stable(state.location.x.value, t, self.clock.longest)

    def is_valid(self, state: DiffusionState, mark: Array) -> Array:
        width = self.law.generator.pairs.width
        return super().is_valid(state, mark) & (
            width is None or state.tables.max_count.max() <= width
        )

    def with_more_capacity(self, states: DiffusionState) -> Self | None:
        if self.law.generator.pairs.width is None:
            return None
        law = self.law.with_capacity(int(np.max(np.asarray(states.tables.max_count))))
        return None if law is None else replace(self, law=law)
