"""`pathep check`: simulated paths against the exact solutions of the catalogue."""

import argparse
import dataclasses
import json
import math
import os
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
from tqdm import tqdm

from pathep import catalogue
from pathep.catalogue.report import Report, Row

SYSTEMS = [name for name in catalogue.__all__ if name.islower()]


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "check",
        help="compare simulated paths with the exactly solvable systems",
        description="Compare simulated paths with the exact entropy rates. Exits 1 on a miss.",
    )
    parser.add_argument(
        "systems", nargs="*", metavar="SYSTEM", help=f"any of {', '.join(SYSTEMS)} (default: all)"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the seed (default: 0)")
    parser.add_argument("--json", action="store_true", help="print a JSON list, not a table")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    for name in arguments.systems:
        if name not in SYSTEMS:
            raise ValueError(f"SYSTEM must be one of {', '.join(SYSTEMS)}; got {name!r}.")
    if not 0 <= arguments.seed < 2**63:
        raise ValueError(f"--seed must be from 0 to 2^63 − 1; got {arguments.seed}.")
    report = _check(list(dict.fromkeys(arguments.systems)) or SYSTEMS, arguments.seed)
    print(json.dumps([_record(row) for row in report], indent=1) if arguments.json else report)
    return 0 if report.passed else 1


def _check(names: list[str], seed: int) -> Report:
    def check_one(name: str) -> Report:
        # A system's numbers do not depend on which others are checked with it.
        key = jax.random.fold_in(jax.random.key(seed), SYSTEMS.index(name))
        return getattr(catalogue, name)().check(key=key)

    # Most of the time goes into compiling, which leaves other cores idle. The last systems
    # take the longest, so they start first.
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1) + 1) as pool:
        jobs = [pool.submit(check_one, name) for name in reversed(names)]
        try:
            done = as_completed(jobs)
            for job in tqdm(done, total=len(jobs), unit="system", leave=False, disable=None):
                job.result()
        finally:
            pool.shutdown(cancel_futures=True)
    return Report(tuple(row for job in reversed(jobs) for row in job.result()))


def _record(row: Row) -> dict[str, Any]:
    """The row for JSON, which has null for a number that is not finite."""
    fields = dataclasses.asdict(row) | {"z": row.z, "passed": row.passed}
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in fields.items()
    }
