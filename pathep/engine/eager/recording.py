"""Keep the frames or the events of a batch that is a single block."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep.engine import loop
from pathep.engine.backend import Backend
from pathep.engine.eager.batch import Batch
from pathep.engine.eager.kernels import Progress
from pathep.engine.loop import Simulation, Snapshot, Walker
from pathep.engine.plan import WHOLE, StepCounts
from pathep.laws.stepper import Interval

_ENTRIES_PER_CALL = 2**19


def record_frames(batch: Batch, marks: np.ndarray) -> Snapshot:
    """Return the states at the marks. If these are close, each compiled call takes many."""
    kernels, counts = batch.kernels, StepCounts.of(marks)
    entries = kernels.backend.width * kernels.plan.simulation.size
    steps_apart = counts.longest if counts else 1
    per_call = min(_ENTRIES_PER_CALL // entries, 4096, 4096 * 512 // (entries * steps_apart))
    per_call = min(per_call, 1 << (len(marks) - 2).bit_length())
    if per_call < 4 or (not counts and len(marks) < 32):
        return batch.run(marks, keep_states=True)
    parts = [batch.run(marks[:1], keep_states=True)]
    for first in range(1, len(marks), per_call):
        kernels.raise_if_cancelled()
        some = marks[first : first + per_call]
        padded = np.pad(some, (0, per_call - len(some)), "edge")
        batch.blocks[0], part = kernels.call(
            _frames, batch.blocks[0], batch.mark, padded, static=(steps_apart < 8,)
        )
        kept = np.s_[: batch.count, : len(some)]
        parts.append(jax.tree.map(lambda a, kept=kept: np.asarray(a)[kept], part))
        batch.mark = some[-1]
        batch.clock[:] = kernels.time_of(batch.mark)
    batch.read(marks[-1])()  # This finds the paths that have failed.
    return jax.tree.map(lambda *a: np.concatenate(a, axis=1), *parts)


def _frames(
    simulation: Simulation,
    backend: Backend,
    walkers: Walker,
    since: Array,
    marks: Array,
    short: bool,
) -> tuple[Walker, Snapshot]:
    backend = backend.for_short_intervals() if short else backend
    return loop.run(simulation, walkers, since, marks, backend.advance)


def record_events(
    batch: Batch, keep_states: bool, check_memory: Callable[[int, float], None]
) -> dict[str, np.ndarray]:
    """Return the start of the window and each event in it, as arrays of shape (paths, events, ...).

    The keys are those of `step_and_record`, and "first" for the state at the start of the window.
    `check_memory` is told how many events the longest path has so far, and the paths' mean time.
    """
    kernels, plan = batch.kernels, batch.kernels.plan
    interval = Interval(*plan.clock.marks(WHOLE))
    opening = batch.run(plan.clock.marks(WHOLE[:1]), keep_states=True)
    entries = kernels.backend.width * (plan.simulation.size if keep_states else 1)
    n = int(np.clip(_ENTRIES_PER_CALL // (8 * entries), 4, 4096))
    parts: list[dict[str, np.ndarray]] = []
    counts, arrived = np.zeros(batch.count, int), np.zeros(batch.count, bool)
    while not arrived.all():
        kernels.raise_if_cancelled()
        walkers, stage = kernels.next_stage(batch.blocks[0], False, interval)
        batch.blocks[0], events, progress = kernels.call(
            step_and_record, walkers, interval, static=(n, keep_states, *stage)
        )
        own = lambda a: np.asarray(a)[: batch.count]
        parts.append(_active_first({name: own(a) for name, a in events.items() if a is not None}))
        counts += parts[-1]["active"].sum(axis=1)
        batch.unchecked_steps += n
        batch.check_explosions([0])
        arrived, times = map(own, progress)
        batch.clock[:] = np.where(arrived, plan.schedule.times(1), times).mean()
        check_memory(counts.max(), batch.clock[0])
    batch.mark = interval.until
    batch.read(interval.until)()  # This finds the paths that have failed.
    first = {name: np.ones_like(a, shape=(len(a), 1, *a.shape[2:])) for name, a in parts[0].items()}
    first["t"] *= plan.schedule.burn_in
    first |= {name: a for name, a in [("x", opening.x), ("mode", opening.mode)] if name in first}
    rows = {name: np.concatenate([p[name] for p in (first, *parts)], axis=1) for name in first}
    return _active_first(rows) | {"first": opening.x[:, 0]}


def _active_first(steps: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Move the active steps of each path to the front, and drop the columns that hold none."""
    active = steps["active"]
    if (active[:, :-1] >= active[:, 1:]).all():
        return steps
    order = np.argsort(~active, axis=1, kind="stable")[:, : active.sum(axis=1).max()]
    return {name: a[np.arange(len(a))[:, None], order] for name, a in steps.items()}


def step_and_record(
    simulation: Simulation,
    backend: Backend,
    walkers: Walker,
    interval: Interval,
    n: int,
    keep_states: bool,
    stage: int = 0,
) -> tuple[Walker, dict[str, Array | None], Progress]:
    """Take n steps of an event-driven block, and return what happened in each."""
    stepper = simulation.in_stage(stage).event_driven

    def step_one(walker: Walker) -> tuple[Walker, dict[str, Array | bool | None]]:
        state, move = stepper.step(walker.state, walker.path, interval)
        return loop.observe(simulation, walker, state, move), {
            "x": move.step.x_next if keep_states else None,
            "t": stepper.now(state),
            "dt": move.step.dt,
            "active": move.active,
            "channel": move.step.channel,
            "mode": move.step.mode_next,
        }

    block = backend.block(simulation, walkers)
    step = block.vmap_with_output(step_one)
    packed, events = lax.scan(lambda packed, _: step(packed), block.packed, length=n)
    walkers, events = block.unpack(packed), jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), events)
    arrived = simulation.event_driven.arrived(walkers.state, interval)
    return walkers, events, Progress(arrived, stepper.now(walkers.state))
