"""The engine's loop for reverse mode, which keeps about √n of n states and redoes the rest."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep.ensemble.engine.walkers import Reading, Simulation, Walker, read, take_step
from pathep.laws.stepper import Interval


def sample(
    opening: int, widest: int, simulation: Simulation, walkers: Walker, marks: Array
) -> tuple[Walker, Reading]:
    """`kernel.sample`, given the steps to the first mark and the most between two."""

    def cover(walkers: Walker, interval: Interval, longest: int) -> Walker:
        inner = math.isqrt(longest - 1) + 1

        def step(walkers: Walker, drawn: tuple[Array, Array]) -> tuple[Walker, None]:
            one = lambda walker, normals: take_step(simulation, walker, drawn[0], normals)[0]
            go = lambda walkers: jax.vmap(one)(walkers, drawn[1])
            return lax.cond(drawn[0] < interval.until, go, lambda walkers: walkers, walkers), None

        @jax.checkpoint
        def stretch(walkers: Walker, first: Array) -> tuple[Walker, None]:
            steps = first + jnp.arange(inner, dtype=np.int32)
            pairs = (first >> 1) + jnp.arange(inner // 2 + 1, dtype=np.int32)
            normals = simulation.lockstep.draw(walkers.path[None], pairs[:, None], 2)
            return lax.scan(step, walkers, (steps, normals[(steps >> 1) - pairs[0]]))[0], None

        firsts = interval.since + jnp.arange(0, longest, inner, dtype=np.int32)
        return lax.scan(stretch, walkers, firsts)[0]

    @jax.checkpoint
    def to_next(walkers: Walker, interval: Interval) -> tuple[Walker, Reading]:
        return read(simulation, cover(walkers, interval, widest), interval.until)

    if opening:
        walkers = cover(walkers, Interval(jnp.int32(0), marks[0]), opening)
    walkers, first = read(simulation, walkers, marks[0])
    walkers, rest = lax.scan(to_next, walkers, Interval(marks[:-1], marks[1:]))
    join = lambda a, b: jnp.concatenate([a[:, None], jnp.swapaxes(b, 0, 1)], axis=1)
    return walkers, jax.tree.map(join, first, rest)
