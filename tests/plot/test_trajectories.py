"""`pp.plot.paths`: what is drawn is the path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pathep as pp

NAN = np.nan


def still(x, t):
    return 0 * x


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_batch_has_a_line_a_path_on_its_own_clock(ax):
    x, t = np.arange(12.0).reshape(4, 3, 1), np.arange(12.0).reshape(4, 3) ** 2
    assert pp.plot.paths(pp.Path(x, t), max_paths=3, ax=ax) is ax
    assert len(ax.lines) == 3
    assert_array_equal(ax.lines[2].get_data(), [t[2], x[2, :, 0]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time $t$", "$x$")


def test_a_masked_frame_is_a_gap_and_the_path_is_left_alone(ax):
    path = pp.Path([0.0, 99.0, 2.0, 3.0], 1.0, mask=[True, False, True, True])
    assert_array_equal(pp.plot.paths(path, ax=ax).lines[0].get_ydata(), [0, NAN, 2, 3])
    assert path.x[1, 0] == 99


def test_a_ring_is_wrapped_with_no_line_across_it(ax):
    ring = pp.Diffusion(still, 1.0, period=2.0)
    pp.plot.paths(pp.Path([1.5, 1.9, 2.1, 2.3], 1.0), model=ring, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), [1.5, 1.9, NAN, 0.1, 0.3])


def test_jumps_are_steps_named_by_species(ax):
    network = pp.ReactionNetwork({"A <-> B": (1.0, 2.0)})
    pp.plot.paths(pp.JumpPath([[2, 0], [1, 1]], [0.0, 0.4, 1.0]), model=network, ax=ax)
    assert_array_equal(ax.lines[0].get_data(), [[0, 0.4, 0.4, 1], [2, 2, 1, 1]])
    assert legend(ax) == ["A", "B"]
    assert ax.get_ylabel() == "count"


def test_sampled_counts_are_held_until_the_next_frame(ax):
    pp.plot.paths(pp.Path([0, 2, 1], 1.0), ax=ax)
    assert_array_equal(ax.lines[0].get_data(), [[0, 1, 1, 2, 2], [0, 0, 2, 2, 1]])


def test_a_step_has_the_colour_of_the_mode_that_starts_it(ax):
    pp.plot.paths(pp.Path([0.0, 5.0, 7.0], 1.0, mode=[1, 0, 0]), ax=ax)
    assert legend(ax) == ["mode 0", "mode 1"]
    assert_array_equal([line.get_ydata() for line in ax.lines], [[5, 7, NAN], [0, 5, NAN]])


def test_particles_in_a_plane(ax):
    x = np.random.default_rng(0).normal(size=(5, 4, 3))
    model = pp.Diffusion(still, 1.0, shape=(4, 3))
    pp.plot.paths(pp.Path(x, 0.1), model=model, plane=(2, 0), labels=["x", "y", "z"], ax=ax)
    assert_array_equal([line.get_xydata() for line in ax.lines[::2]], x[..., [2, 0]].swapaxes(0, 1))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("z", "x")


@pytest.mark.parametrize("grid", [(8,), (8, 3), (8, 3, 5)])
def test_a_field(ax, grid):
    x = np.random.default_rng(0).normal(size=(4, 2, *grid))
    field = pp.Field(still, 1.0, shape=(2, *grid), spacing=0.5)
    pp.plot.paths(pp.Path(x, 0.1), model=field, coordinates=1, ax=ax)
    frame = x[-1, 1].T
    assert_array_equal(
        ax.collections[0].get_array(),
        x[:, 1] if len(grid) == 1 else frame[2] if grid[2:] else frame,
    )
    assert ax.get_xlim() == (-0.25, 3.75)


def test_a_field_is_known_by_its_shape(ax):
    pp.plot.paths(pp.Path(np.zeros((3, 1, 8)), np.arange(3.0)), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("site", "time $t$")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coordinates": 2}, "coordinates must be indices from 0 to 1"),
        ({"plane": (0,)}, "plane must be two indices"),
        ({"plane": (0, 1), "coordinates": 0}, "coordinates must be None"),
        ({"labels": ["x"]}, "labels must name each of the 2"),
        ({"max_paths": 0}, "max_paths"),
    ],
)
def test_bad_options(ax, options, message):
    with pytest.raises(ValueError, match=message):
        pp.plot.paths(pp.Path(np.zeros((3, 2)), 1.0), ax=ax, **options)
