"""The eager engine: groups of paths on every core, device and process, with progress and Ctrl-C."""

import collections
import concurrent.futures
import hashlib
import itertools
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pathep._numerics import devices
from pathep.ensemble import kernel
from pathep.ensemble.groups import Engine, Group
from pathep.ensemble.observers import Entropy
from pathep.ensemble.run import Run

_BLOCKS_REPACKED_TOGETHER = 16
_SECONDS_BETWEEN_LOOKS = 0.1
_SECONDS_BEFORE_PROGRESS = 2.0
_SECONDS_COUNTING_FAILURES = 5.0


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the groups of paths that were in flight."""

    def __init__(self, groups: list[Group]):
        super().__init__()
        self.groups = groups


def sweep(
    run: Run, work: Callable[[Group], Any], *, repack: bool = True, shared: bool = True
) -> Iterator[Any]:
    """`work(group)` for each group of paths, in order. An unhealthy path is an error.

    If the work is `shared` among the processes of a cluster, each gets all the results, which must
    be trees of arrays with the paths on their first axis.
    """
    engine = Engine(run)
    processes, me = (jax.process_count(), jax.process_index()) if shared else (1, 0)
    if processes > 1:
        _require_agreement(run)
    threads, n_blocks = devices.n_threads(), 1
    if repack and not run.job.walker.lockstep and engine.width > 1:
        side_by_side = engine.width * processes * threads
        rounds = -(-run.n_paths // (side_by_side * _BLOCKS_REPACKED_TOGETHER))
        n_blocks = -(-run.n_paths // (side_by_side * rounds))
    size = n_blocks * engine.width
    # Every process takes part in every round, even with no paths left for it.
    firsts = (first + me * size for first in range(0, run.n_paths, size * processes))
    flying: collections.deque[tuple[Group, Any]] = collections.deque()
    failures = _Failures(run)

    def carry_out(group: Group) -> Any:
        group.start()
        return work(group)

    def launch(n: int) -> None:
        for first in itertools.islice(firsts, n):
            group = Group(engine, first, n_blocks)
            flying.append((group, pool.submit(carry_out, group)))

    # A spare thread keeps its core busy while another is in Python.
    with devices.Threads(2 * threads) as pool, _progress_bar(run) as bar:
        try:
            launch(4 * threads)
            while flying and not (processes == 1 and failures.counted_long_enough()):
                group, future = flying[0]
                while not concurrent.futures.wait([future], _SECONDS_BETWEEN_LOOKS).done:
                    begun = sum(g.count * g.clock.mean() for g, _ in flying) / run.window[1]
                    bar.update(max(failures.seen + begun * processes - bar.n, 0))
                results = _from_all(group, future.result(), processes)
                if not failures.seen and group.healthy.all():
                    scored = isinstance(run.job.observer, Entropy)
                    run.law.check_visited(group.ends, run.window[1], scored)
                flying.popleft()
                launch(1)
                for healthy, result in results:
                    if not failures.note(group, healthy):
                        yield result
                bar.update(max(failures.seen - bar.n, 0))
        except KeyboardInterrupt:
            raise Interrupted([group for group, _ in flying]) from None
        finally:
            engine.stop.set()
            pool.shutdown(cancel_futures=True)
    failures.report()


def _from_all(group: Group, result: Any, processes: int) -> list[tuple[np.ndarray, Any]]:
    if processes == 1:
        return [(group.healthy, result)]
    pad = lambda a: np.pad(a, [(0, group.size - len(a))] + [(0, 0)] * (a.ndim - 1))
    mine = np.int32(group.count), jax.tree.map(pad, (group.healthy, result))
    parts = devices.from_every_process(mine)
    return [jax.tree.map(lambda a, n=n: a[:n], part) for n, part in parts if n]


def _require_agreement(run: Run) -> None:
    """Processes that run different things must not pool their paths."""
    digest = hashlib.sha256(repr((run.n_paths, run.burn_in, run.duration, run.dt)).encode())
    paths, marks = jnp.zeros(1, np.uint32), jnp.asarray(run.marks(run.window))

    def simulate(job: kernel.Job) -> Any:
        lanes = kernel.start(job, paths, run.starts(np.zeros(1, int)))
        return kernel.sample(job, kernel.Layout(1, False, 0, 2), lanes, 0 * marks[0], marks)

    program = jax.make_jaxpr(simulate)(run.job)
    digest.update(re.sub(r"0x[0-9a-f]+", "", str(program)).encode())
    for leaf in jax.tree.leaves((program.consts, run.job, run.given)):
        digest.update(np.asarray(leaf).tobytes())
    digests = devices.from_every_process(np.frombuffer(digest.digest(), np.uint8))
    if any((other != digests[0]).any() for other in digests):
        raise ValueError(
            "Every process must pass the same model, key and sizes, since they share one ensemble; "
            "got different ones. Under jax.jit each process runs an ensemble of its own."
        )


class _Failures:
    """Counts the paths that fail, and finds the cause in the first of them."""

    def __init__(self, run: Run):
        self.run, self.seen, self.failed = run, 0, 0
        self.witness: Group | None = None
        self.since = np.inf

    def note(self, group: Group, healthy: np.ndarray) -> bool:
        self.seen, self.failed = self.seen + len(healthy), self.failed + int(np.sum(~healthy))
        if self.witness is None and not group.healthy.all():
            self.witness, self.since = group, time.perf_counter()
        return self.failed > 0

    def counted_long_enough(self) -> bool:
        return time.perf_counter() - self.since > _SECONDS_COUNTING_FAILURES

    def report(self) -> None:
        if not self.failed:
            return
        run, group = self.run, self.witness
        if group is not None:
            lanes = group.in_order(group.blocks)
            lane = jax.tree.map(lambda a: jnp.asarray(a[np.argmin(group.healthy)]), lanes)
            run.job.walker.diagnose(lane.state, jnp.asarray(group.mark))
        among = f"{self.seen}" if self.seen == run.n_paths else f"the first {self.seen}"
        if not run.on_grid:
            raise ValueError(
                f"{self.failed} of {among} paths failed: x0 must give {run.law.states}. If it "
                "does, they blew up, with jumps that come too fast to reach the end within 2³² of "
                "them. Bound the rates, or shorten duration."
            )
        raise ValueError(
            f"{self.failed} of {among} paths blew up at dt = {run.dt:g}. Try a smaller dt. If that "
            "does not help, check that x0 is a valid state, that the drift confines the paths, and "
            "that it is finite wherever they go."
        )


def _progress_bar(run: Run) -> Any:
    """Unless told, a bar appears once a run has lasted a while, on a terminal or in a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=run.n_paths,
        disable=not (
            watched and jax.process_index() == 0 if run.progress is None else run.progress
        ),
        delay=_SECONDS_BEFORE_PROGRESS if run.progress is None else 0,
        leave=False,
        bar_format="{percentage:3.0f}% of {total} paths |{bar}| {elapsed} so far, {remaining} left",
    )
