"""From the named arrays of a file to a table: those with the positions' frames, side by side."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from pathep._checks.options import option
from pathep.tables import cells, shapes
from pathep.tables.request import Request, interval
from pathep.tables.roles import AXIS, FRAME, POSITIONS, TIME, TRACK
from pathep.tables.table import Table, check_size, split_unit
from pathep.tables.variables import Unread, Value, describe, flatten, is_numeric, size

Variables = dict[str, Value]


def from_arrays(tree: dict[str, Any], request: Request) -> Table:
    """The table of a loader's tree. What does not fit it is listed in `left_out`."""
    import pandas as pd

    contents = dict(flatten(tree, request))
    loaded = {n: shapes.tidy(v) for n, v in contents.items() if not isinstance(v, Unread)}
    arrays = {name: value for name, value in loaded.items() if size(value) > 1}
    unread = {name: describe(v) for name, v in contents.items() if isinstance(v, Unread)}
    if not any(is_numeric(value) or _spells_numbers(value) for value in arrays.values()):
        found = "".join(f"; {name!r} is {what}" for name, what in unread.items())
        raise ValueError(f"it holds no array of numbers{found}")
    asked = [name for column in request.coordinates() for name in _called(column, arrays)]
    clocks = _called(request.time, arrays) or [
        name for name in arrays if _key(name) in TIME + FRAME and name not in asked
    ]
    if ":" in str(request.time):  # the times are a column of a matrix, which sets the frames
        asked, clocks = asked or clocks, []
    has_interval = request.dt or any(_key(name) == "dt" for name in loaded)
    main = _positions(arrays, asked, clocks, request.by_place() or not has_interval)
    clocks = _nearest(clocks, main)
    times, shape = [arrays[name] for name in clocks], getattr(arrays[main], "shape", None)
    for name, value in arrays.items():
        if getattr(value, "shape", None) == shape:
            arrays[name] = shapes.orient(name, value, times)
    frames = shapes.frames_of(main, arrays[main], times, _is_one_axis(main, arrays), request)
    fitted = {n: a for n, value in arrays.items() if (a := shapes.fit(value, frames)) is not None}
    check_size(sum(8 * array.size for array in fitted.values()))
    masks = _nearest([n for n in arrays if _key(n) == "mask" and n not in (main, *asked)], main)
    untimed = not (asked and request.dt) and not fitted.keys() & set(clocks)
    settings = _settings(arrays, main) - fitted.keys()
    # The times and masks of another struct need not fit.
    own = lambda name: name not in settings and _parent(name) in ("", _parent(main))
    masks = [name for name in masks if name in fitted or own(name)]
    needed = [name for name in clocks if untimed and (request.time is not None or own(name))]
    for name in (*asked, *masks, *needed):
        if name not in fitted:
            raise ValueError(
                f"{name!r} ({describe(arrays[name])}) does not match the frames of {main!r} "
                f"({describe(arrays[main])}); positions are (frames, dim) or (tracks, frames, "
                f"dim), and {option('columns')} chooses them"
            )
    # The attribute dt of an array that is left out says nothing of the positions.
    stored = {n: v for n, v in loaded.items() if _parent(n) not in arrays.keys() - fitted.keys()}
    table = Table([], [], dt=None if request.dt else _stored_interval(stored, main, bool(clocks)))
    short = _short_names(list(arrays), main if asked or frames.stacked else None)
    for name, array in fitted.items():
        if name in masks or (_key(name) == "dt" and name not in (main, *asked) and table.dt):
            continue
        if masks and _key(name) not in TIME + FRAME + TRACK and array.dtype.kind in "iufc":
            array = _hide(array, fitted[masks[0]])
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        label, width = short[name] or "x" * frames.stacked, array.shape[1]
        table.columns += [pd.Series(column, copy=False) for column in array.T]
        table.names += [label if width == 1 or not label else f"{label}:{i}" for i in range(width)]
        table.sources += [name] * width
    if frames.stacked or (request.track == "track" and getattr(contents[main], "ndim", 0) == 3):
        table.track = len(table.names)
        table.columns.append(pd.Series(np.repeat(np.arange(len(frames.lengths)), frames.lengths)))
        table.names.append("element" if "track" in table.names else "track")
        table.sources.append("")
    table.left_out = unread | {
        name: describe(value)
        for name, value in arrays.items()
        if name not in fitted and is_numeric(value)
        if not (table.dt if _key(name) == "dt" else name in settings - {*clocks})
    }
    return table


def _spells_numbers(value: Value) -> bool:
    return isinstance(value, np.ndarray) and cells.is_number(str(value.flat[-1]))


def _settings(arrays: Variables, main: str) -> set[str]:
    """The fields of a struct array of tracks that are one number a track."""
    if not (isinstance(tracks := arrays[main], list) and _parent(main)):
        return set()
    beside = (name for name in arrays if name.startswith(f"{_parent(main)}."))
    return {name for name in beside if getattr(arrays[name], "shape", None) == (len(tracks),)}


def _parent(name: str) -> str:
    return name.rpartition(".")[0]


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _key(name: str) -> str:
    return split_unit(_leaf(name))[0]


def _nearest(names: list[str], main: str) -> list[str]:
    """Those that lie beside the positions, or else all."""
    return [name for name in names if _parent(name) == _parent(main)] or names


def _called(column: Any, arrays: Variables) -> list[str]:
    """The array that the user means by "x", "data.x", "/data/x" or "x:0"."""
    if not isinstance(column, str):
        return []
    wanted = column.partition(":")[0]
    full = wanted.strip("/").replace("/", ".")
    for spell, target in ((str, wanted), (str, full), (_leaf, wanted), (_key, _key(wanted))):
        found = [name for name in arrays if name and spell(name) == target]
        if len(found) > 1:
            raise ValueError(f"{column!r} could be any of {found}; give the full name")
        if found and (spell is not _key or "." not in full):
            return found
    return []


def _positions(arrays: Variables, asked: list[str], clocks: list[str], needs_table: bool) -> str:
    """The array that sets the frames: by request, by name, by fitting the times, then by size.

    With `needs_table`, a lone vector cannot serve, for want of times or of columns to count.
    """
    biggest = max(arrays.values(), key=size)
    largest = size(biggest)
    counts = Counter(getattr(value, "shape", ()) for value in arrays.values())
    lone = [shape for shape, count in counts.items() if count == len(shape) == 1]
    unfit = lone if needs_table and not clocks and getattr(biggest, "ndim", 0) == 2 else []

    def rank(name: str) -> tuple[Any, ...]:
        value, key = arrays[name], _key(name)
        timed = any(_lengths(value) & _lengths(arrays[clock]) for clock in clocks)
        # Up to three numbers named `pos` are a place, such as a trap's, and no track.
        axis = bool(AXIS.fullmatch(key)) and size(value) > min(3, largest // 10)
        named = axis or (bool(POSITIONS.fullmatch(key)) and size(value) > 3)
        return (
            is_numeric(value),
            name not in clocks and key not in ("mask", "dt"),
            # A logical yields to any numbers that could be a track.
            is_numeric(value, "iufc")
            and (named or timed or (not clocks and 10 * size(value) > largest)),
            getattr(value, "shape", ()) not in unfit,
            timed and (named or size(value) == largest),
            axis,
            named,
            timed,
            not isinstance(value, list) and value.ndim == 3 and not AXIS.fullmatch(key),
            size(value),
        )

    return max(asked or arrays, key=rank)


def _lengths(value: Value) -> set[int]:
    """The numbers of frames that it could have."""
    if isinstance(value, list):
        return {len(value), *(n for part in value for n in part.shape)} - {0, 1}
    return set(value.shape)


def _is_one_axis(main: str, arrays: Variables) -> bool:
    """Whether a matrix is one of x, y and z beside another, so that its other axis is the runs."""
    shape = lambda name: getattr(arrays[name], "shape", None)
    alike = [n for n in arrays if _parent(n) == _parent(main) and shape(n) == shape(main)]
    axes = {match[1] for name in alike if (match := AXIS.fullmatch(_key(name)))}
    return len(axes) > 1 and bool(AXIS.fullmatch(_key(main)))


def _short_names(names: list[str], chosen: str | None) -> dict[str, str]:
    """The name "data.t" becomes "t" if there is no other, or `data` holds the positions."""
    counts = Counter(map(_leaf, names))
    near = lambda name: chosen and _parent(name) == _parent(chosen) and _leaf(name) not in names
    return {n: _leaf(n) if counts[_leaf(n)] == 1 or near(n) else n for n in names}


def _stored_interval(loaded: Variables, main: str, timed: bool) -> float | None:
    """The `dt` nearest to the positions: a number, or one that every track repeats."""
    names = [name for name in loaded if _leaf(name).lower() == "dt"]
    depth = lambda name: f"{main}.".startswith(name[:-2]) * len(name)
    names = [name for name in names if depth(name) == max(map(depth, names))]
    values = [v for n in names if isinstance(v := loaded[n], np.ndarray) and is_numeric(v, "iufm")]
    distinct = [np.unique(v[v.astype(float) > 0]) for v in values]
    steps = {interval(step) for found in distinct for step in found[:2]}
    if len(steps) > 1 and not timed and (len(names) > 1 or _settings(loaded, main) & {*names}):
        raise ValueError(f"{names} give different frame intervals; pass {option('dt')}")
    return steps.pop() if len(steps) == 1 else None


def _hide(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """NaN where a stored mask of valid frames, as in a `Path`, is false."""
    if mask.shape[1] not in (1, array.shape[1]):
        raise ValueError(f"mask has shape {mask.shape}, which does not match {array.shape}")
    return np.where(mask, array, np.nan)
