"""A whole run as one pure computation, block after block, with no host to drive it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import is_traced, nan_unless
from pathep.ensemble.engine import kernel
from pathep.ensemble.engine.layout import Layout
from pathep.ensemble.engine.walkers import Reading, Simulation, Starts, Walker, healthy, start
from pathep.ensemble.plan import Plan

Sampler = Callable[[Simulation, Walker, Array], tuple[Walker, Reading]]
"""Takes a block from its start through the marks."""

_LONGEST_PASS = 512


class Run(NamedTuple):
    """What may be traced."""

    simulation: Simulation
    given: Starts | None
    marks: Array


@dataclasses.dataclass(frozen=True)
class Shape:
    """What is fixed when a run is traced."""

    layout: Layout
    n_paths: int
    spans: tuple[int, int] | None
    """If they are known: the steps before the first mark, and the most between two."""
    states: bool
    """Whether the states at the marks are wanted, or else the totals between them."""

    @classmethod
    def of(cls, plan: Plan, marks: Any, states: bool) -> Self:
        layout, spans = _layout(plan), None
        if not is_traced(marks) and marks.dtype.kind == "i":
            spans = int(marks[0]), int(np.diff(marks).max(initial=1))
            layout = layout.drawing_less() if states and spans[1] < layout.chunk else layout
        return cls(layout, plan.n_paths, spans, states)


def _layout(plan: Plan) -> Layout:
    """Inside the user's `jit` we cannot stop XLA from sharing a pass among the cores, at a cost of
    more than the pass. It does so only beyond a certain length, which these blocks stay under."""
    layout = plan.layout()
    width = min(layout.width, plan.n_paths)
    if not (layout.tuned and plan.simulation.in_lockstep):
        return dataclasses.replace(layout, width=width)
    width = min(width, _LONGEST_PASS)
    pairs = max(_LONGEST_PASS // (width * plan.simulation.size), 1)
    return dataclasses.replace(layout, width=width, chunk=min(layout.chunk, 2 * pairs))


@functools.partial(jax.jit, static_argnums=1)
def sampled(run: Run, shape: Shape) -> Reading:
    return wanted(in_blocks(run, shape, sampler(shape.layout)), shape)


def sampler(layout: Layout) -> Sampler:
    return lambda simulation, walkers, marks: kernel.sample(
        simulation, layout, walkers, jnp.zeros_like(marks[0]), marks
    )


def in_blocks(run: Run, shape: Shape, sample: Sampler, scored: bool = False) -> Reading:
    """Every reading of every path. Beside totals, only the last position is kept."""
    simulation, given, marks = run
    width, n_paths = shape.layout.width, shape.n_paths

    def block(first: Array) -> Reading:
        paths = jnp.minimum(first + jnp.arange(width, dtype=np.uint32), n_paths - 1)
        starts = jax.tree.map(lambda a: a[paths.clip(0, len(a) - 1)], given)
        walkers = start(simulation, paths, starts, scored=scored)
        walkers, reading = sample(simulation, walkers, marks)
        sound = healthy(*lax.stop_gradient((simulation, walkers)), marks[-1])
        if not shape.states:
            reading = reading._replace(x=lax.stop_gradient(reading.x[:, -1:]), mode=None)
        return jax.tree.map(lambda a: _spoiled_unless(sound, a), reading)

    blocks = lax.map(block, jnp.arange(0, n_paths, width, dtype=np.uint32))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n_paths], blocks)


def wanted(reading: Reading, shape: Shape) -> Reading:
    """The states, or the totals without those of the burn-in."""
    if shape.states:
        return reading._replace(total=None)
    return jax.tree.map(lambda a: a[:, 1:], reading._replace(x=None))


def _spoiled_unless(healthy: Array, a: Array) -> Array:
    healthy = healthy.reshape(-1, *[1] * (a.ndim - 1))
    if jnp.issubdtype(a.dtype, jnp.integer):
        return jnp.where(healthy, a, jnp.iinfo(a.dtype).min)
    return nan_unless(healthy, a)
