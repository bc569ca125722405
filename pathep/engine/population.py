"""A population of paths that are cloned and pruned by their weights.

This is the algorithm of Giardinà, Kurchan and Peliti, Phys. Rev. Lett. 96, 120603 (2006), with
systematic resampling. Each generation is an ordinary short run. It starts from the states that its
parents reached, with its clock at zero and with new noise. The product of the mean weights of the
generations is an unbiased estimate of Z, the mean weight of a whole path. It stays unbiased if the
length of each generation is chosen from the earlier ones. Every function here is pure.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import nan_unless
from pathep._jax.pytrees import replace
from pathep._jax.tracers import namespace
from pathep._numerics.summation import KahanSum
from pathep._types import Key, Scalar
from pathep.engine import loop
from pathep.engine.backend import Backend
from pathep.engine.loop import Simulation, Walker
from pathep.engine.observer import Totals
from pathep.laws.stepper import Interval

_TARGET_SPREAD = 0.5
"""The length of a generation is adapted so that ln ⟨w²⟩/⟨w⟩² is about this."""
ANCESTRY_DEPTH = 8
"""Ancestors are counted this many generations back."""


@dataclasses.dataclass(frozen=True)
class Cloning:
    """The settings of a population, which are static under `jit`."""

    size: int
    backend: Backend
    tiled: bool
    log_weight: Callable[[Totals], Array]
    """The function that picks the logarithm of the weight from the observer's totals."""

    @property
    def padded_size(self) -> int:
        """The size, filled up to whole blocks with paths that have no weight."""
        return self.size + -self.size % self.backend.width


class Population(NamedTuple):
    """A population between two generations. A run is cut into stages, such as the burn-in."""

    walkers: Walker
    """The last generation, at its end."""
    total: Totals
    parents: Array
    """For each path of the next generation, the path from which it starts."""
    ancestors: Array
    generation: Array
    length: Array
    """The length of the next generation, in marks."""
    max_length: Array
    remaining: Array
    """The length that is left of each stage."""
    growth: KahanSum
    """The growth of ln Z in each stage. All are NaN once a path has failed."""
    log_ancestors: Array
    """The sum of ln (effective number of ancestors), over all the times that they were counted."""

    @property
    def running(self) -> Array:
        failed = namespace(self).isnan(self.growth.value).any(axis=-1)
        return (self.remaining > 0).any(axis=-1) & ~failed


def init(simulation: Simulation, walkers: Walker, stages: Array) -> Population:
    """Return generation zero. `stages` has the lengths of the burn-in and the rest, in marks."""
    zero, origin = jnp.zeros((), simulation.stepper.law.generator.dtype), 0 * stages[0]
    own = jnp.arange(len(walkers.path), dtype=np.int32)
    valid = loop.is_valid(simulation, walkers, origin).all()
    growth = KahanSum.of(nan_unless(valid, jnp.zeros(len(stages), zero.dtype)))
    total = loop.read(simulation, walkers, origin)[1].total
    max_length = stages[1:].max().astype(zero.dtype)
    lengths = max_length / 2**12, max_length
    return Population(walkers, total, own, own, jnp.uint32(0), *lengths, stages, growth, zero)


def evolve(
    simulation: Simulation, cloning: Cloning, population: Population, generations: Scalar
) -> Population:
    """Run this many more generations, or fewer if the last stage ends."""
    last = population.generation + generations
    running = lambda population: population.running & (population.generation < last)
    body = functools.partial(_next_generation, simulation, cloning)
    return lax.while_loop(running, body, population)


def _next_generation(simulation: Simulation, cloning: Cloning, old: Population) -> Population:
    generation, n = old.generation + 1, cloning.size
    stepper = replace(simulation.stepper, streams=simulation.stepper.streams.reseeded(generation))
    simulation = Simulation(stepper, simulation.observer, draw_start=None)
    stage = jnp.arange(len(old.remaining)) == jnp.argmax(old.remaining > 0)
    remaining = jnp.where(stage, old.remaining, 0).sum(dtype=old.remaining.dtype)
    length = _exact_length(old.length, remaining)

    starts = jax.tree.map(lambda a: a[old.parents], stepper.position(old.walkers.state))
    walkers = _advance(simulation, cloning, loop.init(simulation, old.walkers.path, starts), length)
    total = loop.read(simulation, walkers, length)[1].total
    log_weights = cloning.log_weight(total)[:n]
    valid = loop.is_valid(simulation, walkers, length).all() & jnp.isfinite(log_weights).all()

    largest, dtype = log_weights.max(), log_weights.dtype
    weights = jnp.exp(log_weights - largest)
    growth = nan_unless(valid, jnp.where(stage, largest + jnp.log(weights.mean()), 0))
    parents = _resample(stepper.streams.start_key(walkers.path[0]), weights, cloning.padded_size)

    spread = jnp.log(jnp.mean(weights**2) / weights.mean() ** 2)
    adapted = length.astype(dtype) * jnp.clip(_TARGET_SPREAD / jnp.maximum(spread, 1e-9), 0.5, 4)
    adapted = jnp.where(length < remaining, jnp.minimum(adapted, old.max_length), old.length)

    ancestors, counted = old.ancestors[parents], generation % ANCESTRY_DEPTH == 0
    shares = jnp.zeros(n, dtype).at[ancestors[:n]].add(1 / n)
    return old._replace(
        walkers=walkers,
        total=total,
        parents=parents,
        ancestors=jnp.where(counted, jnp.arange(cloning.padded_size, dtype=np.int32), ancestors),
        generation=generation,
        length=adapted,
        remaining=old.remaining - jnp.where(stage, length, 0),
        growth=old.growth.plus(growth),
        log_ancestors=old.log_ancestors - jnp.where(counted, jnp.log(jnp.sum(shares**2)), 0),
    )


def _exact_length(wanted: Array, remaining: Array) -> Array:
    """Return about `wanted`, such that subtracting it from `remaining` needs no rounding."""
    if remaining.dtype.kind == "i":
        return jnp.clip(jnp.round(wanted).astype(remaining.dtype), 1, remaining)
    at_least = jnp.maximum(wanted, 4 * jnp.finfo(remaining.dtype).eps * remaining)
    return remaining - jnp.maximum(remaining - at_least, 0)


def _advance(simulation: Simulation, cloning: Cloning, walkers: Walker, length: Array) -> Walker:
    backend, interval = cloning.backend, Interval(0 * length, length)
    advance = lambda block: backend.advance(simulation, block, interval, tiled=cloning.tiled)
    blocks = jax.tree.map(lambda a: a.reshape(-1, backend.width, *a.shape[1:]), walkers)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), lax.map(advance, blocks))


def _resample(key: Key, weights: Array, n_children: int) -> Array:
    """Draw the parents, so that each path gets its expected number of children to within one."""
    running, n = jnp.cumsum(weights), len(weights)
    offset = jax.random.uniform(key, dtype=np.float32).astype(weights.dtype)
    first_child = (running[:-1] * (n / running[-1]) + offset).astype(np.int32)
    new_parents = jnp.zeros(n_children, np.int32).at[first_child].add(1, mode="drop")
    return jnp.cumsum(new_parents, dtype=np.int32)
