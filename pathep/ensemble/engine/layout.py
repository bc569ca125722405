"""How many paths a compiled call takes, and how their arrays lie in memory."""

import dataclasses

from pathep._numerics import devices

_ENTRIES_IN_CACHE = 4096
_PATHS_A_TILE = 64, 16
"""For a state of up to eight numbers, and for a larger one."""
_STEPS_A_TILE = 16


@dataclasses.dataclass(frozen=True)
class Layout:
    """How paths are laid out for one device. No result depends on it beyond rounding."""

    width: int
    """The paths in a block."""
    tuned: bool
    """For a CPU: small arrays unrolled, and polynomials for the slow functions."""
    axis: int
    """Where the paths lie inside the loop: last if a state is small, so that they vectorise."""
    chunk: int
    """The steps whose noise is drawn at once."""

    @classmethod
    def blocked(cls, size: int, width: int | None = None) -> "Layout":
        """Blocks that stay in a CPU's cache through all their steps."""
        width = width or cls.cache_width(size)
        pairs = min(max(_ENTRIES_IN_CACHE // (2 * width * size), 1), 256)
        return cls(width, True, -1 if size <= 64 else 0, 2 * pairs)

    @classmethod
    def scattered(cls, width: int) -> "Layout":
        """Blocks of paths whose steps look things up in arrays of their own."""
        return cls(width, True, 0, 2)

    @classmethod
    def wide(cls, size: int, n_paths: int, walker_bytes: int) -> "Layout":
        """One wide batch for an accelerator: all the paths, or as many as leave it room."""
        fitting = int(max(min(devices.memory() / (64 * (walker_bytes + 8 * size)), 2**22), 1))
        width = min(1 << (n_paths - 1).bit_length(), 1 << fitting.bit_length() - 1)
        return cls(width, False, -1 if size <= 64 else 0, 16)

    def drawing_less(self) -> "Layout":
        """For intervals of a few steps, which would waste most of a chunk's noise."""
        return dataclasses.replace(self, chunk=2)

    def of_tile(self, size: int) -> "Layout":
        """For a few of a block's paths, which stay in the nearest cache."""
        width = min(_PATHS_A_TILE[size > 8], self.width)
        chunk = self.chunk if width == 1 else _STEPS_A_TILE
        return dataclasses.replace(self, width=width, chunk=chunk)

    @staticmethod
    def cache_width(size: int) -> int:
        return min(512, 1 << max(_ENTRIES_IN_CACHE // size, 1).bit_length() - 1)
