"""What a step costs on an A100, counted in the code of XLA's GPU compiler. It needs no card.

python benchmarks/gpu.py [--check | --write] [ROW ...]

With neither option it prints the ensembles beside their rivals. `card.py` runs them on a card.
"""

import argparse
import json
import multiprocessing
import os
import pathlib
import time

os.environ["JAX_PLATFORMS"] = "cpu"

import _a100
import _gpu_rows
import jax
from _timing import CORES, header

RECORD = pathlib.Path(__file__).with_name("gpu_counts.json")
MAX_GROWTH = 1.05
"""By this factor a count may exceed the record."""
ALSO_IN_FLOAT64 = {"tilted ring", "Schlögl", "256 discs"}
NO_MACHINE_CODE_OPTIMISATION = (
    "--xla_backend_optimization_level=0 --xla_gpu_disable_gpuasm_optimizations=true "
    "--xla_gpu_autotune_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
"""The counts are read from XLA's kernels before LLVM and ptxas turn them into machine code. With no
card to time them on, the autotuner only compiles each kernel a second time."""


def row_of(name, rival):
    return _gpu_rows.ours()[name] if rival is None else _gpu_rows.rivals()[name][rival]


def measure(job):
    """Return the counts of one step of all paths, the number of paths, and the compile time."""
    name, rival, bits = job
    with jax.enable_x64(bits == 64):
        row = row_of(name, rival)
        os.environ["PATHEP_TARGET"] = "cpu"
        given = row.given(row.n_paths)
        os.environ.update(PATHEP_TARGET="gpu", PATHEP_MEMORY=str(_a100.CARD["device_memory_size"]))
        began = time.perf_counter()
        code = _a100.Code(_a100.compile_for_card(lambda a: row.function(a, row.n_paths), given))
        seconds = time.perf_counter() - began
    if code.calls_the_host:
        raise RuntimeError(f"{name} calls back to the host in float{bits}.")
    counts = code.busiest_iteration() if row.by_turn else code.whole()
    return _a100.Counts(*(count / row.steps for count in counts)), row.n_paths, seconds


def figures(counts, n_paths):
    """Return the counts as recorded: launches and asks per step, the rest per path and step."""
    shared = ("launches", "asks")
    return {
        k: float(f"{v / (1 if k in shared else n_paths):.4g}") for k, v in counts._asdict().items()
    }


def show(label, counts, n_paths, seconds, float64):
    mine, paper = figures(counts, n_paths), [1e6 * t for t in counts.seconds(float64)]
    numbers = [mine[k] for k in ("launches", "asks", "written", "operations")] + paper
    print(f"{label:<44}{''.join(f'{a:>11.3g}' for a in numbers)}{seconds:>9.0f}", flush=True)


def compile_all(jobs):
    """Return each job's figures by label. Compiling takes one core, so each core has a process.

    Neighbouring rows go to one process, where they share the kernels that store paths.
    """
    titles = "launches", "asks", "written", "operations", "launch µs", "memory µs", "maths µs"
    print("A step: counts as compiled, with bytes and operations per path; estimated times.")
    print(f"{'':<44}{''.join(f'{title:>11}' for title in titles)}{'compile':>9}")
    found, spawn = {}, multiprocessing.get_context("spawn")
    with spawn.Pool(min(CORES, 8)) as pool:
        results = pool.imap(measure, jobs, 3 if len(jobs) > 3 * CORES else 1)
        for (name, rival, bits), result in zip(jobs, results, strict=True):
            label = f"{name}, {rival or 'pathep'}, float{bits}"
            show(label, *result, bits == 64)
            found[label] = figures(*result[:2])
        pool.close()
        pool.join()
    return found


def regressions(found):
    """Return a line for each count that has grown beyond its record."""
    record = json.loads(RECORD.read_text())
    return [f"{label} has no record: add it with --write" for label in found.keys() - record] + [
        f"{label}: {what} went from {record[label][what]:g} to {count:g}"
        for label, counts in found.items()
        for what, count in counts.items()
        if label in record and count > MAX_GROWTH * record[label][what]
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW")
    parser.add_argument("--check", action="store_true", help="fail if a count of ours has grown")
    parser.add_argument("--write", action="store_true", help="record our counts, for --check")
    options = parser.parse_args()
    header()
    os.environ.setdefault("XLA_FLAGS", NO_MACHINE_CODE_OPTIMISATION)
    names = options.rows or list(_gpu_rows.ours())
    if not (options.check or options.write):
        names, rivals = options.rows or [n for n in names if ":" not in n], _gpu_rows.rivals()
        compile_all([(name, side, 32) for name in names for side in (None, *rivals.get(name, ()))])
        return
    jobs = [(name, None, 32) for name in names]
    found = compile_all(jobs + [(name, None, 64) for name in names if name in ALSO_IN_FLOAT64])
    if options.write:
        rows = (json.loads(RECORD.read_text()) if options.rows else {}) | found
        lines = (f" {json.dumps(k, ensure_ascii=False)}: {json.dumps(v)}" for k, v in rows.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    raise SystemExit("\n".join(regressions(found)) or 0)


if __name__ == "__main__":
    main()
