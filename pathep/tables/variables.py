"""The nested contents of a file as a flat list of named arrays.

A loader gives a tree: a dict for a struct or group, a list for a cell or struct array, an array,
an `Unread` for data that it cannot load, and None for what holds no data.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pathep.tables.request import Request
from pathep.tables.roles import NUMBERED_TRACK
from pathep.tables.table import split_unit


class Unread(NamedTuple):
    what: str


# A list has one array a track.
Value = np.ndarray | list[np.ndarray]


def flatten(node: Any, request: Request, name: str = "") -> Iterator[tuple[str, Value | Unread]]:
    """Each variable with its full name, such as "data.x"."""
    if isinstance(node, np.ndarray) and node.dtype.names:
        node = {field: node[field] for field in node.dtype.names}
    if isinstance(node, dict):
        for key, child in _gather_numbered(node, request).items():
            yield from flatten(child, request, _join(name, key))
    elif isinstance(node, list):
        yield from _across(name, list(_elements(node)), request)
    elif isinstance(node, Unread) or (node is not None and node.size):
        yield name, node


def from_cell(nodes: list[Any], shape: tuple[int, ...]) -> Any:
    """A grid of single numbers, as `readcell` gives, is a matrix, or columns under their names."""
    parts = [np.empty(0) if node is None else node for node in nodes]
    single = all(isinstance(part, np.ndarray) and part.size <= 1 for part in parts)
    if len(shape) != 2 or min(shape) < 2 or not single or not size(parts):
        return nodes
    columns = [parts[start : start + shape[0]] for start in range(0, len(parts), shape[0])]
    if is_numeric(parts):
        return np.stack([_scalars(column) for column in columns], axis=1)
    names = [str(top.item()) for top, *_ in columns if top.size and top.dtype.kind == "U"]
    if len(set(names)) < len(columns):
        return nodes
    return {name: _scalars(column[1:]) for name, column in zip(names, columns, strict=True)}


def describe(value: Value | Unread) -> str:
    if isinstance(value, Unread):
        return f"{value.what}, which cannot be read"
    if isinstance(value, list):
        return f"{len(value)} arrays"
    return f"shape {value.shape}" if is_numeric(value) else "text"


def size(value: Value) -> int:
    return sum(part.size for part in value) if isinstance(value, list) else value.size


def is_numeric(value: Value, kinds: str = "iufcbmM") -> bool:
    parts = value if isinstance(value, list) else [value]
    return all(part.dtype.kind in kinds for part in parts if part.size)


def _scalars(parts: list[np.ndarray]) -> np.ndarray:
    return np.array([part.ravel()[0] if part.size else np.nan for part in parts])


def _join(parent: str, key: str) -> str:
    return ".".join(filter(None, (parent, key)))


def _elements(cells: list[Any]) -> Iterator[Any]:
    for cell in cells:
        yield from _elements(cell) if isinstance(cell, list) else [cell]


def _across(name: str, cells: list[Any], request: Request) -> Iterator[tuple[str, Value | Unread]]:
    """Each field across the elements of a cell or struct array."""
    elements = [dict(flatten(cell, request)) for cell in cells]
    if sum(map(bool, elements)) == 1:
        elements = [fields for fields in elements if fields]
    for key in dict.fromkeys(key for fields in elements for key in fields):
        parts: list[Any] = [fields.get(key, np.empty((0, 0))) for fields in elements]
        full = _join(name, key)
        if len(parts) == 1:
            yield full, parts[0]
        elif odd := [part for part in parts if not isinstance(part, np.ndarray)]:
            yield full, odd[0] if isinstance(odd[0], Unread) else Unread("cells inside structs")
        elif all(part.size <= 1 for part in parts):  # a value an element: a frame, or a setting
            yield full, _scalars(parts)
        else:
            matrices = any(part.size > max(part.shape, default=1) for part in parts)
            yield full, [part if _is_track(part, matrices) else np.empty((0, 0)) for part in parts]


def _is_track(part: np.ndarray, among_matrices: bool) -> bool:
    """A caption is no track, nor is a NaN that stands for a failed one, or a stray number."""
    if not is_numeric(part):
        return False
    return part.size != 1 or not (among_matrices or np.isnan(part).all())


def _gather_numbered(group: dict[str, Any], request: Request) -> dict[str, Any]:
    """Members named run1, run2, ... as one list of tracks, unless the user picks among them."""
    keys = {name: split_unit(name)[0] for name in group if getattr(group[name], "size", 2) > 1}
    numbered = [
        name
        for name, key in keys.items()
        if NUMBERED_TRACK.fullmatch(key) or (key.isdecimal() and isinstance(group[name], dict))
    ]
    if len(numbered) < 2 or request.track is not None:
        return group
    stems = {keys[name].rstrip("0123456789") for name in numbered}
    asked = [str(c).lower() for c in (*request.coordinates(), request.time) if c is not None]
    words = {word for column in asked for word in re.split("[./:]", column)}
    picks = any(re.fullmatch(r"-?\d+", c) for c in asked) or words & {n.lower() for n in numbered}
    fields = [set(group[name]) for name in numbered if isinstance(group[name], dict)]
    unlike = any(fields) and not set.intersection(*filter(None, fields))
    if len(stems) > 1 or picks or unlike or "tracks" in group:
        return group
    numbered.sort(key=lambda name: int(re.sub(r"\D", "", keys[name])))
    tracks = [group[name] for name in numbered]
    return {name: group[name] for name in group if name not in numbered} | {"tracks": tracks}
