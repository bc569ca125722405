"""Compile for an A100 that need not be there, and count what the compiled code would do."""

import math
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2_039_000_000_000,
    "device_memory_size": 80 * 2**30,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
SECONDS_PER_LAUNCH, SECONDS_PER_HOST_WAIT = 4e-6, 10e-6
"""These two are assumed, not measured."""


def compile_for_card(function, *arguments):
    """Return the optimised HLO that XLA's GPU compiler makes of the function, as text."""
    figures = " ".join(f"{name}: {value}" for name, value in CARD.items())
    description = (
        f"gpu_device_info {{ {figures} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 12 }"
    )
    [card] = topologies.get_topology_desc(
        "a100", "cuda", target_config=description, topology="1x1x1"
    ).devices
    place = jax.sharding.make_single_device_sharding(card)
    on_card = lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place)
    return jax.jit(function).lower(*jax.tree.map(on_card, arguments)).compile().as_text()


class Counts(NamedTuple):
    """What compiled code does on the GPU.

    Attributes:
        launches: The kernels that it launches.
        asks: Its waits for the host, at a branch or an iteration of a loop of unknown length.
        written: The bytes that it writes.
        read: The bytes that it reads.
        operations: Its arithmetic operations.
    """

    launches: float = 0
    asks: float = 0
    written: float = 0
    read: float = 0
    operations: float = 0

    def seconds(self, float64):
        """Return the times for launches and waits, for memory, and for arithmetic.

        Each unit does one operation per cycle, and half as many in float64.
        """
        rate = CARD["core_count"] * CARD["fpus_per_core"] * CARD["clock_rate_ghz"] * 1e9
        return (
            self.launches * SECONDS_PER_LAUNCH + self.asks * SECONDS_PER_HOST_WAIT,
            (self.written + self.read) / CARD["memory_bandwidth"],
            self.operations / rate * (2 if float64 else 1),
        )


class _Instruction(NamedTuple):
    """One line of HLO. Its result has `entries` numbers, which take `size` bytes."""

    name: str
    kind: str
    entries: int
    size: int
    operands: list[str]
    text: str

    def called(self, role):
        """Return the names of the computations that it calls as `role`, such as "body"."""
        found = re.search(rf"\b{role}=(\{{.*?\}}|\S+)", self.text)
        return re.findall(r"%([\w.\-]+)", found[1]) if found else []

    @property
    def trip_count(self):
        found = re.search(r'known_trip_count":\{"n":"(\d+)', self.text)
        return found and int(found[1])


_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w\-]+)\((.*?)\)")
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_SLICES = {"gather", "slice", "dynamic-slice"}
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}
"""These write in place, and only the operand of this number."""
_MOVES = {"broadcast", "reshape", "transpose", "concatenate", "pad", "copy", "reverse", "iota"}
_NO_ARITHMETIC = {*_NO_KERNEL, *_SLICES, *_UPDATES, *_MOVES}


class Code:
    """A compiled module. `parts[computation][name]` is one of its instructions."""

    def __init__(self, text):
        self.parts = {}
        for row in text.splitlines():
            if head := re.match(r"(ENTRY )?%(\S+) \(", row):
                part = self.parts[head[2]] = {}
                self.entry = head[2] if head[1] else getattr(self, "entry", None)
            elif self.parts and (found := _INSTRUCTION.match(row)):
                name, types, kind, operands = found.groups()
                arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", types)
                entries = [math.prod(map(int, re.findall(r"\d+", dims))) for _, dims in arrays]
                size = sum(
                    n * int(bits or 8) // 8 for n, (bits, _) in zip(entries, arrays, strict=True)
                )
                operands = re.findall(r"%([\w.\-]+)", operands)
                part[name] = _Instruction(name, kind, sum(entries), size, operands, row)
        self.calls_the_host = bool(re.search(r'target="[^"]*callback| (in|out)feed\(', text))

    def whole(self):
        """Count a run, with the cheapest branches and one iteration of each open-ended loop."""
        return Counts(*self._count(self.entry, nested=True))

    def busiest_iteration(self):
        """Count one iteration of the open-ended loop whose own body does the most arithmetic.

        A loop around a known number of steps is preferred, since the busiest may be a search within
        one step. Such a search counts as one iteration, and one wait for the host.
        """
        loops_in = lambda part: [line for line in part.values() if line.kind == "while"]

        def rank(loop):
            has_steps = any(a.trip_count for a in loops_in(self.parts[loop.called("body")[0]]))
            return has_steps, Counts(*self._iteration(loop, nested=False)).operations

        loops = [a for part in self.parts.values() for a in loops_in(part) if not a.trip_count]
        return Counts(*self._iteration(max(loops, key=rank), nested=True))

    def _iteration(self, loop, nested):
        parts = loop.called("body") + ([] if loop.trip_count else loop.called("condition"))
        return sum(self._count(part, nested) for part in parts) + Counts(asks=not loop.trip_count)

    def _count(self, name, nested):
        """Count one computation. Open-ended loops in it count once if `nested`, else not at all."""
        total, part = np.zeros(len(Counts._fields)), self.parts[name]
        for line in part.values():
            if line.kind == "while":
                total += self._iteration(line, nested) * (line.trip_count or nested)
            elif line.kind == "conditional":
                roles = "branch_computations", "true_computation", "false_computation"
                branches = [self._count(b, nested) for role in roles for b in line.called(role)]
                total += min(branches, key=lambda counts: counts[-1]) + Counts(asks=1)
            elif line.kind == "call":
                total += self._count(*line.called("to_apply"), nested)
            elif line.kind == "fusion":
                total += _kernel(self.parts[line.called("calls")[0]])
            elif line.kind not in _NO_KERNEL:
                total += Counts(1, 0, line.size, sum(part[a].size for a in line.operands))
        return total


def _kernel(part):
    """Count one fused kernel. Only its inputs and its result pass through memory."""
    lines = list(part.values())

    def written(line):
        if line.kind in ("tuple", "bitcast"):
            return sum(written(part[a]) for a in line.operands)
        return part[line.operands[_UPDATES[line.kind]]].size if line.kind in _UPDATES else line.size

    def read(array, user):
        if user.kind == "bitcast":
            return read_of(user)
        if user.operands[0] != array.name or user.kind not in (*_SLICES, *_UPDATES):
            return array.size
        return user.size if user.kind in _SLICES else 0

    def read_of(array):
        return min(array.size, sum(read(array, b) for b in lines if array.name in b.operands))

    def operations(line):
        return part[line.operands[0]].entries if line.kind.startswith("reduce") else line.entries

    return Counts(
        launches=1,
        written=written(lines[-1]),
        read=sum(read_of(line) for line in lines if line.kind == "parameter"),
        operations=sum(operations(line) for line in lines if line.kind not in _NO_ARITHMETIC),
    )
