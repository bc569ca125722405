"""Hand a plan to the eager engine or to the traced one. The verbs need not know which."""

import functools
from collections.abc import Callable, Generator

import jax
import numpy as np

from pathep._types import AnyArray, PyTree
from pathep.engine.eager.driver import run_batches
from pathep.engine.eager.kernels import Kernels
from pathep.engine.eager.recording import record_frames
from pathep.engine.loop import Snapshot
from pathep.engine.observer import Totals
from pathep.engine.plan import WHOLE, Plan, StepCounts
from pathep.gradients import rule


def totals(
    plan: Plan, fractions: np.ndarray, first: AnyArray | int = 0
) -> Generator[Totals, None, None]:
    """Yield, batch by batch, what the observer adds up between these fractions of the window.

    The arrays have shape (paths, intervals, ...). A traced run has one batch, of JAX arrays, and
    may begin at any `first` path. The batches of an eager run are NumPy arrays, and hold no NaN.
    """
    marks = plan.clock.marks(fractions)
    if plan.traced:
        yield rule.snapshots(plan, marks, first=first).total
        return
    kernels = Kernels.of(plan, StepCounts.of(marks), len(marks))
    kernels.compile()
    for batch in run_batches(kernels, lambda batch: batch.run(marks).total):
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(batch)):
            others = plan.generator.diagnostics.other_causes_of_nan
            raise ValueError(plan.simulation.observer.nan_message + others)
        yield batch


def joined_totals(plan: Plan, fractions: np.ndarray) -> Totals:
    """Return all the batches of `totals` as one."""
    join = lambda *parts: parts[0] if plan.traced else np.concatenate(parts)
    return jax.tree.map(join, *totals(plan, fractions))


def window_totals(plan: Plan, pick: Callable[[Totals], PyTree] = lambda batch: batch) -> PyTree:
    """Return what is picked from the totals of the whole window, with one row per path."""
    batches = [jax.tree.map(lambda a: a[:, 0], pick(batch)) for batch in totals(plan, WHOLE)]
    if plan.traced:
        return batches[0]
    return jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)), *batches)


def states_at(plan: Plan, fractions: np.ndarray) -> Snapshot:
    """Return the states at these evenly spaced fractions of the window, as (paths, times, ...)."""
    marks = plan.clock.marks(fractions)
    if plan.traced:
        return rule.snapshots(plan, marks, keep_states=True)
    kernels, whole, done = Kernels.of(plan, StepCounts.of(marks)), None, 0
    kernels.compile(advances=False)
    # Each batch is copied into place at once, so that the paths are in memory only once.
    for batch in run_batches(
        kernels, functools.partial(record_frames, marks=marks), one_block=True
    ):
        if whole is None:
            whole = jax.tree.map(lambda a: np.empty((plan.n_paths, *a.shape[1:]), a.dtype), batch)
        for into, part in zip(jax.tree.leaves(whole), jax.tree.leaves(batch), strict=True):
            into[done : done + len(part)] = part
        done += len(batch.x)
    assert whole is not None
    return whole
