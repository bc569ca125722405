"""`Particles`, against the dense `Diffusion` with the same forces."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pathep as pp
from pathep._jax.walk import primitive_names

N, BOX = 40, np.array([7.0, 4.0])
RUN = {"key": jax.random.key(3), "duration": 0.2, "dt": 0.01, "n_paths": 2}


def dense(model):
    """All pairs, in the plainest way."""
    n, box = model.shape[0], model.box
    others = (np.arange(n)[:, None] + np.arange(1, n)[None]) % n

    def pair(a, b):
        r = (a - b)[: len(box)]
        r -= box * jnp.round(r / box)
        near = True if model.cutoff is None else r @ r < model.cutoff**2
        return jnp.where(near, model.interaction(r, a, b), 0)

    def drift(z, t):
        return model.drift(z, t) + jax.vmap(jax.vmap(pair, (None, 0)))(z, z[others]).sum(axis=1)

    options = {name: getattr(model, name) for name in ("shape", "period", "parity", "convention")}
    return pp.Diffusion(drift, model.diffusion, **options)


def swim(z, t):
    heading = jnp.stack([jnp.cos(z[:, 2]), jnp.sin(z[:, 2])], axis=1)
    return jnp.zeros_like(z).at[:, :2].set((1 + t) * heading).at[:, 2].add(jnp.sin(z[:, 2]))


def mixture(strength=4.0, **options):
    """Rows (x, y, angle, species). It is singular at r = 0, and not reciprocal."""

    def interaction(r, a, b):
        distance = jnp.linalg.norm(r)
        weight = strength * (1 - distance) ** 2 * (1 + b[3])
        return weight * jnp.array([*r / distance, jnp.sin(b[2] - a[2]), 0])

    settings = {"shape": (N, 4), "box": BOX, "cutoff": 1.0, "period": [2 * np.pi, None]}
    return pp.Particles(swim, [0.3, 0.2, 1, 0], interaction=interaction, **settings | options)


def scattered(*batch, extent=BOX):
    rng = np.random.default_rng(0)
    z = rng.uniform(size=(*batch, N, 4)) * [*extent, 2 * np.pi, 0]
    z[..., 3] = np.arange(N) % 2
    return z


def wandering(x, step, n_times=6):
    moves = np.random.default_rng(1).normal(size=(2, n_times, *x.shape)) * step
    return pp.Path(x + moves.cumsum(axis=1), 0.05)


PATH = wandering(scattered(), [0.12, 0.12, 0.3, 0])
CLUSTER = wandering(scattered(extent=[0.6, 0.6]), [0.12, 0.12, 0.3, 0])


def same(verb, model, *args, **options):
    ours = verb(model, *args, **options)
    assert np.isfinite(ours).all()
    assert_allclose(ours, verb(dense(model), *args, **options), rtol=1e-9, atol=1e-9)
    return ours


def frames(model, x0, **options):
    return pp.simulate(model, x0, **RUN | options).x


@pytest.mark.thorough
def test_the_midpoint_action_is_the_dense_one():
    same(pp.action, mixture(), PATH)


def test_the_shares_are_the_dense_ones_and_a_cluster_grows_the_neighbour_lists():
    same(pp.log_ratio, mixture(), PATH, resolve="space")
    same(pp.log_ratio, mixture(), CLUSTER, resolve="space")


@pytest.mark.thorough
def test_heun_steps_longer_than_the_skin_miss_no_pair():
    same(pp.medium_entropy, mixture(), scattered(), **RUN)
    same(pp.medium_entropy, mixture(), scattered(), **RUN | {"duration": 1.5, "dt": 0.3})


@pytest.mark.thorough
def test_a_cluster_that_forms_in_a_run_grows_the_neighbour_lists():
    def gather(z, t):
        return 3 * jnp.sin(2 * np.pi * z / 20)

    soft = lambda r, a, b: 0.1 * r * (1 - r @ r)
    model = pp.Particles(gather, 0.01, shape=(N, 1), box=20, interaction=soft, cutoff=1)
    x0, run = np.linspace(0.2, 19.9, N)[:, None], {"duration": 8, "dt": 0.1, "method": "euler"}
    assert np.ptp(same(frames, model, x0, **run)[0, -1]) < 2
    assert np.isnan(jax.jit(lambda x0: frames(model, x0, **run))(x0)).all()


@pytest.mark.thorough
def test_under_a_trace_an_overflow_is_nan_until_max_neighbours_is_raised():
    score = jax.jit(lambda model, path: pp.action(model, path, scheme="ito"))
    assert np.isnan(score(mixture(max_neighbours=20), CLUSTER)).all()
    expected = pp.action(dense(mixture()), CLUSTER, scheme="ito")
    assert_allclose(score(mixture(max_neighbours=N), CLUSTER), expected)


@pytest.mark.thorough
def test_an_accelerator_misses_no_pair_and_never_waits_for_the_host(monkeypatch):
    long_steps, x0 = RUN | {"duration": 0.9, "dt": 0.3, "method": "euler"}, scattered()
    expected = pp.medium_entropy(dense(mixture()), x0, **long_steps)
    monkeypatch.setenv("PATHEP_TARGET", "gpu")
    entropy = lambda x0: pp.medium_entropy(mixture(max_neighbours=4), x0, **long_steps)
    assert_allclose(entropy(x0), expected, rtol=1e-9)
    traced = jax.jit(entropy).trace(x0)
    assert "while" not in primitive_names(traced)
    assert np.isnan(traced.lower().compile()(x0)).all()


@pytest.mark.thorough
def test_a_traced_cutoff_or_box_that_is_invalid_gives_nan():
    score = lambda cutoff, length: pp.log_ratio(mixture(cutoff=cutoff, box=[7.0, length]), PATH)
    cutoffs, lengths = np.array([[1.0, 2.5, -1.0, 1.0], [4.0, 4.0, 4.0, 1.5]])
    scores = np.asarray(jax.jit(jax.vmap(score))(cutoffs, lengths))
    assert_allclose(scores[0], pp.log_ratio(mixture(), PATH))
    assert np.isnan(scores[1:]).all()


@pytest.mark.thorough
def test_the_gradient_of_an_ensemble_with_lists_is_its_finite_difference():
    def mean(k):
        soft = lambda r, a, b: k * r * (1 - r @ r) ** 2
        model = pp.Particles(
            lambda z, t: 0.5 + 0 * z, 0.3, shape=(N, 2), box=BOX, interaction=soft, cutoff=1
        )
        return pp.medium_entropy(model, scattered()[:, :2], **RUN | {"duration": 0.05}).mean()

    both = jax.jit(jax.value_and_grad(mean))
    slope = float(both(1.0001)[0] - both(0.9999)[0]) / 2e-4
    assert both(1.0)[1] == pytest.approx(slope, rel=1e-6)


def inertial(drift, cutoff=1.0):
    """Rows (r, v) in three dimensions, with a friction between the particles."""

    def interaction(r, a, b):
        weight = (1 - r @ r) ** 2
        return jnp.concatenate([0 * r, weight * (r / (r @ r) + (b[3:] - a[3:]) + r * a[3] ** 2)])

    options = {"box": [2.0, 3.5, 9.0], "cutoff": cutoff, "parity": [1, 1, 1, -1, -1, -1]}
    return pp.Particles(drift, [0, 0, 0, 1, 1, 2], shape=(N, 6), interaction=interaction, **options)


@pytest.mark.thorough
def test_inertial_particles_have_the_dense_log_ratio():
    model = inertial(lambda z, t: jnp.hstack([z[:, 3:], t - z[:, 3:] + z[:, 3:] ** 2 / 9]))
    x = np.random.default_rng(0).uniform(size=(N, 6)) * [2, 3.5, 9, 1, 1, 1]
    density = lambda z, t: -jnp.sum(z[:, 3:] ** 2)
    same(pp.log_ratio, model, wandering(x, 0.1), log_density=density)


@pytest.mark.thorough
def test_all_pairs_a_coupling_drift_and_a_varying_D():
    def drift(z, t):
        return jnp.sin(z) * jnp.cos(z).mean()

    options = {"shape": (5, 1), "box": 2 * np.pi, "convention": "ito"}
    D = lambda z, t: 1.5 + jnp.cos(z)
    model = pp.Particles(drift, D, interaction=lambda r, a, b: jnp.sin(0.4 - r), **options)
    path = wandering(np.arange(5.0)[:, None], 0.3)
    same(pp.action, model, path)
    same(pp.log_ratio, model, path)


@pytest.mark.thorough
def test_the_gradient_of_a_singular_interaction_is_the_dense_one():
    def slopes(wrap):
        score = lambda k, x: pp.action(wrap(mixture(k)), pp.Path(x, 0.05), scheme="ito").sum()
        return jax.jit(jax.grad(score, (0, 1)))(4.0, PATH.x)

    for ours, theirs in zip(slopes(lambda model: model), slopes(dense), strict=True):
        assert np.isfinite(ours).all()
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def two(interaction, cutoff=1.0):
    push = lambda z, t: jnp.array([[1.0], [0.0]])
    return pp.Particles(push, 0.5, shape=(2, 1), box=3, interaction=interaction, cutoff=cutoff)


@pytest.mark.thorough
def test_two_particles_are_solved_on_a_grid():
    same(pp.exact.entropy_production, two(lambda r, a, b: 4 * r * (1 - r**2) ** 3), points=32)


def test_a_force_that_is_cut_off_is_warned_of_where_it_matters():
    model, path = two(lambda r, a, b: r), pp.Path([[[0.0], [0.5]], [[0.1], [0.7]]], 0.1)
    with pytest.warns(pp.AccuracyWarning, match="interaction jumps"):
        pp.action(model, path)
    with warnings.catch_warnings(action="error"):
        assert pp.log_ratio(model, path) == pytest.approx((0.45 * 0.1 + 0.55 * 0.2) / 0.5)


@pytest.mark.thorough
def test_a_gradient_across_the_cutoff_is_warned_of():
    def mean(k):
        return pp.medium_entropy(two(lambda r, a, b: k * r), [[0.0], [1.0]], **RUN).mean()

    with pytest.warns(pp.AccuracyWarning, match="pairs that cross the jump"):
        jax.block_until_ready(jax.jit(jax.grad(mean))(1.0))
        jax.effects_barrier()


def test_paths_are_drawn_within_the_box():
    ax = pp.plot.paths(PATH, model=mixture(), plane=(0, 1), ax=Figure().add_subplot())
    assert max(np.nanmax(line.get_ydata()) for line in ax.lines) <= BOX[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": 2.01}, "at least twice the cutoff"),
        ({"cutoff": 0.0}, "cutoff must be positive"),
        ({"box": 7.0}, "one length for each column of a position"),
        ({"box": [7.0, np.inf]}, "finite, positive"),
        ({"shape": (N,)}, r"shape must be \(N, d\)"),
        ({"period": [5.0, None, 1.0, None]}, "the box's length for a position"),
        ({"parity": [-1, 1, 1, 1]}, r"\+1 for the positions"),
        ({"max_neighbours": 0}, "max_neighbours must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mixture(**options)


def test_an_interaction_must_fill_a_row():
    model = pp.Particles(swim, 1.0, shape=(N, 4), box=BOX, interaction=lambda r, a, b: r)
    with pytest.raises(ValueError, match="one drift for each column"):
        pp.log_ratio(model, PATH)


def test_particles_at_one_place_are_named():
    repel = lambda r, a, b: r / (r @ r)
    model = pp.Particles(lambda z, t: 0 * z, 1.0, shape=(3, 2), box=[5, 5], interaction=repel)
    x = np.array([[2, 0], [1, 1], [2, 5.0]])
    with pytest.raises(ValueError, match="Particles 0 and 2 start at the same place"):
        pp.simulate(model, x, key=jax.random.key(0), duration=0.1, dt=0.01)
