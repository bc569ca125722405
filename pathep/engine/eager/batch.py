"""Consecutive paths that one thread takes from their start to the last mark."""

from collections.abc import Callable, Iterable

import jax
import numpy as np

from pathep._jax import devices
from pathep._types import AnyArray, PyTree
from pathep.engine.backend import STEPS_PER_EXPLOSION_CHECK
from pathep.engine.eager.kernels import Kernels, Overflow, Progress
from pathep.engine.loop import Snapshot, Walker
from pathep.engine.observer import Totals
from pathep.laws.stepper import Interval

_PATHS_INSPECTED = 32


class Batch:
    """Some blocks of paths. The paths may move between the blocks, so that none waits for long."""

    def __init__(self, kernels: Kernels, first: int, max_paths: int):
        self.first = first
        """The number of the first path."""
        self.count = min(max(kernels.plan.n_paths - first, 0), max_paths)
        self.size = -(-max_paths // kernels.width) * kernels.width
        """The count, with the extra paths that fill up the blocks."""
        self.reset(kernels)

    def reset(self, kernels: Kernels) -> None:
        """Forget all progress, and go on with these kernels, which have the same width of block."""
        self.kernels = kernels
        self.mark = kernels.origin
        self.blocks: list[Walker] = []
        self.order = np.arange(self.size)
        """Which path of the batch is in each place of the blocks. From `count` on, extras."""
        self.clock = np.zeros(self.size)
        """The time that the path in each place has reached."""
        self.valid = np.ones(self.count, bool)
        self.unchecked_steps = 0
        """About how many steps have been taken since the last check for explosions."""
        self._pending: list[Callable[[], Snapshot]] = []

    @property
    def times(self) -> np.ndarray:
        """The times that the paths have reached, in no particular order."""
        return self.clock[self.order < self.count]

    def start(self) -> None:
        firsts = range(self.first, self.first + self.size, self.kernels.width)
        self.blocks = [self._new_block(first) for first in firsts]

    def _new_block(self, first: int) -> Walker:
        paths = np.minimum(first + np.arange(self.kernels.width), self.kernels.plan.n_paths - 1)
        return self.kernels.init(paths.astype(np.uint32))

    def run(self, marks: np.ndarray, *, keep_states: bool = False) -> Snapshot:
        """Return the states at the marks, or else the totals between them, as `loop.run` does."""
        for mark in marks:
            if self.kernels.plan.simulation.in_lockstep:
                self._advance_on_grid(mark)
            elif mark > self.mark:
                self._advance_by_events(Interval(self.mark, mark))
            self.mark = mark
            self._pending.append(self.read(mark, keep_states=keep_states))
        snapshots = [collect() for collect in self._pending[0 if keep_states else 1 :]]
        self._pending.clear()
        return jax.tree.map(lambda *a: np.stack(a, axis=1), *snapshots)

    def read(self, mark: AnyArray, *, keep_states: bool = False) -> Callable[[], Snapshot]:
        """Start to read the paths. JAX does so in the background, and the result waits for it."""
        for block in self.blocks:
            self.kernels.raise_if_overflowed(block)
        results = [self.kernels.read(block, mark) for block in self.blocks]
        self.blocks, snapshots, valid = map(list, zip(*results, strict=True))
        kept = [s if keep_states else s._replace(x=None, mode=None) for s in snapshots]
        order = self.order

        def collect() -> Snapshot:
            self.valid &= self.in_path_order(valid, order)
            return self.in_path_order(kept, order)

        return collect

    def _advance_block(
        self, i: int, interval: Interval, steps: int, min_running: int, done: np.ndarray | bool
    ) -> Progress | None:
        idle = done | (self.order.reshape(len(self.blocks), -1)[i] >= self.count)
        advanced = self.kernels.advance(self.blocks[i], idle, interval, steps, min_running)
        self.blocks[i] = advanced[0]
        return advanced[1]

    def _advance_on_grid(self, mark: AnyArray) -> None:
        while self.mark < mark:
            steps = min(self.kernels.steps_per_call, int(mark - self.mark))
            interval = Interval(self.mark, self.mark + np.int32(steps))
            for i in range(len(self.blocks)):
                self._advance_block(i, interval, steps, 0, False)
            self.mark = interval.until
            self.clock[:] = self.kernels.time_of(self.mark)

    def _advance_by_events(self, interval: Interval) -> None:
        """Advance the blocks in turn, and regroup the running paths into fewer and fewer blocks."""
        kernels, simulation = self.kernels, self.kernels.plan.simulation
        fraction, width = simulation.event_driven.repack_fraction, kernels.backend.width
        # The paths of one group share a loop. Each device has loops of its own.
        group = kernels.backend.tile(simulation).width if fraction < 0.5 else width
        arrived = np.zeros((len(self.blocks), kernels.width), bool)
        while len(busy := np.flatnonzero(~arrived.all(axis=1))):
            self.check_explosions(busy)
            # A call ends once so few paths are running that regrouping would free a group.
            n_groups = -(-np.sum(~arrived) // (group * len(kernels.devices)))
            min_running = int(width * (1 - max(fraction, 1 / n_groups)))
            steps = min([kernels.steps_per_call, *(s.steps_per_renewal for s in kernels.stages)])
            for i in busy.tolist():
                progress = self._advance_block(i, interval, steps, min_running, arrived[i])
                assert progress is not None
                arrived[i], self.clock.reshape(arrived.shape)[i] = progress
            self.unchecked_steps += steps * (np.sum(~arrived[busy], axis=1) > min_running).any()
            running = np.sum(~arrived.reshape(-1, group), axis=1)
            if -(-running.sum() // group) < np.count_nonzero(running):
                self._regroup(arrived[: busy[-1] + 1])

    def check_explosions(self, blocks: Iterable[int]) -> None:
        """Check these blocks for exploding paths, if enough steps have passed."""
        if self.unchecked_steps >= STEPS_PER_EXPLOSION_CHECK:
            self.unchecked_steps = 0
            for i in blocks:
                self.blocks[i] = self.kernels.check_explosions(self.blocks[i])

    def _regroup(self, arrived: np.ndarray) -> None:
        """Move the running paths to the front. `arrived` covers the first blocks, and is sorted."""
        n, order = len(arrived), np.argsort(arrived.ravel(), kind="stable")
        walkers, places = _concatenate(self.blocks[:n]), np.r_[order, len(order) : self.size]
        self.clock, self.order = self.clock[places], self.order[places]
        arrived[:] = arrived.ravel()[order].reshape(n, -1)
        blocks = [jax.tree.map(lambda a, i=i: a[i], walkers) for i in order.reshape(n, -1)]
        # As NumPy arrays they would have every kernel compiled a second time.
        self.blocks[:n] = devices.device_put(blocks, self.kernels.devices, devices.SHARDED)

    def in_path_order(self, per_block: list[PyTree], order: np.ndarray | None = None) -> PyTree:
        """Join one result for each block into NumPy arrays, in the order of the paths."""
        places = np.argsort(self.order if order is None else order, kind="stable")[: self.count]
        return jax.tree.map(lambda a: a[places], _concatenate(per_block))

    def ends(self) -> PyTree:
        """Return the first states `(x, mode)` of a few paths, followed by their present states."""
        blocks = self._new_block(self.first), self.blocks[0]
        position = self.kernels.plan.simulation.stepper.position
        few = lambda a: np.asarray(a)[:_PATHS_INSPECTED]
        return _concatenate([jax.tree.map(few, position(block.state)) for block in blocks])

    def totals_so_far(self) -> tuple[Totals, np.ndarray] | None:
        """After Ctrl-C, return each path's totals as `run` does, and the time that they cover.

        The last interval is unfinished.
        """
        plan = self.kernels.plan
        if not self._pending:
            return None
        clock = self.in_path_order(list(self.clock.reshape(-1, self.kernels.width)))
        elapsed = np.maximum(clock, plan.clock.time_of(self.mark)) - plan.schedule.burn_in
        mark = plan.clock.marks(elapsed.mean(keepdims=True) / plan.schedule.duration)[0]
        try:
            last = self.read(mark)
        except Overflow:
            return None
        parts = [collect().total for collect in (*self._pending[1:], last)]
        if not (self.valid.all() and (elapsed > 0).all()):
            return None
        return jax.tree.map(lambda *a: np.stack(a, axis=1), *parts), elapsed


def _concatenate(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *a: np.concatenate(a) if a[1:] else np.asarray(a[0]), *parts)
