"""Which axis of an array runs over frames, and which over tracks."""

from typing import NamedTuple

import numpy as np

from pathep._checks import warn
from pathep.tables.variables import Value

_STORE_TIMES = "store the times as `t` beside it to say which axis they run along"


class Frames(NamedTuple):
    """How the positions are laid out. Every other array is fitted to this."""

    lengths: list[int]  # of each track
    stacked: bool = False  # whether there is an axis, or a cell, for the tracks
    axis: int = 0  # of the frames in a matrix, where both would fit


def tidy(value: Value) -> Value:
    """Without the axes of length one that can stand for neither tracks nor frames."""
    if isinstance(value, list):
        return [np.atleast_1d(part.squeeze() if part.ndim > 2 else part) for part in value]
    if value.ndim > 3:
        value = value.squeeze()
    if value.ndim == 3 and 1 in value.shape[:2]:
        value = value.reshape(-1, value.shape[2])
    return value.ravel() if value.ndim == 2 and 1 in value.shape else value


def frames_of(name: str, value: Value, times: list[Value], one_axis: bool) -> Frames:
    """The layout of the positions. With `one_axis` they are x alone, beside a y of their shape."""
    shown = repr(name) if name else "an array"
    if isinstance(value, list):
        readings = _readings_of_cells(shown, value)
    elif value.ndim > 3:
        raise ValueError(f"expected at most (tracks, frames, dim), got shape {value.shape}")
    elif value.ndim == 3:
        readings = [Frames([value.shape[1]] * len(value), True, 1)]
    elif value.ndim == 2 and (one_axis or any(_shape(t) == value.shape for t in times)):
        readings = [Frames([value.shape[i]] * value.shape[1 - i], True, i) for i in (0, 1)]
    else:
        readings = [Frames([n], False, i) for i, n in enumerate(value.shape)]
    timed = [r for r in readings if any(_runs_along(t, r) for t in times)]
    if len(timed) == 1:
        return timed[0]
    if isinstance(value, list):
        if len(readings) == 1 or timed:
            return readings[0]
        rows, columns = next(part.shape for part in value if part.size)
        return readings[0 if rows == 1 else _axis_of_matrix(shown, rows, columns, in_cell=True)]
    if value.ndim == 3 and value.shape[1] <= 3 and value.shape[2] > 1 and max(value.shape) > 6:
        warn(
            f"{shown} of shape {value.shape} is read as (tracks, frames, dim), with only "
            f"{value.shape[1]} frames a track; if that is wrong, save its axes in that order"
        )
    if value.ndim != 2:
        return readings[0]
    if readings[0].stacked:
        return readings[_axis_of_runs(shown, value)]
    return readings[0 if timed else _axis_of_matrix(shown, *value.shape)]


def fit(value: Value, frames: Frames) -> np.ndarray | None:
    """The array with one row a frame, track after track, or None if it has other frames."""
    lengths, n = frames.lengths, max(frames.lengths)
    if isinstance(value, list):
        return _fit_cells(value, frames) if frames.stacked else None
    if not frames.stacked:
        if value.ndim > 2 or n not in value.shape:
            return None
        return (value if len(value) == n else value.T).reshape(n, -1)
    if set(lengths) - {0} != {n}:
        return None
    if value.shape == (n,):
        return np.tile(value, np.count_nonzero(lengths))[:, None]
    if value.ndim == 2 and value.shape == (n, len(lengths)):
        square = n == len(lengths)
        value = value if square and frames.axis == 1 else value.T
    if value.shape[:2] != (len(lengths), n) or value.ndim > 3 or 0 in lengths:
        return None
    return value.reshape(sum(lengths), -1)


def _shape(value: Value) -> tuple[int, ...] | None:
    return None if isinstance(value, list) else value.shape


def _runs_along(times: Value, frames: Frames) -> bool:
    """Whether the times fit; a matrix of them must also rise along the frames."""
    fitted = fit(times, frames)
    if fitted is None or fitted.shape[1] > 1:
        return False
    if isinstance(times, list) or times.ndim != 2 or times.dtype.kind not in "iuf":
        return True
    steps = np.diff(times.astype(float), axis=frames.axis)
    return bool(np.all(steps[~np.isnan(steps)] > 0))


def _readings_of_cells(shown: str, cells: list[np.ndarray]) -> list[Frames]:
    """The tracks agree in their coordinates, so an axis whose length varies is the frames'."""
    shapes = {part.shape for part in cells if part.size}
    flat = [Frames([part.size for part in cells], True)]
    if all(len(shape) == 1 for shape in shapes):
        return flat
    if all(len(shape) <= 2 and max(shape) == np.prod(shape) for shape in shapes):
        return flat
    readings = [
        Frames([part.shape[axis] if part.size else 0 for part in cells], True, axis)
        for axis in (0, 1)
        if all(len(shape) == 2 for shape in shapes) and len({s[1 - axis] for s in shapes}) == 1
    ]
    if not readings:
        raise ValueError(
            f"the tracks in {shown} must each be (frames, dim), with one dim, but have shapes "
            f"{sorted(shapes)[:6]}"
        )
    return readings


def _fit_cells(cells: list[np.ndarray], frames: Frames) -> np.ndarray | None:
    if [part.size > 0 for part in cells] != [n > 0 for n in frames.lengths]:
        return None
    pairs = [(part, n) for part, n in zip(cells, frames.lengths, strict=True) if n]
    if all(part.size == n and n in part.shape for part, n in pairs):
        return np.concatenate([part.reshape(-1, 1) for part, _ in pairs])
    for axis in (frames.axis, 1 - frames.axis):
        if all(part.ndim == 2 and part.shape[axis] == n for part, n in pairs):
            parts = [part.T if axis else part for part, _ in pairs]
            if len({part.shape[1] for part in parts}) == 1:
                return np.concatenate(parts)
    return None


def _axis_of_matrix(shown: str, rows: int, columns: int, in_cell: bool = False) -> int:
    """Frames run down the rows, unless the matrix is too wide for that."""
    if columns <= max(rows, 3):
        return 0
    axis = int(columns > 50 or (rows <= 3 and (in_cell or columns > 6)))
    if not (in_cell and rows <= 3 and columns > 6):
        n_frames = (rows, columns)[axis]
        warn(f"{shown} of shape {(rows, columns)} is read as {n_frames} frames; {_STORE_TIMES}")
    return axis


def _axis_of_runs(shown: str, x: np.ndarray) -> int:
    """Successive frames lie closer than successive runs, and there are usually more of them."""
    steps = [np.abs(np.diff(np.real(x[:2000, :2000]).astype(float), axis=i)) for i in (0, 1)]
    down, along = (np.median(s[ok]) if (ok := np.isfinite(s)).any() else np.inf for s in steps)
    longer = int(x.shape[1] > x.shape[0])
    clear = 2 * min(down, along) < max(down, along)
    axis = int(along < down) if clear else longer
    if axis != longer or not (clear or max(x.shape) >= 4 * min(x.shape)):
        warn(
            f"{shown} of shape {x.shape} is read as {x.shape[1 - axis]} tracks of "
            f"{x.shape[axis]} frames; {_STORE_TIMES}"
        )
    return axis
