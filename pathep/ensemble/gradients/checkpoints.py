"""The engine's loop for reverse mode, which keeps about √n of n states and redoes the rest."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep.ensemble.engine import kernel
from pathep.ensemble.engine.pure import Shape
from pathep.ensemble.engine.walkers import Reading, Simulation, Walker, take_step
from pathep.laws.stepper import Interval, either


def sample(
    shape: Shape, simulation: Simulation, walkers: Walker, marks: Array
) -> tuple[Walker, Reading]:
    """`kernel.sample` from the start, in lockstep, where the spans are known."""

    def cover(walkers: Walker, interval: Interval, longest: int) -> Walker:
        inner = math.isqrt(longest - 1) + 1

        def step(walkers: Walker, drawn: tuple[Array, Array]) -> tuple[Walker, None]:
            due, k = drawn[0] < interval.until, jnp.minimum(drawn[0], interval.until - 1)
            one = lambda walker, normals: take_step(simulation, walker, k, normals)[0]
            go = lambda walkers: jax.vmap(one)(walkers, drawn[1])
            if shape.layout.fused:  # An accelerator would wait for the host at a branch.
                return either(due, go(walkers), walkers), None
            return lax.cond(due, go, lambda walkers: walkers, walkers), None

        @jax.checkpoint
        def stretch(walkers: Walker, first: Array) -> tuple[Walker, None]:
            steps = first + jnp.arange(inner, dtype=np.int32)
            pairs = (first >> 1) + jnp.arange(inner // 2 + 1, dtype=np.int32)
            normals = simulation.lockstep.draw(walkers.path[None], pairs[:, None], 2)
            return lax.scan(step, walkers, (steps, normals[(steps >> 1) - pairs[0]]))[0], None

        firsts = interval.since + jnp.arange(0, longest, inner, dtype=np.int32)
        return lax.scan(stretch, walkers, firsts)[0]

    origin = 0 * marks[0]
    return kernel.through(cover, simulation, walkers, origin, marks, shape.spans, jax.checkpoint)
