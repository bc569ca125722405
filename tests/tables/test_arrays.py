"""NumPy and MATLAB files."""

import h5py
import numpy as np
import pytest
import scipy.io

import pathep as pp
from pathep.tables import table

X = np.random.default_rng(0).normal(size=(60, 2))
T = np.arange(60) / 4
TRACKS = np.stack([X, 2 * X, 3 * X])


def write(file, variables):
    if file.suffix == ".mat":
        scipy.io.savemat(file, variables)
    else:
        np.savez_compressed(file, **variables)
    return file


def assert_reads(file, x, **options):
    path = pp.read_paths(file, **options)
    np.testing.assert_array_equal(path.x, x)
    np.testing.assert_array_equal(path.t, T)


@pytest.mark.parametrize(
    ("array", "options", "x"),
    [
        (X, {"dt": 0.25}, X),
        (X.astype(">f8"), {"dt": 0.25}, X),
        (X[:, 0], {"dt": 0.25}, X[:, :1]),
        (np.c_[X, T], {}, X),
        (TRACKS, {"dt": 0.25}, TRACKS),
        (np.rec.fromarrays([T, *X.T], names="t,x,y"), {}, X),
    ],
)
def test_npy(tmp_path, array, options, x):
    np.save(tmp_path / "a.npy", array)
    assert_reads(tmp_path / "a.npy", x, **options)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    ("variables", "x"),
    [
        ({"t": T, "x": X}, X),
        ({"time": T, "positions": X.T, "temperature": 300}, X),
        ({"t": T, "y": X[:, 1], "x": X[:, 0]}, X),
        ({"x": X, "dt": 0.25}, X),
        ({"t": T, "x": TRACKS}, TRACKS),
    ],
)
def test_named_arrays(tmp_path, suffix, variables, x):
    assert_reads(write(tmp_path / f"a.{suffix}", variables), x)


def test_a_stored_mask_is_kept(tmp_path):
    mask = TRACKS[..., 0] > -1
    path = pp.read_paths(write(tmp_path / "a.npz", {"t": T, "x": TRACKS, "mask": mask}))
    np.testing.assert_array_equal(path.mask, mask)


def test_two_matrices_need_a_choice(tmp_path):
    file = write(tmp_path / "a.npz", {"t": T, "bead": X, "trap": -X})
    with pytest.raises(ValueError, match="could be the positions; pass columns="):
        pp.read_paths(file)
    assert_reads(file, -X, columns="trap")


def test_matlab_structs_and_cells(tmp_path):
    assert_reads(write(tmp_path / "a.mat", {"data": {"t": T, "x": X, "who": "me"}}), X)
    cells = np.array([np.c_[T, X], np.c_[T, X][:20]], dtype=object)
    path = pp.read_paths(write(tmp_path / "b.mat", {"tracks": cells}))
    assert path.mask.sum(axis=1).tolist() == [60, 20]
    np.testing.assert_array_equal(path.x[0], X)


def test_matlab_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["t"], file["x"] = T[None], X.T
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_reads(tmp_path / "a.mat", X)


def test_objects_are_not_unpickled(tmp_path):
    objects = np.array([X, X[:5]], dtype=object)
    np.save(tmp_path / "a.npy", objects)
    for file in (tmp_path / "a.npy", write(tmp_path / "a.npz", {"x": objects})):
        with pytest.raises(ValueError, match="pickled"):
            pp.read_paths(file, dt=1)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("length", [10, 200, -40])
def test_a_file_cut_short_is_refused(tmp_path, suffix, length):
    file = write(tmp_path / f"a.{suffix}", {"t": T, "x": X})
    file.write_bytes(file.read_bytes()[:length])
    with pytest.raises(ValueError, match=r"damaged|not a readable"):
        pp.read_paths(file)


def test_the_limit_holds_for_the_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="limit"):
        pp.read_paths(write(tmp_path / "a.npz", {"x": np.zeros(10_000)}), dt=1)


def test_complex_numbers_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"row 0, column 0.*real number"):
        pp.read_paths(write(tmp_path / "a.npz", {"x": X[:, 0] + 1j}), dt=1)
