"""Maximum likelihood, against estimators that are known in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.signal import lfilter

import pathep as pp
from pathep.optimize import fit
from pathep.optimize.fitting.likelihood import Likelihood, Parameters

DT = 0.01


def trap(p):
    return pp.Diffusion(lambda x, t: -p["k"] * x, p["D"])


def trapped(seed=0, *, k=2.0, D=0.5, dt=DT, shape=(4, 1000)):
    """Exact Ornstein–Uhlenbeck paths."""
    kicks = np.random.default_rng(seed).normal(size=shape) * np.sqrt(-D / k * np.expm1(-2 * k * dt))
    return lfilter([1], [1, -np.exp(-k * dt)], kicks)[..., None]


def least_squares(x, dt=DT):
    """k and D that maximise the likelihood of Euler steps, and their standard errors."""
    x, dx = x[..., :-1, :].ravel(), np.diff(x, axis=-2).ravel()
    k = -(x @ dx) / (x @ x * dt)
    D = np.mean((dx + k * x * dt) ** 2) / (2 * dt)
    return {"k": k, "D": D}, {"k": np.sqrt(2 * D / (x @ x * dt)), "D": D * np.sqrt(2 / len(dx))}


def floats(tree):
    return jax.tree.map(float, tree)


X = trapped()
PATH = pp.Path(X, DT)
BEST, STDERR = least_squares(X)

# 0 → 1 twice in a time 1.5, 1 → 0 once and 1 → 2 once in 2.5, and 2 → 0 once in 0.5.
HOPS = pp.JumpPath([0, 1, 0, 1, 2, 0], [0.0, 0.5, 1.5, 2.25, 3.75, 4.25, 4.5])
COUNTS, TIMES = np.array([[0, 2, 0], [1, 0, 1], [1, 0, 0]]), np.array([[1.5], [2.5], [0.5]])


@pytest.mark.parametrize("start", [(1, 1), (0.0, 1e-12), (-1e4, 1e9), (1e-9, 3.0)])
@pytest.mark.thorough
def test_drift_and_diffusion_from_any_start(start):
    result = fit(trap, dict(zip("kD", start, strict=True)), PATH)
    assert result.converged
    assert floats(result.params) == pytest.approx(BEST, rel=1e-9)
    assert floats(result.stderr) == pytest.approx(STDERR, rel=1e-8)
    assert result.action == pytest.approx(float(pp.action(result.model, PATH, scheme="ito").sum()))


@pytest.mark.thorough
def test_si_units_in_float32():
    def bead(p):
        return pp.Diffusion(lambda x, t: -p["stiffness"] / 1e-8 * x, p["D"])

    x = trapped(k=200.0, D=4e-13, dt=2e-5, shape=(50_000,))
    best, stderr = least_squares(x, 2e-5)
    with jax.enable_x64(False):
        result = fit(bead, {"stiffness": 1e-5, "D": 1e-10}, pp.Path(x, 2e-5))
    assert result.params["D"].dtype == np.float32
    assert abs(result.params["D"] - best["D"]) < 0.02 * stderr["D"]
    assert abs(result.params["stiffness"] / 1e-8 - best["k"]) < 0.02 * stderr["k"]
    assert float(result.stderr["D"]) == pytest.approx(stderr["D"], rel=1e-3, abs=0)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.05),
        pytest.param(optax.lbfgs(), marks=pytest.mark.thorough),
        pytest.param(
            optax.chain(optax.sgd(10.0), optax.scale_by_backtracking_linesearch(30)),
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_optax_optimisers(optimizer):
    result = fit(trap, {"k": 1.0, "D": 1.0}, PATH, optimizer=optimizer)
    assert result.converged
    for name in "kD":
        assert abs(result.params[name] - BEST[name]) < 0.015 * STDERR[name]


@pytest.mark.thorough
def test_lookahead_alone_or_in_a_chain():
    lookahead = optax.lookahead(optax.adam(3e-2), sync_period=5, slow_step_size=0.5)
    for optimizer in (lookahead, optax.chain(optax.clip(10.0), lookahead)):
        test_optax_optimisers(optimizer)


def test_an_optimiser_that_needs_more_than_it_is_given_is_refused():
    with pytest.raises(TypeError, match=r"optimizer must be able to update.*raised"):
        fit(trap, BEST, PATH, optimizer=optax.lookahead(optax.lbfgs(), 5, 0.5))


def test_fits_to_other_data_share_their_compiled_code():
    def build(p):  # A derivative rule is known by the function that holds it.
        return pp.Diffusion(lambda x, t: -jax.nn.relu(p["k"]) * x, p["D"])

    def code(k, seed):
        parameters = Parameters({"k": k, "D": 1.0, "label": "trap"})
        program = Likelihood(build, parameters, pp.Path(trapped(seed), DT), "ito").program
        return jax.tree.structure(program)

    assert code(1.0, 0) == code(3.0, 1)
    assert Parameters({"k": 1.0, "label": "trap"}) != Parameters({"k": 1.0, "label": "ring"})


def test_a_fit_that_stops_early_warns_and_gives_no_error_bar():
    with pytest.warns(pp.AccuracyWarning, match="not converged"):
        result = fit(trap, {"k": 1.0, "D": 100.0}, PATH, max_steps=1)
    assert not result.converged and np.isnan(result.stderr["k"])
    assert "not converged" in repr(result)


@pytest.mark.thorough
def test_the_error_bars_cover_the_truth():
    z = []
    for seed in range(60):
        result = fit(trap, {"k": 2.0, "D": 0.5}, pp.Path(trapped(seed, k=0.5), DT))
        z.append([(result.params[name] - 0.5) / result.stderr[name] for name in "kD"])
    assert np.mean(np.square(z)) == pytest.approx(1, abs=4 * np.sqrt(2 / np.size(z)))


@pytest.mark.parametrize("start", [1 - np.eye(3), [[0, 1e-8, 0], [1e6, 0, 1], [1e-3, 1e3, 0]]])
@pytest.mark.thorough
def test_a_rate_matrix_with_jumps_that_are_never_seen(start):
    with pytest.warns(
        pp.AccuracyWarning, match=r"params\[0, 2\].*params\[2, 1\].* other than zero"
    ):
        result = fit(pp.MarkovChain, np.array(start), HOPS)
    assert result.converged
    np.testing.assert_allclose(result.params, COUNTS / TIMES, atol=1e-9)
    np.testing.assert_allclose(result.stderr, np.where(COUNTS, np.sqrt(COUNTS) / TIMES, np.inf))


@pytest.mark.thorough
def test_the_logarithm_of_an_unseen_rate_is_named():
    build = lambda u: pp.MarkovChain(jnp.exp(u) * (1 - jnp.eye(3)))
    with pytest.warns(pp.AccuracyWarning, match=r"params\[0, 2\]"):
        result = fit(build, np.zeros((3, 3)), HOPS)
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(result.stderr, COUNTS**-0.5)


@pytest.mark.parametrize("start", [(1.0, 3.0), (0.0, 0.0)])
@pytest.mark.thorough
def test_only_the_parameters_that_cannot_be_identified_are_named(start):
    build = lambda p: trap({"k": p["a"] * p["b"], "D": p["D"]})
    with pytest.warns(pp.AccuracyWarning, match="cannot identify") as caught:
        result = fit(build, {"a": start[0], "b": start[1], "D": 1.0, "idle": 1.0}, PATH)
    assert "params['a'], params['b'], params['idle']:" in str(caught[0].message)
    assert result.converged
    assert float(result.params["a"] * result.params["b"]) == pytest.approx(BEST["k"])
    expected = {"a": np.inf, "b": np.inf, "idle": np.inf, "D": STDERR["D"]}
    assert floats(result.stderr) == pytest.approx(expected)


@pytest.mark.thorough
def test_masked_frames_count_nothing():
    mask = np.arange(1000) < np.array([[1000], [0], [1000], [1000]])
    path = pp.Path(np.where(mask[..., None], X, np.nan), DT * np.arange(1000), mask=mask)
    result = fit(trap, {"k": 1.0, "D": 1.0}, path)
    assert floats(result.params) == pytest.approx(least_squares(X[[0, 2, 3]])[0], rel=1e-9)


def test_frames_too_far_apart_give_a_warning():
    with pytest.warns(pp.AccuracyWarning, match=r"time step.*params\['D'\]"):
        fit(trap, {"k": 1.0, "D": 1.0}, pp.Path(trapped(k=30.0), DT))


def test_a_bias_of_a_few_error_bars_gives_a_warning():
    path = pp.Path(trapped(k=9.0), DT)
    with pytest.warns(pp.AccuracyWarning, match="time step"):
        best = fit(trap, {"k": 1.0, "D": 1.0}, path)
    assert 3 < 9 * DT * best.params["D"] / best.stderr["D"] < 4.5


@pytest.mark.thorough
def test_frames_of_a_field_too_far_apart_give_a_warning():
    sites = lambda p: pp.Field(lambda phi, t: -p["k"] * phi, p["D"], shape=(1, 4), spacing=1.0)
    with pytest.warns(pp.AccuracyWarning, match="time step"):
        fit(sites, {"k": 1.0, "D": 1.0}, pp.Path(trapped(k=30.0).transpose(1, 2, 0), DT))


@pytest.mark.thorough
def test_frames_of_a_switching_diffusion_are_checked_without_moving_its_switches():
    def swimmer(p):
        drift = lambda x, mode, t: 20 * mode - 10 - p["k"] * x
        return pp.SwitchingDiffusion(drift, p["D"], p["w"] * (1 - jnp.eye(2)))

    def fitted(k):
        truth = {"k": k, "D": 0.5, "w": 10.0}
        options = {"key": jax.random.key(0), "duration": 20, "dt": DT, "n_paths": 4}
        return fit(swimmer, truth, pp.simulate(swimmer(truth), (0.0, 0), **options))

    assert fitted(0.5).converged
    with pytest.warns(pp.AccuracyWarning, match="time step"):
        fitted(30.0)


@pytest.mark.thorough
def test_a_changed_closure_is_not_served_from_the_cache():
    setting = {"scale": 1.0}
    build = lambda p: trap({"k": setting["scale"] * p["k"], "D": p["D"]})
    for setting["scale"] in (1.0, 4.0):
        k = fit(build, {"k": 1.0, "D": 1.0}, PATH).params["k"]
        assert float(k) == pytest.approx(BEST["k"] / setting["scale"])


@pytest.mark.thorough
def test_a_lagrangian_is_read_at_midpoints():
    L = lambda k, x, v, t: jnp.sum((v + k * x) ** 2) / 2 - k / 2
    result = fit(lambda k: pp.Lagrangian(jax.tree_util.Partial(L, k)), 1.0, PATH)
    middle, v = (X[:, 1:] + X[:, :-1]) / 2, np.diff(X, axis=1) / DT
    assert float(result.params) == pytest.approx((0.5 - np.mean(middle * v)) / np.mean(middle**2))


def assert_recovers(build, truth, start, path):
    result = fit(build, start, path)
    trees = map(jax.tree.leaves, (eqx.filter(result.params, eqx.is_array), result.stderr, truth))
    for value, stderr, true in zip(*trees, strict=True):
        assert np.all(np.abs(value - true) < 4 * stderr) and np.all(stderr < 0.15)
    return result


@pytest.mark.thorough
@pytest.mark.long_run
def test_a_fitted_model_gives_its_entropy_production():
    class Drift(eqx.Module):
        matrix: jax.Array
        activation: object = jnp.negative

        def __call__(self, x, t):
            return self.activation(self.matrix @ x)

    build = lambda p: pp.Diffusion(p[0], p[1])
    A, D = jnp.array([[1.0, -1.0], [1.0, 1.0]]), jnp.array([0.5, 0.5])
    options = {"key": jax.random.key(0), "duration": 20, "dt": 0.002, "n_paths": 50}
    path = pp.simulate(build((Drift(A), D)), [0.0, 0.0], **options)
    result = assert_recovers(build, (A, D), (Drift(jnp.zeros((2, 2))), jnp.ones(2)), path)

    x, dx = (np.reshape(a, (-1, 2)) for a in (path.x[:, :-1], np.diff(path.x, axis=1)))
    best_A = -np.linalg.lstsq(x, dx / 0.002, rcond=None)[0].T
    best_D = np.mean((dx + 0.002 * x @ best_A.T) ** 2, axis=0) / (2 * 0.002)
    np.testing.assert_allclose(result.params[0].matrix, best_A, rtol=1e-8)
    np.testing.assert_allclose(result.params[1], best_D, rtol=1e-8)

    rate = pp.entropy_production(result.model, [0.0, 0.0], burn_in=5, **options)
    assert float(rate) == pytest.approx(2, abs=0.5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("build", "x0", "dt"),
    [
        (lambda p: pp.ReactionNetwork({"0 <-> X": p[:2], "2 X -> X": p[2]}, volume=5), 5, None),
        (lambda p: pp.MarkovChain(jnp.diag(p) @ jnp.roll(jnp.eye(3), 1, axis=1)), 0, 0.2),
        (
            lambda p: pp.MarkovChain(
                lambda t: jnp.array([[0, p[0] + p[1] * jnp.sin(t)], [p[2], 0]])
            ),
            0,
            None,
        ),
        (
            lambda p: pp.Diffusion(
                lambda x, t: -p[0] * x, lambda x, t: p[1] + p[2] * x**2, convention="ito"
            ),
            0.0,
            0.005,
        ),
    ],
)
def test_every_kind_of_model(build, x0, dt):
    truth = jnp.array([2.0, 0.5, 0.7])
    path = pp.simulate(build(truth), x0, key=jax.random.key(0), duration=40, dt=dt, n_paths=30)
    assert_recovers(build, truth, jnp.array([5.0, 3.0, 0.1]), path)


@pytest.mark.figure
@pytest.mark.long_run
def test_a_switching_diffusion_against_its_closed_form():
    def build(p):
        return pp.SwitchingDiffusion(lambda x, m, t: p[0] * m - x, p[1], p[2] * (1 - jnp.eye(2)))

    truth, options = jnp.array([2.0, 0.5, 0.7]), {"duration": 40, "dt": 0.005, "n_paths": 30}
    path = pp.simulate(build(truth), (0.0, 0), key=jax.random.key(0), **options)
    result = assert_recovers(build, truth, jnp.array([5.0, 3.0, 0.1]), path)

    x, mode, dt = np.asarray(path.x)[..., 0], np.asarray(path.mode), np.diff(path.t)
    pushed, in_mode_1 = np.diff(x) + x[:, :-1] * dt, mode[:, :-1] * dt
    v = np.sum(mode[:, :-1] * pushed) / in_mode_1.sum()
    D = np.mean((pushed - v * in_mode_1)[dt > 0] ** 2 / (2 * dt[dt > 0]))
    np.testing.assert_allclose(result.params, [v, D, abs(np.diff(mode)).sum() / 1200], rtol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((trap(BEST), BEST, PATH), TypeError, "build must be a function"),
        ((lambda p: p, 1.0, PATH), TypeError, "returns"),
        ((trap, {}, PATH), ValueError, "at least one"),
        ((trap, {"k": np.nan, "D": 1.0}, PATH), ValueError, r"params\['k'\] = nan"),
        ((trap, {"k": 1.0, "D": -1.0}, PATH), ValueError, "negative"),
        ((trap, BEST, X), TypeError, "path must be"),
        ((pp.MarkovChain, np.zeros((3, 3)), HOPS), ValueError, "infinite"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        fit(*arguments)


def test_bad_options():
    with pytest.raises(TypeError, match="optimizer must be"):
        fit(trap, BEST, PATH, optimizer=optax.adam)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda p: fit(trap, p, PATH).params)(BEST)
