import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from pathep.laws import noise

words = lambda *values: tuple(jnp.uint32(value) for value in values)


@pytest.mark.parametrize(
    ("key", "counter", "answer"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_known_answers_of_random123(key, counter, answer):
    assert tuple(map(int, noise.threefry(words(*key), words(*counter)))) == answer
    assert tuple(map(int, threefry_2x32(words(*key), np.array(counter, np.uint32)))) == answer


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normals_follow_box_and_muller_to_the_ends_of_their_range(dtype):
    bits = np.random.default_rng(0).integers(0, 2**32, (2, 10_000), np.uint32)
    bits[:, :3] = [[0, 2**32 - 1, 2**31], [0, 0, 2**32 - 1]]
    radius = np.sqrt(-2 * np.log((bits[0] + 0.5) / 2**32))
    expected = radius * np.exp(2j * np.pi * (bits[1] + 0.5) / 2**32)
    z = noise.normals(tuple(jnp.asarray(bits)), dtype)
    tolerance = 1e-9 if dtype == np.float64 else 1e-5
    np.testing.assert_allclose(z, [expected.real, expected.imag], atol=tolerance)
    assert z[0][0] > 6.7


def draw(level, n_steps, n_paths=2000):
    """`(steps, coordinates, paths)`."""
    streams = noise.streams(jax.random.key(0), (3,))
    paths, pairs = jnp.arange(n_paths, dtype=jnp.uint32), jnp.arange(n_steps // 2, dtype=jnp.int32)
    z = streams.step_normals(paths[None], pairs[:, None], jnp.int32(level), np.float64, 1)
    return np.stack([z.real, z.imag], axis=1).reshape(n_steps, 3, n_paths)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_increments_are_independent_normals_and_none_repeats(level):
    z = draw(level, 16)
    assert len(np.unique(z)) == z.size
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    correlation = np.corrcoef(z.reshape(48, -1)) - np.eye(48)
    assert np.abs(correlation).max() < 5 / np.sqrt(2000)


@pytest.mark.parametrize("level", [1, 2])
def test_halved_steps_follow_the_same_brownian_path(level):
    fine = draw(level, 16)
    np.testing.assert_allclose(
        (fine[::2] + fine[1::2]) / np.sqrt(2), draw(level - 1, 8), atol=1e-14
    )


def test_every_purpose_and_coordinate_has_its_own_key():
    s = noise.streams(jax.random.key(0), (50,))
    keys = np.hstack([s.start[:, None], s.event[:, None], s.bridge, *s.levels])
    assert np.unique(keys, axis=1).shape == (2, 202)
