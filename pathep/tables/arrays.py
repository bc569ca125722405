"""Tables from arrays: .npy, .npz and .mat files, and data frames. Nothing is unpickled."""

from __future__ import annotations

import pathlib
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from pathep._checks import warn
from pathep.tables.roles import FRAME, TIME, TRACK
from pathep.tables.table import Table, check_size, split_unit

if TYPE_CHECKING:
    import pandas as pd

Variables = dict[str, np.ndarray]

_DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError)


def from_frame(frame: pd.DataFrame) -> Table:
    """A data frame's columns, followed by the named levels of its index."""
    names = [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns
    ]
    columns = [frame.iloc[:, i] for i in range(len(names))]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        name = name or ("time" if values.dtype.kind in "mM" else None)
        if name is not None and str(name) not in names:
            names.append(str(name))
            columns.append(values.to_series())
    return Table(columns, names)


def read_numpy(file: pathlib.Path, zipped: bool) -> Table:
    """The arrays of a .npy or .npz file."""
    try:
        if not zipped:
            with file.open("rb") as stream:
                _refuse_objects(stream)
            # Mapping first checks the declared shape against the file, without allocating it.
            return _from_variables({"": np.array(np.lib.format.open_memmap(file, mode="r"))})
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if not all(member.filename.endswith(".npy") for member in members):
                raise ValueError("it is a workbook or an archive, not a table; save it as CSV")
            check_size(sum(member.file_size for member in members))
            for member in members:
                with archive.open(member) as packed:
                    _refuse_objects(packed)
        with np.load(file, allow_pickle=False) as arrays:
            return _from_variables({name: arrays[name] for name in arrays.files})
    except (*_DAMAGED, MemoryError) as error:
        raise ValueError(f"it is damaged: {error}") from None


def _refuse_objects(stream: IO[bytes]) -> None:
    """From the header of a .npy file. Version 3 differs from 2 only in the names of fields."""
    npy = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    )
    if read(stream)[2].hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are never loaded; "
            "save plain arrays, with NaN after the end of a track"
        )


def read_matlab(file: pathlib.Path) -> Table:
    """The numeric variables of a .mat file, those inside structs and cell arrays included."""
    import scipy.io

    try:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            contents = _read_hdf5(file)
        else:
            check_size(sum(8 * int(np.prod(shape)) for _, shape, _ in scipy.io.whosmat(file)))
            contents = scipy.io.loadmat(file, simplify_cells=True)
    except (*_DAMAGED, scipy.io.matlab.MatReadError, OSError, IndexError, TypeError) as error:
        raise ValueError(f"it is not a readable MATLAB file: {error}") from None
    return _from_variables(dict(_numeric_variables(contents)))


def _read_hdf5(file: pathlib.Path) -> Variables:
    try:
        import h5py
    except ImportError:
        raise ValueError("a MATLAB 7.3 file needs h5py; install it, or save with -v7") from None

    with h5py.File(file, "r") as contents:
        names: list[str] = []
        contents.visit(names.append)
        arrays = {
            name.replace("/", "."): contents[name]
            for name in names
            if isinstance(contents[name], h5py.Dataset)
            and not name.startswith("#")
            and contents[name].attrs.get("MATLAB_class") != b"char"
        }
        check_size(sum(array.nbytes for array in arrays.values()))
        return {name: np.squeeze(array[()].T) for name, array in arrays.items()}


def _numeric_variables(struct: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if name.startswith("__"):
            continue
        if isinstance(value, dict):
            yield from ((f"{name}.{key}", array) for key, array in _numeric_variables(value))
        elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
            yield from _stack_tracks(name, list(value)).items()
        elif np.asarray(value).dtype.kind in "iufbc":
            yield name, np.asarray(value)


def _stack_tracks(name: str, tracks: list[Any]) -> Variables:
    """A cell or struct array with one track an element, as a long table."""
    parts = [dict(_numeric_variables(t if isinstance(t, dict) else {name: t})) for t in tracks]
    parts = [{key: a for key, a in part.items() if a.ndim and a.size} for part in parts]
    parts = [part for part in parts if part]
    if not parts:
        return {}
    if any(part.keys() != parts[0].keys() for part in parts):
        raise ValueError(f"the elements of {name!r} must have the same fields")
    lengths = [len(next(iter(part.values()))) for part in parts]
    stacked = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return {**stacked, "track": np.repeat(np.arange(len(parts)), lengths)}


def _from_variables(variables: Variables) -> Table:
    """Set the arrays side by side, with the frames running down the rows."""
    import pandas as pd

    fields = [name.rpartition(".")[2] for name in variables]
    if len(set(fields)) == len(fields):  # "data.t" is "t" unless that is taken
        variables = dict(zip(fields, variables.values(), strict=True))
    for name, array in list(variables.items()):
        if array.dtype.names:
            del variables[name]
            variables |= {field: array[field] for field in array.dtype.names}
    dt = next((a.item() for n, a in variables.items() if n.lower() == "dt" and a.size == 1), None)
    variables = {name: a for name, a in variables.items() if a.size > 1}
    if not variables:
        raise ValueError("it holds no array of numbers")
    if any(a.ndim > 2 for a in variables.values()):
        variables = _unstack_tracks(variables)
    n_frames = _count_frames(variables)
    masks = [n for n in variables if n.lower() == "mask"]
    columns, names = [], []
    for name, array in variables.items():
        if n_frames not in array.shape or name in masks:
            continue
        if masks and not _has_role(name, TIME, FRAME, TRACK):
            array = _hide(array, variables[masks[0]])
        array = (array if len(array) == n_frames else array.T).reshape(n_frames, -1)
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        columns += [pd.Series(column, copy=False) for column in array.T]
        single = array.shape[1] == 1 or not name
        names += [name if single else f"{name}:{i}" for i in range(array.shape[1])]
    return Table(columns, names, dt=dt)


def _has_role(name: str, *roles: tuple[str, ...]) -> bool:
    return any(split_unit(name)[0] in role for role in roles)


def _hide(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """NaN where a stored mask of valid frames, as in a `Path`, is false."""
    if array.shape[: mask.ndim] != mask.shape:
        raise ValueError(f"mask has shape {mask.shape}, which does not match {array.shape}")
    return np.where(mask.reshape(mask.shape + (1,) * (array.ndim - mask.ndim)), array, np.nan)


def _count_frames(variables: Variables) -> int:
    """The length of the times if there are any, or else of the largest array."""
    largest = max(variables.values(), key=np.size)
    for name, array in variables.items():
        if _has_role(name, TIME, FRAME):
            if max(array.shape) not in largest.shape:
                raise ValueError(
                    f"{name!r} has {max(array.shape)} times, but the positions have shape "
                    f"{largest.shape}"
                )
            return max(array.shape)
    if largest.ndim == 2 and largest.shape[1] > max(largest.shape[0], 50):
        if len(largest) > 1:
            warn(
                f"an array of shape {largest.shape} is read as {largest.shape[1]} frames; "
                "store the times as `t` beside it to say which axis they run along"
            )
        return largest.shape[1]
    return len(largest)


def _unstack_tracks(variables: Variables) -> Variables:
    """Arrays of shape (tracks, frames, dim), and their times, as a long table."""
    name, largest = max(variables.items(), key=lambda item: item[1].ndim)
    if largest.ndim > 3:
        raise ValueError(f"expected at most (tracks, frames, dim), got shape {largest.shape}")
    n_tracks, n_frames, _ = largest.shape
    long = {}
    for key, array in variables.items():
        if array.shape[:2] == (n_tracks, n_frames):
            long[key or "x"] = array.reshape(n_tracks * n_frames, *array.shape[2:])
        elif array.shape == (n_frames,):
            long[key] = np.tile(array, n_tracks)
        elif _has_role(key, TIME, FRAME):
            raise ValueError(
                f"{name!r} must be (tracks, frames, dim), but has shape {largest.shape} "
                f"beside times of shape {array.shape}"
            )
    return {**long, "track": np.repeat(np.arange(n_tracks), n_frames)}
