import h5py
import numpy as np
import pytest
import scipy.io


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and give its name."""

    def save(content, name="table.csv", encoding="utf-8"):
        file = tmp_path / name
        file.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return file

    return save


def _store(group, name, value):
    """One variable as MATLAB 7.3 lays it out."""
    refs = group.file.require_group("#refs#")

    def link(cells):
        links = [_store(refs, str(len(refs)), cell).ref for cell in cells.T.flat]
        return np.array(links, h5py.ref_dtype).reshape(cells.T.shape)

    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for key, field in value.items():
            _store(item, key, field)
    elif isinstance(value, str):
        item = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2"))
        kind = "char"
    elif (value := np.atleast_2d(value)).dtype.names:
        item, kind = group.create_group(name), "struct"
        for key in value.dtype.names:
            item[key] = link(value[key])
    elif value.dtype == object:
        item, kind = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
        item[...] = link(value)
    elif not value.size:
        item, kind = group.create_dataset(name, data=np.array(value.shape, "u8")), "double"
        item.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        kind = "logical" if value.dtype == bool else "double"
        data = value.T.astype("u1" if kind == "logical" else float)
        item = group.create_dataset(name, data=data, compression="gzip")
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def _write_arrays(file, variables, kind):
    if kind == "npz":
        with open(file, "wb") as stream:
            np.savez_compressed(stream, **variables)
    elif kind == "mat5":
        scipy.io.savemat(file, variables, appendmat=False, do_compression=True)
    elif kind == "hdf5":
        with h5py.File(file, "w") as root:
            root.update(variables)
    else:
        with h5py.File(file, "w", userblock_size=512) as root:
            for name, value in variables.items():
                _store(root, name, value)
        with open(file, "r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return file


@pytest.fixture(scope="session")
def write_arrays():
    """Write named arrays to a file as "npz", "hdf5", "mat5" or "mat73"."""
    return _write_arrays
