"""Interacting particles in powers of the coupling, against grids and paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep.doi_peliti import pair_expansion

BOX = 2 * np.pi


def two_kinds(force, n=2, dim=1, D=(0.5, 0.5), **options):
    """The model and a state. `force` gets r and two kinds, which drift at 1 and at −0.5."""
    along = np.eye(dim + 1)[0]
    model = pp.Particles(
        lambda z, t: (1 - 1.5 * z[:, dim:]) * along,
        lambda z, t: jnp.where(z[:, dim:] == 0, *D) * (np.arange(dim + 1) < dim),
        shape=(n, dim + 1),
        interaction=lambda r, a, b: jnp.append(force(r, a[dim], b[dim]), 0),
        **{"box": [BOX] * dim, "convention": "ito"} | options,
    )
    return model, np.column_stack([np.linspace(0, 6, n)[:, None] + np.zeros(dim), np.arange(n) % 2])


@pytest.mark.thorough
def test_the_reference_and_its_derivative():
    terms = lambda g, n=2: pair_expansion(*two_kinds(lambda r, a, b: g * jnp.sin(r), n))
    np.testing.assert_allclose(terms(0.1), [2.5, 0, -0.18 / 13], atol=1e-14)
    with pytest.warns(pp.AccuracyWarning, match="force is too strong"):
        np.testing.assert_allclose(terms(1.0), [2.5, 0, -18 / 13], atol=1e-12)
    with pytest.warns(pp.AccuracyWarning, match="force is too strong"):  # Each pair is weak.
        np.testing.assert_allclose(terms(0.02, 2000), [2500, 0, -7200 / 13], rtol=1e-10, atol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda g: terms(g)[2]))(1.0), -36 / 13)


def test_a_weak_force_gives_no_warning_even_if_its_term_is_the_whole_sum():
    """A force that is even in r moves both particles alike, so only its square counts."""
    chase = three_particles(lambda z, t: 0 * z, force=lambda r, a, b: 0.02 * jnp.cos(r))
    np.testing.assert_allclose(pair_expansion(chase, 0.0, points=256), [0, 0, 12e-4], atol=1e-15)


def asymmetric_force(r, a, b):
    """Not reciprocal, not odd, and with a mean."""
    return (1 + a) * jnp.sin(r) + (0.7 - b) * jnp.cos(2 * r + a) + 0.3 * (1 - 2 * a)


@pytest.mark.thorough
def test_the_remainder_for_two_particles_is_of_third_order():
    with pytest.warns(pp.AccuracyWarning, match="force is too strong"):
        terms = pair_expansion(*two_kinds(asymmetric_force, D=(0.5, 0.8)))

    def remainder(g):
        pull = lambda x: jnp.array(
            [asymmetric_force(x[0] - x[1], 0, 1), asymmetric_force(x[1] - x[0], 1, 0)]
        )
        dense = pp.Diffusion(
            lambda x, t: jnp.array([1, -0.5]) + g * pull(x), [0.5, 0.8], period=BOX
        )
        return pp.exact.entropy_production(dense, points=64) - terms @ g ** np.arange(3)

    assert abs(terms[1]) > 1
    np.testing.assert_allclose(remainder(0.004) / remainder(0.002), 8, rtol=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("dim", [2, 3])
def test_a_transverse_force_and_equilibrium_in_a_plane_and_in_space(dim):
    """A force with no divergence leaves the density uniform, so only its square counts."""
    shear = lambda r, a, b: jnp.sin(r[0]) * np.eye(dim)[1]
    np.testing.assert_allclose(pair_expansion(*two_kinds(shear, dim=dim)), [2.5, 0, 2], atol=1e-9)
    soft = lambda r, a, b: r * (1 - r @ r / 4) ** 4
    still = pp.Particles(
        lambda z, t: 0 * z, 0.3, shape=(9, dim), box=[5] * dim, interaction=soft, cutoff=2
    )
    np.testing.assert_allclose(pair_expansion(still, 0.0), 0, atol=1e-6)


@pytest.mark.figure
@pytest.mark.long_run
def test_twenty_particles_against_paths():
    """The mean of the rates at ±g has no term of third order, and g leaves little of the fourth."""
    chase = lambda g: two_kinds(lambda r, a, b: g * (1 + 2 * a) * jnp.sin(r), 20)
    run = {"key": jax.random.key(0), "burn_in": 5, "duration": 20, "dt": 0.05, "n_paths": 1536}
    rate = lambda g: np.asarray(pp.medium_entropy(*chase(g), **run)) / 20
    change = (rate(0.004) + rate(-0.004)) / 2 - rate(0.0)
    second, stderr = pair_expansion(*chase(0.004))[2], change.std() / 1536**0.5
    assert abs(change.mean() - second) < 4 * stderr < abs(second) / 4


def three_particles(
    drift=lambda z, t: 1 + 0 * z, D=1.0, force=lambda r, a, b: jnp.sin(r) + 0 * a, d=1
):
    return pp.Particles(drift, D, shape=(3, d), box=[BOX], interaction=force)


REFUSED = {
    "drift that does not depend on the positions": lambda: three_particles(lambda z, t: jnp.sin(z)),
    "depends on t": lambda: three_particles(lambda z, t: t + 0 * z),
    "positive D": lambda: three_particles(D=0.0),
    "label": lambda: three_particles(d=2),
    "only through r": lambda: three_particles(force=lambda r, a, b: jnp.sin(r) * jnp.cos(a)),
    "has not settled": lambda: three_particles(force=lambda r, a, b: (1 + (r > 0)) / r**3),
}


@pytest.mark.parametrize("message", REFUSED)
def test_any_other_model_is_refused(message):
    with pytest.raises(ValueError, match=message):
        pair_expansion(REFUSED[message](), 0.0, points=256)


@pytest.mark.thorough
def test_a_short_force_is_found_without_a_cutoff():
    short = lambda r, a, b: r * jnp.maximum(1 - r @ r, 0) ** 2
    pair = lambda cutoff: two_kinds(short, dim=2, box=[100, 100], cutoff=cutoff)
    terms = [pair_expansion(*pair(a), points=n, rtol=0.01)[2] for a, n in ((None, None), (1, 1024))]
    assert terms[0] != 0
    np.testing.assert_allclose(*terms, rtol=1e-3)


@pytest.mark.thorough
def test_a_jump_that_moves_has_no_derivative():
    def second(g, cutoff):
        model = two_kinds(lambda r, a, b: g * r * jnp.exp(-(r**2) / 2), cutoff=cutoff)
        return pair_expansion(*model, points=4096, rtol=0.01)[2]

    assert np.isnan(jax.grad(second, 1)(1.0, 1.5))
    np.testing.assert_allclose(jax.jit(jax.grad(second))(1.0, 1.5), 2 * second(1.0, 1.5))


@pytest.mark.thorough
def test_a_threshold_that_moves_gives_a_warning():
    def second(g, reach):
        model = two_kinds(lambda r, a, b: jnp.where(abs(r) < reach, g * r, 0))
        return pair_expansion(*model, points=256)[2]

    jax.eval_shape(jax.grad(second), 0.1, 1.5)
    with pytest.warns(pp.AccuracyWarning, match="threshold moves"):
        jax.eval_shape(jax.grad(second, 1), 0.1, 1.5)
