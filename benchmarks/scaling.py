"""How memory grows with steps and paths, what a slow path costs, and how soon Ctrl-C is heard."""

import resource
import signal
import subprocess
import sys
import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from _timing import header, race

import pathep as pp

KEY = jax.random.key(0)
TRAP = pp.Diffusion(lambda x, t: jnp.array([x[1] - x[0], -x[0] - x[1]]), 1.0)


def memory():
    def peak(n_paths, steps):
        command = [sys.executable, __file__, str(n_paths), str(steps)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    base = peak(100_000, 200)
    print(f"memory at ten times the steps: {peak(100_000, 2000) / base:.2f}× of {base:.0f} MB")
    print(f"memory at ten times the paths: {peak(1_000_000, 200) / base:.2f}×, 8 MB of it results")


def slow_paths():
    """One path in 256 jumps a hundred times as often as the others."""
    walk = pp.JumpProcess([[1, 0], [-1, 0]], lambda n, t: n[1] * jnp.array([2.0, 1.0]))
    even = np.tile([0, 1], (16384, 1))
    mixed = even.copy()
    mixed[::256, 1] = 100
    run = lambda x0: lambda: pp.medium_entropy(walk, x0, key=KEY, duration=300, n_paths=len(x0))
    times = race({"even": run(even), "mixed": run(mixed)})
    print(
        f"1 path in 256 with 100× the events: {times['mixed'].best / times['even'].best:.1f}× the "
        f"time, for {mixed[:, 1].mean():.1f}× the events"
    )


def interrupt():
    options = {"key": KEY, "dt": 0.01, "n_paths": 10_000, "bias_paths": 0}
    pp.entropy_production(TRAP, [0.0, 0.0], duration=1, burn_in=5, **options)
    timer = threading.Timer(2.0, signal.raise_signal, [signal.SIGINT])
    began = time.perf_counter()
    timer.start()
    with warnings.catch_warnings(action="ignore", category=pp.AccuracyWarning):
        rate = pp.entropy_production(TRAP, [0.0, 0.0], duration=1e6, **options)
    print(f"Ctrl-C to the estimate so far, {rate}: {time.perf_counter() - began - 2:.2f} s")


if __name__ == "__main__" and len(sys.argv) == 3:
    n_paths, steps = map(int, sys.argv[1:])
    pp.medium_entropy(TRAP, [0.0, 0.0], key=KEY, duration=steps * 0.01, dt=0.01, n_paths=n_paths)
    unit = 1 if sys.platform == "darwin" else 1024
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)
elif __name__ == "__main__":
    header()
    memory()
    slow_paths()
    interrupt()
