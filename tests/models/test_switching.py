"""Diffusions that switch between modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import kinds
import pathep as pp

approx = lambda value, **options: pytest.approx(float(value), **options)

W, V = kinds.RATES, kinds.SPEEDS


def drift(x, mode, t):
    return jnp.asarray(V)[mode] * (1 + t) - x


MODEL = pp.SwitchingDiffusion(drift, 0.6, W)


def test_the_action_is_the_modes_plus_each_steps_own():
    x, t, mode = np.array([0, 0.3, 0.1, 0.5]), np.array([0, 0.1, 0.25, 0.3]), [0, 2, 2, 1]
    held = lambda m: pp.Diffusion(lambda x, t: drift(x, m, t), 0.6)
    moving = sum(pp.action(held(mode[i]), pp.Path(x[i : i + 2], t[i : i + 2])) for i in range(3))
    switching = 2.3 * 0.1 + 2.3 * 0.2 - np.log(0.3 * 0.4)
    assert pp.action(MODEL, pp.Path(x, t, mode=mode)) == approx(moving + switching)


@pytest.mark.thorough
def test_reversal_is_exact_with_switches_at_any_frame_and_beside_gaps():
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=(100, 9, 1)), rng.uniform(0.05, 0.2, 9).cumsum()
    mode, mask = rng.integers(0, 3, (100, 9)), rng.random((100, 9)) < 0.8
    path = pp.Path(x, t, mode=mode, mask=mask)
    middle, now, then = (x[:, 1:, 0] + x[:, :-1, 0]) / 2, mode[:, :-1], mode[:, 1:]
    heat = (V[now] * (1 + (t[1:] + t[:-1]) / 2) - middle) * np.diff(x[..., 0]) / 0.6
    jumps = np.log((W + np.eye(3))[now, then] / (W + np.eye(3))[then, now])
    expected = np.where(mask[:, 1:] & mask[:, :-1], heat + jumps, 0).sum(axis=1)
    back = pp.reverse(MODEL, path)
    np.testing.assert_allclose(pp.log_ratio(MODEL, path), expected, atol=1e-10)
    np.testing.assert_allclose(pp.action(*back) - pp.action(MODEL, path), expected, atol=1e-10)
    np.testing.assert_allclose(pp.log_ratio(*back), -expected, atol=1e-10)
    np.testing.assert_array_equal(np.asarray(pp.reverse(*back)[1].mode)[mask], mode[mask])


def test_the_total_entropy_reads_the_first_and_last_modes():
    path = pp.Path([0.0, 0.3, 0.1], 0.1, mode=[0, 2, 1])
    density = lambda x, mode, t: 10.0**mode
    gain = pp.log_ratio(MODEL, path, log_density=density) - pp.log_ratio(MODEL, path)
    assert gain == approx(1 - 10)


def test_modes_must_be_given_and_exist():
    with pytest.raises(ValueError, match="must have mode="):
        pp.action(MODEL, pp.Path([0.0, 1.0], 0.1))
    with pytest.raises(ValueError, match="from 0 to 2; got 3"):
        pp.action(MODEL, pp.Path([0.0, 1.0], 0.1, mode=[0, 3]))
    with pytest.raises(TypeError, match=r"drift\(x, mode, t\)"):
        pp.SwitchingDiffusion(lambda x, t: x, 1.0, W)
    with pytest.raises(ValueError, match="drift reads index 2"):
        short = pp.SwitchingDiffusion(lambda x, mode, t: jnp.array([1.0, 2.0])[mode], 1.0, W)
        pp.action(short, pp.Path([0.0, 1.0], 0.1, mode=[0, 1]))


@pytest.mark.thorough
def test_many_modes_follow_their_master_equation():
    rng, n = np.random.default_rng(0), 30
    rates = rng.uniform(size=(n, n)) ** 8 * (1 - np.eye(n))
    model = kinds.switching(np.linspace(-1, 2, n), rates=rates)
    run = {"key": jax.random.key(0), "duration": 0.5, "dt": 0.25, "n_paths": 4000}
    paths = pp.simulate(model, (0.0, 3), **run)
    np.testing.assert_allclose(
        pp.medium_entropy(model, (0.0, 3), **run), pp.log_ratio(model, paths)
    )
    expected = 4000 * expm((rates - np.diag(rates.sum(axis=1))) / 2)[3]
    found = np.bincount(np.asarray(paths.mode)[:, -1], minlength=n)
    assert (abs(found - expected) < 4 * np.sqrt(expected)).all()
