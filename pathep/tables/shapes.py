"""Which axis of an array runs over frames, and which over tracks."""

from typing import NamedTuple

import numpy as np

from pathep._checks import warn
from pathep._checks.options import option
from pathep.tables.request import Request
from pathep.tables.variables import Value, is_numeric

_STORE_TIMES = "store the times as `t` beside it to say which axis they run along"


class Frames(NamedTuple):
    """How the positions are laid out. Every other array is fitted to this."""

    lengths: list[int]  # of each track
    stacked: bool = False  # whether there is an axis, or a cell, for the tracks
    axis: int = 0  # of the frames in a matrix, where both would fit


def tidy(value: Value) -> Value:
    """Without the axes of length one that can stand for neither tracks nor frames."""
    if isinstance(value, list):
        parts = (np.atleast_1d(part.squeeze() if part.ndim > 2 else part) for part in value)
        return [track for part in parts for track in (part if part.ndim == 3 else [part])]
    if value.ndim > 3:
        value = value.squeeze()
    if value.ndim == 3 and 1 in value.shape[:2]:
        value = value.reshape(-1, value.shape[2])
    return value.ravel() if value.ndim == 2 and 1 in value.shape else value


def orient(name: str, value: Value, times: list[Value]) -> Value:
    """Three axes as (tracks, frames, dim), and a point an element as a matrix, if times say so."""
    lengths = {len(t) for t in times if isinstance(t, np.ndarray) and t.ndim == 1}
    if isinstance(value, list):
        sizes = {part.size for part in value} - {0}
        if len(value) in lengths and len(sizes) == 1 and (n := sizes.pop()) <= 3 < len(value):
            return np.stack([part.ravel() if part.size else np.full(n, np.nan) for part in value])
        return value
    axes = [axis for axis, n in enumerate(value.shape) if n in lengths]
    if value.ndim != 3 or len(axes) != 1 or axes == [1]:
        return value
    turned = np.moveaxis(value, axes[0], 1)
    if len(turned) <= 3 < turned.shape[2]:
        turned = turned.T
    if not turned.shape[2] <= 3 < len(turned) or _has_other_order(turned):
        warn(
            f"{name!r} of shape {value.shape} is read as {len(turned)} tracks of "
            f"{turned.shape[2]} coordinates; if that is wrong, save it as (tracks, frames, dim)"
        )
    return turned


def frames_of(
    name: str, value: Value, times: list[Value], one_axis: bool, request: Request
) -> Frames:
    """The layout of the positions. With `one_axis` they are x alone, beside a y of their shape."""
    shown = repr(name) if name else "an array"
    by_place, named = request.by_place(), request.columns is not None
    runs = one_axis and (request.track == "columns" or (request.track is None and not named))
    if isinstance(value, list):
        readings = _readings_of_cells(shown, value)
    elif value.ndim > 3:
        raise ValueError(f"expected at most (tracks, frames, dim), got shape {value.shape}")
    elif value.ndim == 3:
        readings = [Frames([value.shape[1]] * len(value), True, 1)]
    elif value.ndim == 2 and not by_place and (runs or value.shape in map(_shape, times)):
        readings = [Frames([value.shape[i]] * value.shape[1 - i], True, i) for i in (0, 1)]
    else:
        readings = [Frames([n], False, i) for i, n in enumerate(value.shape)]
        if value.ndim == 2 and one_axis and named and request.track is None and not by_place:
            warn(
                f"{shown} of shape {value.shape} is read as coordinates of one track; pass "
                f"{option('track', 'columns')} if it holds runs, or {option('track', 'none')}"
            )
    timed = [r for r in readings if any(_runs_along(t, r) for t in times)]
    if len(timed) == 1:
        return timed[0]
    if isinstance(value, list):
        if not timed:
            _doubt_cells(shown, value)
        if len(readings) == 1 or timed:
            return readings[0]
        rows, columns = next(part.shape for part in value if part.size)
        return readings[0 if rows == 1 else _axis_of_matrix(shown, rows, columns, in_cell=True)]
    if value.ndim == 3 and _has_other_order(value):
        warn(
            f"{shown} of shape {value.shape} is read as (tracks, frames, dim), with only "
            f"{value.shape[1]} frames a track; if that is wrong, {_STORE_TIMES}"
        )
    if value.ndim != 2:
        return readings[0]
    rows, columns = value.shape
    if readings[0].stacked and not (named and rows >= columns):
        return readings[_axis_of_runs(shown, value)]
    if timed:
        return readings[0]
    if one_axis and rows < columns <= 50:
        return readings[_axis_of_runs(shown, value)]
    return readings[_axis_of_matrix(shown, rows, columns, by_place=by_place)]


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


def _doubt_cells(shown: str, cells: list[np.ndarray]) -> None:
    """Warn of elements that are read as tracks, but look like frames or like times."""

    def ticks(part: np.ndarray) -> bool:
        if part.size < 10 or part.size not in part.shape or part.dtype.kind not in "iuf":
            return False
        steps = np.diff(part.ravel().astype(float))
        return bool(steps.min() > 0.99 * steps.max() > 0)

    clocks = [ticks(part) for part in cells if part.size]
    if any(clocks) and not all(clocks):
        doubt = "some rise evenly, as times do"
    elif len(cells) > 6 and max(part.size for part in cells) <= 3:
        doubt = "they are as short as points"
    else:
        return
    warn(f"the elements of {shown} are read as tracks, but {doubt}; store the times apart, as `t`")


def _has_other_order(x: np.ndarray) -> bool:
    """Whether (tracks, frames, dim) is unlikely: too few frames, or tracks closer than frames."""
    if x.shape[1] <= 3 and x.shape[2] > 1 and max(x.shape) > 6:
        return True
    if len(x) <= max(x.shape[1], 6) or not is_numeric(x, "iuf"):
        return False
    down, along = _typical_steps(x[..., 0])
    return 2 * down < along


def _typical_steps(x: np.ndarray) -> list[float]:
    """Down the rows of a matrix, and along them."""
    steps = [np.abs(np.diff(np.real(x[:2000, :2000]).astype(float), axis=i)) for i in (0, 1)]
    return [float(np.median(s[ok])) if (ok := np.isfinite(s)).any() else np.inf for s in steps]


def _fit_cells(cells: list[np.ndarray], frames: Frames) -> np.ndarray | None:
    lengths = frames.lengths
    if len(cells) != len(lengths):  # one has a caption, or room to spare
        cells, lengths = [part for part in cells if part.size], [n for n in lengths if n]
    if [part.size > 0 for part in cells] != [n > 0 for n in lengths]:
        return None
    pairs = [(part, n) for part, n in zip(cells, lengths, strict=True) if n]
    if all(part.size == n and n in part.shape for part, n in pairs):
        return np.concatenate([part.reshape(-1, 1) for part, _ in pairs])
    for axis in (frames.axis, 1 - frames.axis):
        if all(part.ndim == 2 and part.shape[axis] == n for part, n in pairs):
            parts = [part.T if axis else part for part, _ in pairs]
            if len({part.shape[1] for part in parts}) == 1:
                return np.concatenate(parts)
    return None


def _axis_of_matrix(
    shown: str, rows: int, columns: int, in_cell: bool = False, by_place: bool = False
) -> int:
    """Frames run down the rows, unless the matrix is too wide for that."""
    if columns <= max(rows, 3):
        return 0
    axis = int(columns > 50 or (rows <= 3 and (in_cell or (columns > 6 and not by_place))))
    if not (in_cell and rows <= 3 and columns > 6):
        n_frames = (rows, columns)[axis]
        warn(f"{shown} of shape {(rows, columns)} is read as {n_frames} frames; {_STORE_TIMES}")
    return axis


def _axis_of_runs(shown: str, x: np.ndarray) -> int:
    """Successive frames lie closer than successive runs, and there are usually more of them."""
    down, along = _typical_steps(x)
    longer = int(x.shape[1] > x.shape[0])
    clear = 2 * min(down, along) < max(down, along)
    axis = int(along < down) if clear else longer
    if axis != longer or not (clear or max(x.shape) >= 4 * min(x.shape)):
        warn(
            f"{shown} of shape {x.shape} is read as {x.shape[1 - axis]} tracks of "
            f"{x.shape[axis]} frames; {_STORE_TIMES}"
        )
    return axis
