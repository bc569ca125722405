"""Loop expansions, against reference values, master equations and paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep.doi_peliti import loop_expansion
from pathep.doi_peliti.loops.theory import Theory

SCHLOGL = {"0 <-> X": (2, 1.5), "2 X <-> 3 X": (1, 0.5)}
BRUSSELATOR = {"0 <-> X": (1, 1), "X <-> Y": (1.5, 0.5), "2 X + Y <-> 3 X": (1, 0.25)}
PAIRS = {"0 -> X": 1.0, "2 X -> 0": 0.5}
DIMERS = {"2 A <-> B": (1.0, 0.7), "A + B <-> 3 A": (0.4, 0.9)}


def close(got, expected, atol=1e-9):
    np.testing.assert_allclose(got, expected, rtol=0, atol=atol)


@pytest.mark.thorough
def test_two_loops_of_one_species_whatever_its_volume():
    series = loop_expansion(pp.ReactionNetwork(SCHLOGL, volume=7), start=[1], order=2)
    close(series.mean[:, 0], [1.6506291914, -0.2689381857, 0.1594875532])
    close(series.covariance[:2, 0, 0], [2.0670996064, -0.3456369346])
    close(series.entropy_production, [0.1929785991, -0.1635675758, 0.096999957])
    close(series.at([10, 20]).mean[:, 0], [16.25330248, 32.75162002], 1e-7)
    assert "1.65063 V − 0.268938 + 0.159488/V" in str(series)
    with pytest.warns(pp.AccuracyWarning, match="last term .* is not small"):
        series.at(0.5)


@pytest.mark.thorough
def test_the_vertices_are_those_of_the_hamiltonian():
    network, c = pp.ReactionNetwork(BRUSSELATOR), jnp.array([0.7, 1.3])
    H = lambda dagger, phi: pp.doi_peliti.hamiltonian(network, dagger, phi)
    expected = jax.jit(jax.hessian(jax.hessian(H, 0), 1))(jnp.ones(2), c)
    close(jax.jit(lambda: Theory.of(network, c.dtype).vertex(c, 2, 2))(), expected.reshape(4, 4))


def exact_values(network, x0):
    """The mean, covariance and Ṡ_i."""
    p = pp.exact.stationary(network, x0=x0, rtol=1e-12)
    states, weights = np.asarray(p.states, float), np.asarray(p.p)
    spread = np.atleast_2d(np.cov(states.T, aweights=weights, bias=True))
    return weights @ states, spread, pp.exact.entropy_production(network, x0=x0, rtol=1e-12)


def remainder_powers(series, exact, volumes):
    errors = [
        [abs(a - b).max() for a, b in zip(series.at(V), exact(V), strict=True)] for V in volumes
    ]
    return np.log(np.divide(*errors)) / np.log(volumes[0] / volumes[1])


@pytest.mark.thorough
def test_the_remainder_after_three_loops_is_of_fourth_order():
    series = loop_expansion(pp.ReactionNetwork(BRUSSELATOR), start=[1, 1], order=3)
    close(series.mean[:3], [[1, 7 / 6], [0, 0.8007662835], [0, -1.0806331237]])
    close(series.entropy_production[:3], [2.2778310956, -0.9949147314, 1.3426362175])
    exact = lambda V: exact_values(pp.ReactionNetwork(BRUSSELATOR, volume=V), [V, V])
    close(remainder_powers(series, exact, (40, 80)), -3, 0.3)


@pytest.mark.thorough
def test_a_conserved_total_has_no_variance():
    series = loop_expansion(pp.ReactionNetwork(DIMERS), start=[2, 0], order=1)
    close(series.mean @ np.array([1.0, 2]), [2, 0])
    close(series.covariance @ np.array([1.0, 2]), 0)
    exact = lambda V: exact_values(pp.ReactionNetwork(DIMERS, volume=V), [2 * V, 0])
    close(remainder_powers(series, exact, (100, 200)), -1, 0.05)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("reactions", "start", "sites", "hopping"),
    [(DIMERS, [2, 0], 2, {"A": (1.0, 0.3)}), (SCHLOGL, [1], 3, {"X": (1.5, 0.5)})],
    ids=["conserved", "open"],
)
def test_a_lattice_is_the_network_of_its_sites(reactions, start, sites, hopping):
    """Every order, from wavevectors, against the same sites written out one by one."""
    lattice = pp.ReactionNetwork(reactions).on_lattice(sites, hopping)
    rates, plain = {}, lambda text: text.replace("[", "").replace("]", "")
    for name, k in zip(lattice.channels, np.repeat([*lattice.rates.values()], sites), strict=True):
        rates[plain(name)] = rates.get(plain(name), 0) + k
    flat = loop_expansion(pp.ReactionNetwork(rates), start=np.repeat(start, sites), order=2)
    series = loop_expansion(lattice, start=start, order=2)
    close(series.mean, flat.mean[:, ::sites])
    close(series.covariance, flat.covariance[:, ::sites, ::sites])
    close(loop_expansion(lattice, start=start).covariance, series.covariance[:2])  # In pieces


@pytest.mark.parametrize(("shape", "c1"), [(3, 0.075), ((32, 32), 0.0480029212)])
@pytest.mark.thorough
def test_pair_annihilation_has_finite_moments_and_an_infinite_rate(shape, c1):
    series = loop_expansion(pp.ReactionNetwork(PAIRS).on_lattice(shape, {"X": 1.0}), start=0.0)
    close(series.mean[:, 0], [1, c1])
    assert np.isinf(series.entropy_production).all() and np.isfinite(series.covariance[1]).all()
    assert len(series.covariance) == 2


@pytest.mark.thorough
def test_a_dear_term_of_the_covariance_comes_on_request(monkeypatch):
    lattice = pp.ReactionNetwork(PAIRS).on_lattice(3, {"X": 1.0})
    whole = loop_expansion(lattice, start=0.0).covariance
    monkeypatch.setattr(pp.doi_peliti.loops.expansion, "_CHEAP_PIECES", 8)
    close(loop_expansion(lattice, start=0.0).covariance, whole[:1])
    close(loop_expansion(lattice, start=0.0, last_covariance=True).covariance, whole)


@pytest.mark.thorough
def test_the_scaling_of_the_loop_changes_at_two_dimensions():
    """At c = 1 the correction goes as √λ on a line, as λ ln(1/λ) in a plane, and as λ above."""

    def over_rate(shape):
        def c1(rate):
            network = pp.ReactionNetwork({"0 -> X": 2 * rate, "2 X -> 0": rate})
            return (
                loop_expansion(network.on_lattice(shape, {"X": 1.0}), start=1.0).mean[1, 0] / rate
            )

        return np.array([c1(rate) for rate in (0.04, 0.01)])

    line, plane, cube = map(over_rate, (512, (130, 130), (26, 26, 26)))
    close(line[1] / line[0], 2, 0.05)
    close(plane[1] - plane[0], np.log(4) / (8 * np.pi), 0.003)
    close(cube[1] / cube[0], 1, 0.08)


def driven_ring():
    lattice = pp.ReactionNetwork(SCHLOGL, volume=10).on_lattice(64, {"X": (1.5, 0.5)})
    return lattice, loop_expansion(lattice, start=1.0)


@pytest.mark.thorough
def test_a_driven_ring_has_its_reference_values():
    series = driven_ring()[1]
    close(series.mean[1], -0.1621733993)
    close(series.entropy_production, [2.0063801129, -0.2767991717])


@pytest.mark.figure
@pytest.mark.long_run
def test_a_lattice_against_paths():
    lattice, series = driven_ring()
    run = {"key": jax.random.key(0), "burn_in": 4, "duration": 6, "n_paths": 256}
    paths = pp.entropy_production(lattice, np.full(64, 16), **run)
    assert abs(paths.value - 64 * series.at(10).entropy_production) < 4 * paths.stderr
    assert 64 * abs(series.entropy_production[1]) > 8 * paths.stderr


@pytest.mark.thorough
def test_derivatives_in_the_rates_and_nan_under_a_trace():
    def terms(k):
        network = pp.ReactionNetwork(DIMERS | {"2 A <-> B": (k, 0.7)}).on_lattice(4, {"A": (k, 1)})
        series = loop_expansion(network, start=[2, 0])
        return series.entropy_production[1] + series.covariance[1, 0, 0]

    close(jax.grad(terms)(1.3), (terms(1.3 + 1e-5) - terms(1.3 - 1e-5)) / 2e-5, 1e-8)
    bistable = pp.ReactionNetwork({"0 <-> X": (0.25, 2.95), "2 X <-> 3 X": (3, 0.6)})
    means = jax.vmap(lambda c: loop_expansion(bistable, start=c).mean[0, 0])(
        np.array([0.1, 1.2, 4])
    )
    close(means, [0.09346312, np.nan, 3.70244402], 1e-8)


@pytest.mark.thorough
def test_a_cascade_of_equal_rates_and_equilibrium():
    cascade = pp.ReactionNetwork({"0 -> 2 A": 1.0, "A -> B": 1.0, "B -> 0": 1.0})
    series = loop_expansion(cascade, start=[1, 1])
    close(series.covariance, [[[3, 0.5], [0.5, 2.5]], np.zeros((2, 2))])
    balanced = pp.ReactionNetwork({"0 <-> X": (2, 1), "2 X <-> 3 X": (1, 0.5)})
    assert loop_expansion(balanced, start=1.0).at(1).entropy_production == 0


TURING = pp.ReactionNetwork({"0 <-> X": (2, 1), "X -> Y": 4, "2 X + Y -> 3 X": 1})
REFUSED = {
    "unstable.*eigenvalue": ({"0 <-> X": (0.25, 2.95), "2 X <-> 3 X": (3, 0.6)}, 1.2),
    "X = 0 is marginal": ({"2 X -> 0": 1.0}, 1.0),
    "is marginal": ({"0 <-> X": (1, 3), "2 X <-> 3 X": (3, 1)}, 1.2),
    "no steady state near": ({"0 -> X": 1.0}, 1.0),
    "depends on time": ({"0 <-> X": (lambda t: 1 + t, 1)}, 1.0),
    "start must have shape": (SCHLOGL, [1, 2]),
    "start must be finite": (SCHLOGL, -1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    reactions, start = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        loop_expansion(pp.ReactionNetwork(reactions), start=start)


@pytest.mark.thorough
def test_a_turing_instability_names_its_wavevector():
    with pytest.raises(ValueError, match=r"unstable.*wavevector q = \(-?0.785"):
        loop_expansion(TURING.on_lattice(16, {"X": 1.0, "Y": 10.0}), start=[2, 2], order=0)


@pytest.mark.thorough
def test_float32_resolves_a_weak_drive_and_refuses_too_wide_a_range():
    with jax.enable_x64(False):
        weak = pp.ReactionNetwork({"0 <-> X": (2.02, 1), "2 X <-> 3 X": (1, 0.5)})
        close(loop_expansion(weak, start=2.0).entropy_production, [1.33e-4, -5.835e-5], 5e-7)
        with pytest.raises(ValueError, match="too far apart for float32"):
            loop_expansion(pp.ReactionNetwork({"A + B <-> C": (1, 1)}), start=[1e-3, 1e3, 0])
        for unit in 6e17, 1e-15:
            cubic = {"0 <-> X": (2 * unit, 1.5), "2 X <-> 3 X": (1 / unit, 0.5 / unit**2)}
            with pytest.raises(ValueError, match="out of range for float32"):
                loop_expansion(pp.ReactionNetwork(cubic), start=1.5 * unit)
