import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep.infer import entropy_production, network

N = 40_000  # the same everywhere, so that training is compiled once


def neural(x, seed=0, **options):
    return entropy_production(
        pp.Path(x, 0.01), method="neural", key=jax.random.key(seed), **options
    )


@pytest.mark.figure
def test_it_agrees_with_the_basis_through_a_camera(beads):
    """Blur shrinks the steps by a third, which uncorrected would add half to the rate."""
    x = beads.record([1, 30], N, 0, blur=True)
    result, reference = neural(x), entropy_production(pp.Path(x, 0.01))
    assert result.value == pytest.approx(reference.value, rel=0.15)
    assert result.stderr == pytest.approx(reference.stderr, rel=0.5)
    assert result.local(result.states).mean() == pytest.approx(result.value, rel=0.25)
    assert neural(x).value == result.value != neural(x, seed=1).value


@pytest.mark.thorough
def test_it_learns_what_no_linear_field_can():
    """Two wells side by side that turn in opposite senses: a fold of one that turns."""
    rng = np.random.default_rng(0)
    z = np.zeros(N, complex)
    for n, kick in enumerate(rng.normal(size=(N - 1, 2)) @ [0.14, 0.14j]):
        z[n + 1] = z[n] * np.exp(0.01 * (3j - 1)) + kick
    tracks = np.c_[z.real, z.imag].reshape(400, 100, 2)
    side = np.where(np.arange(400) % 2, 1, -1)[:, None]
    tracks[..., 0] = side * (tracks[..., 0] + 4)
    with pytest.warns(pp.AccuracyWarning, match="not one steady state"):
        assert neural(tracks).value == pytest.approx(2 * 3**2, rel=0.25)


@pytest.mark.thorough
def test_equilibrium(beads):
    result = neural(beads.record([1, 1], N, 0))
    assert abs(result.value) < 1.96 * result.stderr < 0.15


def test_no_network_sees_the_frames_it_scores(beads, monkeypatch, assert_pickles):
    seen = []

    def train(key, steps, start, n_train, n_validation):
        seen.append((start + np.arange(n_train + n_validation)) % len(steps.displacement))
        return network._initial_parameters(key, 2, 2) | {
            "linear": 0.01 * np.array([[0, 1], [-1, 0]], "f")
        }

    monkeypatch.setattr(network, "train", train)
    path = pp.Path(beads.record([1, 10], 10_003, 0), 0.01)
    with pytest.warns(pp.AccuracyWarning, match="missed part of the current"):
        result = entropy_production(path, method="neural", key=jax.random.key(0))
    assert_pickles(result)
    edges = pp.infer.frames.collect_frames(path, None).edges[::4]
    assert len(seen) == 8
    for rows, first, end in zip(seen, edges[:-1], edges[1:], strict=True):
        assert not np.any((first <= rows) & (rows < end))


@pytest.mark.figure
@pytest.mark.long_run
def test_a_motor_with_many_wells():
    motor = pp.Diffusion(lambda x, t: 8 + 39 * jnp.sin(26 * x), 1.0, period=2 * np.pi)
    path = pp.simulate(motor, 0.0, key=jax.random.key(0), duration=60, dt=2e-5, save_every=5)
    result = entropy_production(path, method="neural", period=2 * np.pi, key=jax.random.key(1))
    assert abs(result.value - 25.1) < 4 * result.stderr < 10
    assert result.value == pytest.approx(entropy_production(path, period=2 * np.pi).value, rel=0.1)
