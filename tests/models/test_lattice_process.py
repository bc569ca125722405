"""Local moves on a lattice, the stepper that draws them, and the compact paths that keep them."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pathep as pp
from kinds import exclusion
from pathep._jax import devices
from pathep.laws.generators.stencil import Stencil
from pathep.laws.sum_tree import levels_of
from pathep.models.base import law_of
from pathep.paths import with_all_states

KEY = jax.random.key(0)


def mixture(shape, clock=lambda t: 1.0):
    """Two species with a lopsided stencil, in a field that depends on the site."""

    def bind(n, site, t):
        return n((0, 0))[0] * (1 + n((-1, 2))[1]) * (1 + site[0] + 0.1 * site[1]) * clock(t) / 9

    moves = {
        "bind": ({(0, 0): [-1, 0], (0, 1): [0, 1]}, bind, lambda n, site, t: 2.0 * n((0, 1))[1]),
        "feed": ({(1, 0): [1, 0]}, 0.7, lambda n, site, t: 0.4 * n((1, 0))[0]),
    }
    return pp.LatticeProcess(moves, shape=shape, species=2)


def mixture_written_out(shape, clock=lambda t: 1.0):
    unit = np.eye(2 * np.prod(shape), dtype=int).reshape(2, *shape, -1)
    at = lambda a, *offset: jnp.roll(a, [-o for o in offset], (0, 1))
    bind, feed = at(unit[1], 0, 1) - unit[0], at(unit[0], 1, 0)
    row, column = np.indices(shape)

    def rates(n, t):
        a, b = n.reshape(2, *shape)
        binding = a * (1 + at(b, -1, 2)) * (1 + row + 0.1 * column) * clock(t) / 9
        return jnp.stack([binding, 2.0 * at(b, 0, 1), 0.7 + 0 * a, 0.4 * at(a, 1, 0)]).ravel()

    steps = np.stack([bind, -bind, feed, -feed]).reshape(-1, unit.shape[-1])
    return pp.JumpProcess(
        steps, rates, reverse=np.arange(len(steps)).reshape(2, 2, -1)[:, ::-1].ravel()
    )


def whole(path):
    return pp.JumpPath(path.x, path.t, channel=path.channel)


GRID = (7, 11)
MIXTURE, WRITTEN_OUT, START = mixture(GRID), mixture_written_out(GRID), np.arange(154) % 3
RUN = {"key": KEY, "duration": 1.0, "n_paths": 3}


@pytest.fixture(scope="module")
def paths():
    return pp.simulate(MIXTURE, START, **RUN)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), GRID])
@pytest.mark.thorough
def test_the_generator_is_that_of_the_process_written_out_even_where_offsets_meet(shape):
    n, t = jnp.arange(2 * np.prod(shape)) % 5 + 1, jnp.array(0.3)
    models = mixture(shape, jnp.exp), mixture_written_out(shape, jnp.exp)
    ours, theirs = (law_of(model, n.shape, np.float64).generator for model in models)
    of = jax.jit(lambda g: (g.rates(n, t), jax.vmap(g.jump, (None, 0))(n, jnp.arange(2 * len(n)))))
    jax.tree.map(assert_allclose, of(ours), of(theirs))
    assert_array_equal(ours.partners, theirs.partners)


@pytest.mark.parametrize("grid", [(5,), (17,), (65,), (1000,), (3, 43), (9, 2, 9)])
def test_each_level_of_the_tree_refreshes_every_row_that_a_jump_changes(grid):
    rng = np.random.default_rng(0)
    offset = lambda: tuple(rng.integers(-2, 3, len(grid)))
    reads = [(s, offset()) for s in (0, 0, 1)]
    writes = [[(0, offset(), 1), (1, offset(), -1)], [(1, offset(), 2)]]
    stencil = Stencil.of(grid, 2, reads, writes, [(-1, offset())] * 2)
    channels = np.arange(2 * stencil.sites)
    windows = stencil.window(np.arange(stencil.sites, dtype=np.uint32))
    reading = (stencil.changes(channels)[0][:, None, None] == windows[..., None]).any(axis=(2, 3))
    channel, changed = np.nonzero(reading)
    refreshed = stencil.affected(channels)[0]
    for _, fan, touched in levels_of(stencil):
        assert (refreshed[channel] == changed[:, None]).any(axis=1).all()
        changed, refreshed = changed // fan, refreshed[:, touched] // fan


@pytest.mark.thorough
def test_three_routes_give_one_log_ratio_and_two_give_one_action(paths):
    expected = pp.log_ratio(WRITTEN_OUT, paths)
    assert_allclose(pp.log_ratio(MIXTURE, paths), expected)
    assert_allclose(pp.medium_entropy(MIXTURE, START, **RUN), expected)
    assert_allclose(pp.action(MIXTURE, paths), pp.action(WRITTEN_OUT, paths))


@pytest.mark.thorough
def test_shares_by_channel_are_those_of_the_stored_paths(paths):
    shares = pp.medium_entropy(MIXTURE, START, resolve="channel", **RUN)
    assert_allclose(shares, pp.log_ratio(WRITTEN_OUT, paths, resolve="channel"), atol=1e-12)


@pytest.mark.thorough
def test_a_compact_path_serves_as_a_jump_path(paths):
    x = np.asarray(paths.x)
    assert sum(a.nbytes for a in jax.tree.leaves(paths)) < x.nbytes / 20
    assert isinstance(paths, pp.JumpPath)
    assert repr(paths) == repr(whole(paths))
    assert_array_equal(x[:, 0], np.tile(START, (3, 1)))
    assert_array_equal(pickle.loads(pickle.dumps(paths)).x, x)
    assert_array_equal(jax.jit(jax.vmap(lambda path: path.x))(paths), x)
    assert_array_equal(pp.reverse(MIXTURE, paths)[1].x, x[:, ::-1])
    for index in (np.s_[1], np.s_[[2, 0], 5:40], np.s_[0, -1:]):
        ours, theirs = paths[index], whole(paths)[index]
        for name in ("x", "t", "channel"):
            assert_array_equal(getattr(ours, name), getattr(theirs, name))


@pytest.mark.thorough
def test_a_compact_path_can_be_rebuilt_with_other_states(paths):
    again = type(paths)(paths.x + 1, paths.t, channel=paths.channel)
    assert_allclose(pp.action(MIXTURE, again), pp.action(MIXTURE, whole(again)))
    assert_array_equal(again.x, paths.x + 1)
    with pytest.raises(TypeError, match="is the same path with that leaf"):
        eqx.tree_at(lambda path: path.x, paths, again.x)


@pytest.mark.parametrize("on_a_lattice", [True, False])
@pytest.mark.thorough
def test_a_short_pulse_is_not_missed_behind_a_gate(on_a_lattice):
    pulse = lambda t: 2000 * jnp.exp(-(((t - 3.137) / 0.001) ** 2))
    model, x = pp.JumpProcess([1], lambda n, t: (n == 4321) * pulse(t)), [[4321]]
    if on_a_lattice:
        rate = lambda n, site, t: ((site == 2) & (n(0) == 4)) * pulse(t)
        model, x = pp.LatticeProcess({"add": ({0: 1}, rate, None)}, shape=3), [[4, 0, 4]]
    assert_allclose(pp.action(model, pp.JumpPath(x, [0.0, 10.0])), 2 * np.sqrt(np.pi))


def test_states_that_cannot_fit_are_refused_and_are_not_needed_for_a_score(paths, monkeypatch):
    path, density = paths[0], lambda x, t: jnp.sin(jnp.arange(154) * x).sum() * t
    x, t = paths.x[0], path.t
    expected = pp.log_ratio(MIXTURE, paths)[0] + density(x[0], t[0]) - density(x[-1], t[-1])
    monkeypatch.setattr(devices, "memory", lambda: 1e5)
    assert_allclose(pp.log_ratio(MIXTURE, path, log_density=density), expected)
    with pytest.raises(ValueError, match="Take a part of the path first"):
        _ = path.x


def test_five_particles_on_a_ring_of_ten():
    rate = pp.exact.entropy_production(exclusion(sites=10), x0=[1, 0] * 5)
    assert_allclose(float(rate), 0.962704417, rtol=1e-9)


@pytest.mark.figure
def test_exclusion_on_a_ring_with_a_tree_of_three_levels_has_the_exact_rate():
    # All arrangements are equally likely in the steady state.
    start = lambda key: jax.random.permutation(key, jnp.arange(150) < 40).astype(int)
    rate = pp.entropy_production(exclusion(sites=150), start, key=KEY, duration=20, n_paths=2500)
    expected = 40 * 110 / 149 * 0.5 * np.log(2)
    assert abs(rate.value - expected) < 4 * rate.stderr < 0.01 * expected


def contact(sites, spread):
    infect = lambda n, site, t: spread * (1 - n(0)) * (n(-1) + n(1)) / 2
    heal = lambda n, site, t: 1.0 * n(0)
    moves = {"infect": ({0: +1}, infect, None), "heal": ({0: -1}, heal, None)}
    return pp.LatticeProcess(moves, shape=sites)


@pytest.mark.figure
def test_a_contact_process_is_absorbed_and_has_no_reverse():
    model = contact(20, 0.7)
    path = pp.simulate(model, np.ones(20), key=KEY, duration=1e30)
    assert not path.x[-1].any()
    # The last hold would magnify any rounding that was left in the escape rate.
    assert_allclose(pp.action(model, path), pp.action(model, whole(path)))
    assert pp.log_ratio(model, path) == np.inf
    assert pp.log_ratio(*pp.reverse(model, path)) == -np.inf
    with pytest.raises(ValueError, match="does not match the states"):
        pp.action(exclusion(), path)


@pytest.mark.thorough
def test_an_ising_model_in_equilibrium_gives_its_loss_of_energy_to_the_medium():
    def flip(spin):
        field = lambda n: n((0, 1)) + n((0, -1)) + n((1, 0)) + n((-1, 0))
        return lambda n, site, t: (n((0, 0)) == spin) * jax.nn.sigmoid(-0.6 * spin * field(n))

    ising = pp.LatticeProcess({"flip": ({(0, 0): +2}, flip(-1), flip(+1))}, shape=(2, 9))

    def fall(x, x_next, t, dt):
        bonds = lambda s: (s * (jnp.roll(s, 1, 0) + jnp.roll(s, 1, 1))).sum()
        return 0.3 * (bonds(x_next.reshape(2, 9)) - bonds(x.reshape(2, 9)))

    options = RUN | {"duration": 20.0, "burn_in": 2.0}
    entropy = pp.medium_entropy(ising, np.ones(18), **options)
    assert entropy.any()
    assert_allclose(entropy, pp.accumulate(ising, np.ones(18), fall, **options), atol=1e-12)


@pytest.mark.thorough
def test_a_protocol_is_integrated_site_by_site(paths):
    clock = lambda t: 1.5 + jnp.sin(40 * t)
    models = mixture(GRID, clock), mixture_written_out(GRID, clock)
    assert_allclose(*(pp.action(model, paths[0, :60]) for model in models), rtol=1e-8)


@pytest.mark.figure
def test_the_gradient_of_a_mean_is_that_of_the_closed_form():
    start = lambda key: jax.random.permutation(key, jnp.arange(20) < 8).astype(int)

    def mean(right, duration):
        options = {"key": KEY, "duration": duration, "n_paths": 32768}
        return pp.medium_entropy(exclusion(right), start, **options)

    exact = lambda right, duration: duration * 96 / 19 * (right - 0.5) * jnp.log(2 * right)
    with pytest.warns(pp.AccuracyWarning, match="right for a mean"):
        both = [jax.jacfwd(f, (0, 1))(1.5, 1.0) for f in (mean, exact)]
    for slopes, slope in zip(*both, strict=True):
        assert abs(slopes.mean() - slope) < 4 * slopes.std() / 32768**0.5 < 0.1 * slope


@pytest.mark.figure
def test_fit_finds_the_counts_over_the_exposures():
    path = pp.simulate(exclusion(), np.arange(20) % 2, key=KEY, duration=50)
    best = pp.optimize.fit(lambda p: exclusion(*p), [2.0, 2.0], path)
    x, counts = np.asarray(path.x), np.bincount(path.channel // 20)
    exposure = (x * (1 - np.roll(x, 1, 1))).sum(axis=1) @ np.diff(path.t)
    assert_allclose(best.params, counts / exposure, rtol=1e-3)


@pytest.mark.thorough
def test_float32_keeps_a_short_hold_at_a_high_rate():
    flicker = {
        "flip": ({0: +1}, lambda n, site, t: 0.01 * (1 - n(0)), lambda n, site, t: 1e6 * n(0))
    }
    with jax.enable_x64(False):
        model, options = pp.LatticeProcess(flicker, shape=20), RUN | {"duration": 300.0}
        paths = pp.simulate(model, np.zeros(20), **options)
        assert_allclose(
            pp.action(model, paths), pp.action(model, with_all_states(paths)), rtol=1e-5
        )
        shares = pp.medium_entropy(model, np.zeros(20), resolve="channel", **options)
        assert_allclose(shares, pp.log_ratio(model, paths, resolve="channel"), rtol=1e-5)


@pytest.mark.thorough
def test_an_invalid_rate_is_named_with_its_site():
    with pytest.raises(ValueError, match=r"'hop' backward at site 2 must be finite"):
        pp.action(exclusion(sites=3), pp.JumpPath([[1, 0, 2]], [0.0, 1.0]))


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (({0: 1}, lambda n, site, t: n(site), None), "at a fixed offset.*a traced value"),
        (({0: 1}, lambda n, site, t: n((0, 1)), None), "at a fixed offset, which is an integer"),
        (({0: 1}, lambda n, site, t: jnp.ones(2)[site], None), "reads index 2 of an array"),
        (({0: 1}, lambda n, site, t: jnp.ones(2), None), "must return one number"),
        (({0: 1}, lambda n, t: 1.0, None), r"rate\(n, site, t\)"),
        (({0: 1}, 1.0, -1.0), "'m' backward must be a function"),
        (({0: 1}, 1.0), r"must be \(changes, forward, backward\)"),
        (({0.5: 1}, 1.0, None), "Each offset of 'm' must be an integer"),
        (({0: 0.5}, 1.0, None), "must hold whole numbers"),
        (({0: [1, 0]}, 1.0, None), "with species=None"),
        (({0: 0}, 1.0, None), "must change something"),
        (({0: 1, 3: -1}, 1.0, None), "path must have channel="),
    ],
)
def test_bad_moves(move, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pp.action(pp.LatticeProcess({"m": move}, shape=3), pp.JumpPath([[0, 0, 0]], [0.0, 1.0]))
