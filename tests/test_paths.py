import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp


def test_lists_and_a_scalar_step_make_a_path():
    path = pp.Path([0, 1, 3], 0.5)
    assert path.x.shape == (3, 1)
    np.testing.assert_array_equal(path.t, [0, 0.5, 1])


def test_a_path_keeps_its_own_copy():
    x = np.zeros((64, 1))
    path = pp.Path(x, 0.1)
    x[:] = 1
    assert not path.x.any()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0.0, 1, 2], [0, 2, 1]), {}, "t must increase; it goes backwards"),
        (([0.0, 1, 2], [0, 1, 1]), {}, "two different states at one time"),
        (([0.0, 1, 2], [0, np.nan, 1]), {}, "t must be finite"),
        (([0.0, 1, 2], -0.1), {}, "positive"),
        (([0.0, np.nan, 2], 0.1), {}, r"NaN.*index \(1,\).*mask"),
        (([0.0, np.nan, 2], 0.1), {"mask": [0, 1, 1]}, "NaN"),
        (([0.0, 1, 2], 0.1), {"mask": [1, 2, 1]}, "mask must be True"),
        (([0.0, 1, 2], 0.1), {"mode": [0, 0.5, 1]}, "mode must hold whole numbers"),
        ((np.zeros((2, 50)), np.arange(50)), {}, "transpose"),
        ((np.zeros((1, 50)), 0.1), {}, "transpose"),
        ((np.zeros((5, 2)), np.arange(4)), {}, r"t must have one entry a frame"),
        (([[0, 1], [2]], 0.1), {}, "rectangular"),
        ((["a", "b"], 0.1), {}, "real numbers"),
        (([1j, 2], 0.1), {}, "real numbers"),
    ],
)
def test_a_bad_path_is_refused(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pp.Path(*arguments, **options)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0, 1], [0, 1]), {}, "one time more"),
        (([0, 1], [0, 2, 1]), {}, "backwards"),
        (([0, 0.5], [0, 1, 2]), {}, "whole numbers"),
        (([0, 1], [0, 1, 2]), {"channel": [0, 1]}, "one entry a jump"),
    ],
)
def test_a_bad_jump_path_is_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        pp.JumpPath(*arguments, **options)


def test_input_that_float32_would_flatten_names_the_switch():
    wiggle = 1e-3 * np.sin(np.arange(100.0))
    with jax.enable_x64(False):
        assert pp.Path(1e-7 * wiggle, 1e-3).x.dtype == jnp.float32
        with pytest.raises(ValueError, match=r"x loses its increments.*jax_enable_x64"):
            pp.Path(1e5 + wiggle, 0.1)
        with pytest.raises(ValueError, match=r"t loses its increments.*jax_enable_x64"):
            pp.Path(wiggle, 1.7e9 + np.arange(100.0))
