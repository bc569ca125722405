"""Time stamps."""

import os
import pathlib

import numpy as np
import pandas as pd
import pytest

import pathep as pp


def read(t, **options):
    return pp.read_paths(pd.DataFrame({"t": t, "x": np.cos(np.arange(len(t)))}), **options)


def rounded(t, spec):
    return np.array([float(format(value, spec)) for value in t])


@pytest.mark.parametrize(
    ("rate", "n", "spec"),
    [
        (150, 10_000, ".5g"),
        (150, 40_000, ".5g"),  # the last stamps are coarser than the frames
        (30, 500, ".2f"),
        (145, 500, ".3f"),
        (29.97, 3000, ".4f"),
        (7.5, 500, ".17g"),
    ],
)
def test_a_rounded_grid_is_even(rate, n, spec):
    path = read(rounded(np.arange(n) / rate, spec))
    assert path.mask is None
    np.testing.assert_allclose(np.diff(path.t), 1 / rate, rtol=1e-9)


@pytest.mark.parametrize("spec", [".5g", ".3f", ".17g"])
@pytest.mark.parametrize("rate", [100, 145])
def test_dropped_frames_become_the_mask(rate, spec):
    kept = np.random.default_rng(0).random(3000) > 0.3
    kept[[0, -1]], kept[1000:1500] = True, False
    path = read(rounded(np.flatnonzero(kept) / rate, spec))
    np.testing.assert_array_equal(path.mask, kept)
    np.testing.assert_allclose(path.t, np.arange(3000) / rate, rtol=1e-9)


def test_one_dropped_frame_is_not_taken_for_rounding():
    assert np.flatnonzero(~read(np.delete(np.arange(1000), 500) / 100).mask).tolist() == [500]


def test_stamps_that_read_two_ways_say_so():
    t = rounded(np.arange(600) / 60, ".2f")
    with pytest.warns(pp.AccuracyWarning, match="taking 0.0166667. Pass dt=0.01 "):
        assert read(t).mask is None
    assert read(t, dt=1 / 60).mask is None
    assert len(read(t, dt=0.01).t) == 999


def test_float32_stamps_are_even():
    t = (np.arange(100_000) * 0.01).astype(np.float32)
    np.testing.assert_allclose(np.diff(read(t).t), 0.01, rtol=1e-9)


def test_uneven_stamps_are_kept():
    t = np.random.default_rng(0).exponential(size=200).cumsum()
    np.testing.assert_array_equal(read(t).t, t)
    np.testing.assert_array_equal(read([0, 0.1, 0.25, 0.3]).t, [0, 0.1, 0.25, 0.3])


def test_a_jittery_clock_keeps_its_stamps_and_shows_its_gaps():
    t = np.delete(np.arange(200) + np.random.default_rng(0).uniform(-0.1, 0.1, 200), [50, 51])
    path = read(t)
    assert np.flatnonzero(~path.mask).tolist() == [50, 51]
    np.testing.assert_array_equal(path.t[path.mask], t)


def test_every_second_frame_is_not_a_string_of_gaps():
    path = pp.read_paths(pd.DataFrame({"frame": [4, 6, 8], "x": [1, 3, 2]}), dt=0.5)
    assert (path.t.tolist(), path.mask) == ([2, 3, 4], None)


def test_tracks_on_different_clocks_keep_their_own():
    spots = {"t": [0, 1, 2, 10.5, 11.5], "track": list("aaabb"), "x": [1, 3, 2, 5, 4]}
    assert pp.read_paths(pd.DataFrame(spots)).t.tolist() == [[0, 1, 2], [10.5, 11.5, 12.5]]


@pytest.mark.parametrize("day", ["2024-03-01T", ""])
def test_dates_become_seconds(day):
    stamps = [f"{day}10:{time}" for time in ("00:59.5", "01:00.0", "01:00.5")]
    assert read(stamps).t.tolist() == [0, 0.5, 1]


def test_a_real_recording():
    file = pathlib.Path(os.environ.get("PATHEP_RECORDINGS", "absent"), "dragged_trap.txt")
    if not file.exists():
        pytest.skip("PATHEP_RECORDINGS does not hold dragged_trap.txt")
    path = pp.read_paths(file, time=2)
    assert path.x.shape == (8001, 2)
    np.testing.assert_allclose(np.diff(path.t), 1 / 145, rtol=1e-9)
