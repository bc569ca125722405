"""The valid frames of all tracks, end to end, and sums over them block by block."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pathep._checks import real_array
from pathep.infer.blocks import N_BLOCKS
from pathep.paths import Path, common_step, durations, extent

MIN_STEPS = 100
SAMPLE = 200_000  # frames that suffice for a small correction or a yes-or-no question
_LONGEST_LAG = 6
_CHUNK = 8192  # frames at a time, so that the work stays in cache
_JITTER = 0.25  # how far a step may be from the frame interval, as a share of it


class Chunk(NamedTuple):
    """Some frames, followed by the few that their chords reach."""

    block: int
    z: np.ndarray  # (dim, n + a few), in the units of `Frames.reduce`
    ahead: np.ndarray  # (n,)

    def chords(self, lag: int) -> np.ndarray:
        """z(t + lag dt) − z(t), or zero where a gap lies between: (dim, n)."""
        return self.unbroken(self.later(self.z, lag) - self.later(self.z, 0), lag)

    def unbroken(self, values: np.ndarray, lag: int) -> np.ndarray:
        return values if self.ahead.min() >= lag else values * (self.ahead >= lag)

    def midpoints(self, lag: int) -> np.ndarray:
        return (self.later(self.z, lag) + self.later(self.z, 0)) / 2

    def later(self, values: np.ndarray, lag: int) -> np.ndarray:
        return values[:, lag : lag + len(self.ahead)]


@dataclasses.dataclass
class Frames:
    x: np.ndarray  # (n, dim), unwrapped
    ahead: np.ndarray  # (n,): how many steps follow each frame without a gap, up to a few
    tracks: np.ndarray  # the first frame of each track, then n
    edges: np.ndarray  # the first frame of each block, then n
    dt: float
    period: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    doubts: list[str]

    @property
    def dim(self) -> int:
        return self.x.shape[1]

    @property
    def periodic(self) -> np.ndarray:
        return np.isfinite(self.period)

    @property
    def duration(self) -> float:
        return np.count_nonzero(self.ahead) * self.dt

    def reduce(self, x: np.ndarray) -> np.ndarray:
        """From (n, dim) to (dim, n): in radians on a ring, else with mean 0 and variance 1."""
        z = np.subtract(x.T, self.centre[:, None], order="C", dtype=np.float64)
        z /= self.scale[:, None]
        return z

    def sample(self, n: int) -> np.ndarray:
        """The indices of about n frames, spread over the record."""
        return np.arange(0, len(self.x), -(-len(self.x) // n))

    def spans(self, lag: int) -> bool:
        """Whether there are enough chords of that lag, in more than a few blocks."""
        counts = np.add.reduceat(self.ahead >= lag, self.edges[:-1], dtype=np.int64)
        return bool(counts.sum() >= MIN_STEPS / 2 and counts.max() < counts.sum() / 4)

    def chunks(self, most: int | None = None) -> Iterator[Chunk]:
        """All the frames, or about `most` of them, in stretches spread over the record."""
        stride = 1 if most is None else max(int(np.sum(self.ahead > 2)) // most, 1)
        size = _CHUNK if stride == 1 else _CHUNK // 4
        for block, (first, end) in enumerate(zip(self.edges[:-1], self.edges[1:], strict=True)):
            for start in range(first, end, size * stride):
                stop = min(start + size, end)
                z = self.reduce(self.x[start : stop + _LONGEST_LAG])
                if missing := stop - start + _LONGEST_LAG - z.shape[1]:
                    z = np.pad(z, ((0, 0), (0, missing)), mode="edge")
                yield Chunk(block, z, self.ahead[start:stop])

    def sums(
        self,
        terms: Callable[[Chunk], Sequence[Any]],
        lags: Sequence[int],
        most: int | None = None,
    ) -> list[np.ndarray]:
        """By block: the number of chords of each lag, then the sum of each of the terms."""
        totals: list[np.ndarray] = []
        for chunk in self.chunks(most):
            counts = [np.count_nonzero(chunk.ahead >= lag) for lag in lags]
            parts = [np.asarray(part) for part in (counts, *terms(chunk))]
            totals = totals or [np.zeros((N_BLOCKS, *part.shape)) for part in parts]
            for total, part in zip(totals, parts, strict=True):
                total[chunk.block] += part
        return totals


def periods(period: Any, dim: int) -> np.ndarray:
    """One period a coordinate, inf where there is none."""
    if isinstance(period, list | tuple):
        period = [np.inf if p is None else p for p in period]
    array = real_array("period", np.inf if period is None else period).astype(float)
    if array.shape not in ((), (1,), (dim,)) or not np.all(array > 0):
        raise ValueError(
            f"period must be one positive number, or one for each of the {dim} coordinates with "
            f"None or inf where there is none; got {period!r}."
        )
    return np.broadcast_to(array, (dim,))


def gather(path: Path, period: Any, states: np.ndarray | None = None) -> Frames:
    """The frames of a path that take part in a step. `states` stands in for `path.x`."""
    x = np.asarray(path.x) if states is None else states
    n_tracks, n_times = int(np.prod(extent(path).batch)), extent(path).n_times
    x = x.reshape(n_tracks * n_times, -1 if x.size else 0)
    linked, dt, doubts = _links(path)
    linked = np.pad(linked.reshape(n_tracks, n_times - 1), ((0, 0), (0, 1))).ravel()
    used = linked | np.roll(linked, 1)
    tracks = np.unique(np.r_[0, np.cumsum(used.reshape(n_tracks, n_times).sum(axis=1))])
    if not used.all():
        x, linked = x[used], linked[used]
    if (n_steps := np.count_nonzero(linked)) < MIN_STEPS:
        raise ValueError(
            f"path must hold at least {MIN_STEPS} steps between valid frames; got {n_steps}."
        )
    period = periods(period, x.shape[1])
    periodic = np.isfinite(period)
    if periodic.any() and states is None:
        x = x.astype(np.float64)
        for i in np.flatnonzero(periodic):
            x[1:, i] -= period[i] * np.cumsum(np.rint(np.diff(x[:, i]) / period[i]))
    sample = x[:: max(len(x) // 50_000, 1)].astype(np.float64)
    spread = sample.std(axis=0)
    scale = np.where(periodic, period / (2 * np.pi), np.where(spread > 0, spread, 1.0))
    return Frames(
        x,
        tracks=tracks,
        dt=dt,
        period=period,
        centre=sample.mean(axis=0),
        scale=scale,
        doubts=doubts,
        **_chained(linked),
    )


def _chained(linked: np.ndarray) -> dict[str, Any]:
    """`ahead` and `edges`, from which frames have a next."""
    steps, ahead = np.flatnonzero(linked), np.zeros(len(linked), np.int8)
    for _ in range(_LONGEST_LAG):
        ahead = linked * (np.roll(ahead, -1) + np.int8(1))
    edges = np.r_[0, steps[np.arange(1, N_BLOCKS) * len(steps) // N_BLOCKS], len(linked)]
    return {"ahead": ahead, "edges": edges}


def coarser(frames: Frames, stride: int, average: bool = False) -> Frames | None:
    """Every `stride`-th frame, or the `average` of each so many. None if too few are left."""
    index, stretch = np.arange(len(frames.x)), np.r_[0, np.cumsum(frames.ahead[:-1] == 0)]
    firsts = np.searchsorted(stretch, np.arange(stretch[-1] + 2))
    whole = index + (stride if average else 1) <= firsts[stretch + 1]
    at = np.flatnonzero(((index - firsts[stretch]) % stride == 0) & whole)
    linked = np.diff(stretch[at], append=-1) == 0
    if np.count_nonzero(linked) < MIN_STEPS:
        return None
    x = (
        np.mean([frames.x[at + k] for k in range(stride)], axis=0, dtype=float)
        if average
        else frames.x[at]
    )
    tracks = np.unique(np.searchsorted(at, frames.tracks))
    return dataclasses.replace(
        frames, x=x, tracks=tracks, dt=stride * frames.dt, **_chained(linked)
    )


def _links(path: Path) -> tuple[np.ndarray, float, list[str]]:
    """Which steps join two valid frames one frame interval apart, and that interval."""
    shape = (*extent(path).batch, extent(path).n_times - 1)
    valid = np.broadcast_to(True, shape)
    if path.mask is not None:
        mask = np.asarray(path.mask)
        valid = np.broadcast_to(mask[..., 1:] & mask[..., :-1], shape)
    if (dt := common_step(path)) is not None:
        return valid, float(dt), []
    steps = np.broadcast_to(durations(path), shape)
    valid = valid & (steps > 0)
    if not valid.any():
        return valid, np.nan, []
    ratio = steps / np.median(steps[valid])
    even = valid & (np.abs(ratio - 1) <= _JITTER)
    # A longer step is a dropped frame if it is a whole number of intervals.
    odd = valid & ~even & ((ratio < 1.5) | (np.abs(ratio - np.rint(ratio)) > _JITTER))
    share = odd.sum() / valid.sum()
    if share > 0.5 or not even.any():
        raise ValueError(
            f"path.t must be evenly spaced, apart from dropped frames; got steps from "
            f"{steps[valid].min():.3g} to {steps[valid].max():.3g}. If the times are an even grid, "
            "rounded, pass their step as t."
        )
    dt = float(steps[even].mean(dtype=np.float64))
    doubt = (
        f"the frames are unevenly spaced: {share:.0%} of the steps are not {dt:.3g} long and are "
        "left out. If the times are an even grid, rounded, pass their step as t."
    )
    return even, dt, [doubt] if share > 0.01 else []
