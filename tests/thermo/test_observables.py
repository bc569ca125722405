"""Observables add and scale, integrate functions of the state, and weigh jumps by their channel."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep.thermo import current, occupation, total, work

LEADS = pp.MarkovChain(np.array([[[0, 0.8], [0.2, 0]], [[0, 0.1], [0.9, 0]]]))
FIRST_LEAD = np.array([[[0, 1], [-1, 0]], [[0, 0], [0, 0]]])
THROUGH = pp.JumpPath([0, 1, 0, 1], [0.0, 1.0, 3.0, 3.5, 4.25], channel=[0, 1, 0])
NETWORK = pp.ReactionNetwork({"0 <-> X": (3, 1), "X <-> 2 X": (0.5, 0.2)})
RUN = {"key": jax.random.key(0), "duration": 5, "n_paths": 3}


def level(n, t):
    return n


def energy(n, t):
    return t * n[0]


def test_observables_add_and_scale():
    J, N, W = current(FIRST_LEAD), occupation(level), work(energy)
    assert total({"J": J, "N": N, "W": W}, THROUGH) == {"J": 2, "N": 2.75, "W": 2.75}
    mixed = sum([np.float64(3) * J, -N / 2, jnp.array(0.25) * W]) - (lambda x, y, t, dt: dt)
    assert total(mixed, THROUGH) == pytest.approx(6 - 2.75 / 4 - 4.25)
    assert total(pickle.loads(pickle.dumps(J - 2 * N + W)), THROUGH) == pytest.approx(-0.75)
    assert jax.grad(lambda a: total(a * (J + N), THROUGH))(1.0) == pytest.approx(4.75)


def test_an_observable_is_still_an_increment():
    both = occupation(level) + 2 * work(energy)
    assert total(lambda *step: {"both": both(*step)}, THROUGH) == {"both": 8.25}
    assert both(np.ones(1, int), np.zeros(1, int), 0.0, 0.5) == 1.5


def test_an_occupation_follows_its_protocol_through_a_long_hold_in_any_units():
    held = pp.JumpPath([0, 1], [0.0, 0.5, 40.2])
    pulses = occupation(
        lambda n, t: (
            jnp.where(n, 1e-21, 0) * jnp.stack([jnp.where(t % 1 < 0.01, 1.0, 0), jnp.sin(9 * t)])
        )
    )
    expected = [0.4, (np.cos(4.5) - np.cos(361.8)) / 9]
    np.testing.assert_allclose(1e21 * total(pulses, held), expected, rtol=1e-7)


def test_an_occupation_of_a_position_uses_the_trapezium_rule_on_the_ring():
    path, square = pp.Path([0.5, 1.5, 2.25], 2.0), occupation(lambda x, t: x**2)
    assert total(square, path) == pytest.approx(0.25 + 2 * 2.25 + 2.25**2)
    ring = pp.Diffusion(lambda x, t: 1.0, 1.0, period=2.0)
    for wrapped in ({"period": 2.0}, {"model": ring}):
        assert total(square, path, **wrapped) == pytest.approx(0.25 + 2 * 2.25 + 0.0625)


def test_a_step_that_stays_has_a_weight_only_in_discrete_time():
    weights = current([[1, 20], [0, 300]])
    assert total(weights, pp.Path([0, 0, 1, 1], 1.0)) == 321
    assert total(weights, pp.JumpPath([0, 1], [0.0, 1.0, 2.0])) == 20
    chain = pp.DiscreteChain([[0.5, 0.5], [0.2, 0.8]])
    assert pp.exact.current(chain, weights).mean == pytest.approx((21 + 5 * 240) / 7)


def test_names_pick_out_channels_that_make_the_same_step():
    paths = pp.simulate(NETWORK, 2, **RUN)
    counts = {name: (paths.channel == c).sum(axis=1) for c, name in enumerate(NETWORK.channels)}
    for weights, expected in [
        ({"0 -> X": 2}, 2 * counts["0 -> X"]),
        ({"X+X <-> X": 1}, counts["2 X -> X"] - counts["X -> 2 X"]),
        ({"X -> 0": 3, "0 <-> X": 1}, counts["0 -> X"] + 3 * counts["X -> 0"]),
    ]:
        assert expected.any()
        np.testing.assert_array_equal(pp.accumulate(NETWORK, 2, current(weights), **RUN), expected)
        np.testing.assert_array_equal(total(current(weights), paths, model=NETWORK), expected)


def test_a_lattice_names_a_move_at_every_site_or_at_one():
    hops = {"hop": ({0: -1, 1: +1}, 1.0, 0.5), "add": ({0: +1}, 1.0, None)}
    ring = pp.LatticeProcess(hops, shape=3)
    assert ring.channels[1::3] == ("hop[1] forward", "hop[1] backward", "add[1]")
    path = pp.JumpPath([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 0], [1, 1, 0]], np.arange(6.0))
    names = "hop", "hop[0]", "hop[1]", "hop forward", "hop[1] backward", "add", "add[1]"
    assert total([current({name: 1}) for name in names], path, model=ring) == [1, 1, 0, 2, 1, 1, 0]
    assert total(current(np.arange(9).reshape(3, 3)), path, model=ring) == 0 + 1 + 4 + 6
    network = pp.ReactionNetwork({"0 -> X": 1.0}).on_lattice(3, {"X": (1.0, 0.5)})
    names = "X hops up axis 0", "X[1] <-> X[0]", "X[2] -> X[1]", "0 -> X"
    assert total([current({name: 1}) for name in names], path, model=network) == [2, -1, 1, 1]


def test_a_weight_that_expects_the_time_gives_a_warning():
    with pytest.warns(pp.AccuracyWarning, match="not the time"):
        current(lambda x, t: x * t)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.accumulate(LEADS, 0, current([1, -1]), **RUN), r"shares.*\(2, 2, 2\)"),
        (lambda: pp.accumulate(LEADS, 0, current({"left": 1}), **RUN), "have no names"),
        (lambda: pp.accumulate(NETWORK, 0, current({"X -> Y": 1}), **RUN), "name the model's"),
        (lambda: total(current({"0 -> X": 1}), THROUGH), "model must be given"),
        (lambda: total(current([1.0]), THROUGH), "an entry for each jump"),
        (lambda: total(current(FIRST_LEAD), pp.Path([0, 1], 0.5)), "show its channels"),
        (lambda: total(lambda *a: current(FIRST_LEAD)(*a), THROUGH), "cannot be called"),
        (lambda: total(occupation(lambda n: n), THROUGH), r"g\(x, t\)"),
        (lambda: occupation(level) * occupation(level), "one number"),
        (lambda: occupation(level) + 1, "unsupported operand"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
