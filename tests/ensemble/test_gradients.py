"""Derivatives of means over paths, against those of closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.scipy.linalg import expm

import pathep as pp

KEY = jax.random.key(0)
TIME_IN_1 = lambda x, x_next, t, dt: (x[0] == 1) * dt


def assert_mean_gradient(f, params, exact, *, precision, keys=16, derivative=jax.jacrev):
    """Over independent keys, ∇f is within 4.5σ of `exact`, with σ small enough to tell."""
    slope = jax.jit(derivative(f))
    slopes = np.array([slope(params, key) for key in jax.random.split(KEY, keys)])
    stderr = slopes.std(axis=0, ddof=1) / np.sqrt(keys)
    assert np.all(np.abs(slopes.mean(axis=0) - exact) <= 4.5 * stderr + 1e-12), slopes.mean(axis=0)
    assert stderr.max() < precision * np.abs(exact).max()


def rate_of(system, key, **options):
    return pp.entropy_production(system.model, system.x0, key=key, **options).value


# Against the catalogue


@pytest.mark.thorough
def test_controls_on_a_chain():
    def system(alpha):
        return pp.catalogue.distinguishable([jnp.array([[0, alpha, 1], [1, 0, 2], [3, 1, 0]])])

    exact = jax.jit(jax.grad(lambda alpha: system(alpha).entropy_production()))(2.0)
    options = {"duration": 2, "burn_in": 5, "n_paths": 256}
    controls = lambda n: jnp.array([n[0], n[0] ** 2])
    slope = jax.grad(lambda alpha: rate_of(system(alpha), KEY, controls=controls, **options))
    np.testing.assert_allclose(jax.jit(slope)(2.0), exact, rtol=0.1)


@pytest.mark.thorough
def test_three_state_system():
    system = lambda p: pp.catalogue.three_state(*p)
    params = jnp.array([2.0, 0.5])
    exact = jax.jit(jax.grad(lambda p: system(p).entropy_production()))(params)
    f = lambda p, key: rate_of(system(p), key, duration=4, burn_in=1, n_paths=4000)
    assert_mean_gradient(f, params, exact, precision=0.01)


@pytest.mark.figure
def test_switching_diffusion():
    def system(p):
        rates = jnp.array([[0, p[0], 0.5], [0.5, 0, 2.0], [2.0, 0.5, 0]])
        return pp.catalogue.switching_diffusion(jnp.array([p[1], -1.0, 0.0]), rates, p[2], 1.0)

    params = jnp.array([1.0, 2.0, 0.8])
    exact = jax.jit(jax.grad(lambda p: system(p).entropy_production()))(params)
    options = {"duration": 3, "burn_in": 3, "dt": 0.25, "n_paths": 2000, "bias_paths": 0}
    f = lambda p, key: rate_of(system(p), key, **options)
    assert_mean_gradient(f, params, exact, precision=0.01)


@pytest.mark.thorough
def test_bins_of_the_total_entropy_of_a_chain():
    system = lambda p: pp.catalogue.three_state(*p)
    edges, params = np.array([0.2, 0.4, 1.0]), jnp.array([2.0, 0.5])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    times = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    exact = jax.jit(jax.jacfwd(lambda p: system(p).entropy_production(times) @ weights / 2))(params)

    def f(p, key):
        options = {"duration": 0.8, "burn_in": 0.2, "n_paths": 8000, "bins": edges}
        return rate_of(system(p), key, log_density=system(p).log_density, **options)

    assert_mean_gradient(f, params, exact, precision=0.01)


# Diffusions: an identity at fixed noise


def trap_rates(p, key=KEY):
    """Parameters in the drift, a state-dependent D, a drawn start and the density."""
    D = lambda x, t: p[1] * (1 + 0.3 * jnp.tanh(x))
    model = pp.Diffusion(lambda x, t: p[0] * (jnp.sin(t) - x), D, convention="isothermal")
    x0 = lambda key: p[2] * jax.random.normal(key, (1,))
    options = {"duration": 0.7, "burn_in": 0.25, "dt": 0.05, "n_paths": 5, "bins": 3}
    log_density = lambda x, t: -p[3] * x**2
    return pp.entropy_production(model, x0, key=key, log_density=log_density, **options).value


@pytest.mark.thorough
def test_the_pathwise_gradient_is_that_of_the_estimate_itself():
    p, f = jnp.array([1.5, 0.6, 0.8, 0.4]), jax.jit(trap_rates)
    differences = np.array([f(p + h) - f(p - h) for h in 1e-6 * np.eye(4)]).T / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacrev(f))(p), differences, rtol=1e-6, atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(("n_parameters", "growth"), [(1, 1), (9, 10.5)])
def test_memory_grows_at_most_as_the_square_root_of_the_steps(n_parameters, growth):
    def memory(steps):
        def f(k):
            model = pp.Diffusion(lambda x, t: -k.sum() * jnp.sin(x), 1.0)
            return pp.medium_entropy(
                model, 0.0, key=KEY, duration=1, dt=1 / steps, n_paths=64
            ).sum()

        compiled = jax.jit(jax.grad(f)).lower(jnp.ones(n_parameters)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10**6) <= growth * memory(10**4)


@jax.custom_vjp
def reverse_only_square(x):
    return x**2


reverse_only_square.defvjp(lambda x: (x**2, x), lambda x, weight: (2 * x * weight,))


@pytest.mark.thorough
def test_the_forward_pass_for_few_parameters_agrees_with_reverse_mode():
    """A `custom_vjp` has no forward mode. The position has no noise, where √D has no slope."""

    def f(p, square):
        drift = lambda x, t: jnp.array([x[1], p[0] + jnp.sin(x[0]) - x[1]])
        model = pp.Diffusion(drift, jnp.array([0, p[1]]), period=[2 * np.pi, None])
        energy = lambda x, x_next, t, dt: square(x[1]) * dt
        options = {"key": KEY, "duration": 1, "burn_in": 0.15, "dt": 0.05, "n_paths": 16}
        return pp.accumulate(model, [0.0, 0.0], energy, **options).mean()

    p = jnp.array([1.0, 0.7])
    forward, reverse = (jax.grad(f)(p, square) for square in (jnp.square, reverse_only_square))
    np.testing.assert_allclose(forward, reverse, rtol=1e-10, equal_nan=False)


# Diffusions with sensitive dependence on their start: damping


def tilted_ring(v):
    return pp.Diffusion(lambda x, t: v + jnp.sin(x), 0.7, period=2 * np.pi)


@functools.cache
def slope_on_the_ring():
    """Return the exact dṠ/dv at v = 1. A difference compiles far less than a derivative."""
    steady = lambda v: pp.catalogue.ring_potential(v, 0.7, jnp.cos, 2 * np.pi).entropy_production()
    return (steady(1.001) - steady(0.999)) / 0.002


@pytest.mark.thorough
def test_a_long_run_round_a_ring():
    """At fixed noise alone, most keys give about half of this."""
    options = {"duration": 100, "burn_in": 6, "dt": 0.05, "n_paths": 512}
    f = lambda v, key: pp.medium_entropy(tilted_ring(v), 0.0, key=key, **options).mean() / 100
    assert_mean_gradient(f, 1.0, slope_on_the_ring(), precision=0.025)


@pytest.mark.thorough
def test_a_free_coordinate_does_not_hide_the_ring_nor_does_a_lone_path():
    def f(v, key, n_paths):
        model = pp.Diffusion(lambda x, t: jnp.array([v + jnp.sin(x[0]), 0]), 0.7)
        options = {"key": key, "duration": 100, "burn_in": 6, "dt": 0.05, "n_paths": n_paths}
        return pp.medium_entropy(model, [0.0, 0.0], **options) / 100

    mean = lambda v, key: f(v, key, 256).mean()
    assert_mean_gradient(mean, 1.0, slope_on_the_ring(), precision=0.04, keys=8)
    # A damped derivative is not that of the path at fixed noise.
    lone = jax.jit(lambda v: f(v, KEY, 1)[0])
    assert abs(jax.grad(lone)(1.0) - (lone(1 + 1e-7) - lone(1 - 1e-7)) / 2e-7) > 0.01


def van_der_pol(mu):
    drift = lambda x, t: jnp.array([x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]])
    return pp.Diffusion(drift, 1e-4), lambda key: 2 * jax.random.normal(key, (2,)), 10


def fast_oscillator(k):
    """Its velocity is ten thousand times its position."""
    drift = lambda x, t: jnp.array([x[1], -1e8 * (k * x[0] + x[0] ** 3) - 1e4 * x[1]])
    return pp.Diffusion(drift, [0, 1e12]), [0.0, 0.0], 1e-3


@pytest.mark.parametrize("system", [van_der_pol, fast_oscillator])
@pytest.mark.thorough
def test_neither_weak_noise_nor_mixed_units_bring_on_damping(system):
    @jax.jit
    def f(p):
        model, x0, duration = system(p)
        options = {"key": KEY, "duration": duration, "dt": duration / 1000, "n_paths": 32}
        return pp.accumulate(model, x0, lambda x, y, t, dt: x[0] ** 2 * dt, **options).mean()

    np.testing.assert_allclose(jax.jacfwd(f)(2.0), (f(2 + 1e-6) - f(2 - 1e-6)) / 2e-6, rtol=1e-5)


def double_well(kind, tilt):
    """Models whose first coordinate has the Boltzmann law of x⁴/4 − x²/2 − tilt·x at T = 0.2."""
    force = lambda x: tilt + x - x**3
    if kind == "inertial":
        drift = lambda x, t: jnp.array([x[1], force(x[0]) - x[1]])
        return pp.Diffusion(drift, [0, 0.2], parity=[1, -1]), [-1.0, 0.0]
    if kind == "modes":
        return pp.SwitchingDiffusion(lambda x, m, t: force(x), 0.2, [[0, 1], [2, 0]]), (-1.0, 0)
    mobility = lambda x: 1 + 0.3 * jnp.tanh(x)
    drift, D = lambda x, t: mobility(x) * force(x), lambda x, t: 0.2 * mobility(x)
    return pp.Diffusion(drift, D, convention="isothermal"), -1.0


@pytest.mark.parametrize("kind", ["inertial", "modes", "multiplicative"])
@pytest.mark.thorough
@pytest.mark.long_run
def test_the_susceptibility_of_a_double_well(kind):
    def f(tilt, key):
        position = lambda x, x_next, t, dt: jax.tree.leaves(x)[0][0] * dt
        options = {"key": key, "burn_in": 60, "duration": 40, "dt": 0.04, "n_paths": 256}
        return pp.accumulate(*double_well(kind, tilt), position, **options).mean() / 40

    x = np.linspace(-3, 3, 601)
    variance = np.average(x**2, weights=np.exp((x**2 / 2 - x**4 / 4) / 0.2))
    assert_mean_gradient(f, 0.0, variance / 0.2, precision=0.04)


@pytest.mark.thorough
def test_the_second_derivative_of_a_short_run_is_that_at_fixed_noise():
    """`benchmarks/figures.py` checks that of a long run, which is damped."""
    options = {"key": KEY, "duration": 2, "dt": 0.05, "n_paths": 64}
    f, h = jax.jit(lambda v: pp.medium_entropy(tilted_ring(v), 0.0, **options).mean()), 1e-4
    curvature = (f(1 + h) - 2 * f(1.0) + f(1 - h)) / h**2
    np.testing.assert_allclose(jax.jit(jax.hessian(f))(1.0), curvature, rtol=1e-5)


@pytest.mark.thorough
def test_only_means_have_a_gradient_once_a_run_is_damped():
    def spread(v, duration):
        options = {"key": KEY, "duration": duration, "dt": 0.05, "n_paths": 64}
        return pp.medium_entropy(tilted_ring(v), 0.0, **options).var()

    difference = (spread(1 + 1e-6, 2) - spread(1 - 1e-6, 2)) / 2e-6
    np.testing.assert_allclose(jax.grad(spread)(1.0, 2), difference, rtol=1e-6)
    assert np.isnan(jax.grad(spread)(1.0, 100))
    np.testing.assert_allclose(jax.jacfwd(spread)(1.0, 2), difference, rtol=1e-6)
    with pytest.warns(pp.AccuracyWarning, match="forward-mode"):
        jax.jacfwd(spread)(1.0, 100)


@pytest.mark.thorough
def test_stored_paths_warn_if_they_depend_sensitively_on_their_start():
    def end(v, duration):
        options = {"key": KEY, "n_steps": 2000, "save_every": 2000, "n_paths": 64}
        return pp.simulate(tilted_ring(v), 0.0, duration=duration, **options).x[:, -1].mean()

    slope = jax.jit(jax.grad(end))
    assert np.isfinite(slope(1.0, 1.0))
    with pytest.warns(pp.AccuracyWarning, match="use pp.accumulate"):
        slope(1.0, 100.0).block_until_ready()
        jax.effects_barrier()


@pytest.mark.thorough
@pytest.mark.long_run
def test_crossings_that_the_first_pilots_miss():
    """Three paths in 10⁴ cross. Without damping, the gradients of two keys differ threefold."""
    beyond = lambda x: jax.nn.sigmoid(10 * (x - 0.5))

    def f(tilt, key):
        well = pp.Diffusion(lambda x, t: tilt + x - x**3, 0.03)
        increment = lambda x, x_next, t, dt: beyond(x_next[0]) - beyond(x[0])
        options = {"key": key, "duration": 10, "dt": 0.1, "n_paths": 2**17}
        return pp.accumulate(well, -1.0, increment, **options).mean()

    def on_a_grid(tilt):
        x = np.linspace(-2, 2, 201)
        hops = np.exp(-np.diff(x**4 / 4 - x**2 / 2 - tilt * x) / (2 * 0.03))
        rates = (np.diag(hops, 1) + np.diag(1 / hops, -1)) * 0.03 / 0.02**2
        return scipy.linalg.expm(10 * (rates - np.diag(rates.sum(axis=1))))[50] @ beyond(x)

    exact = (on_a_grid(1e-4) - on_a_grid(-1e-4)) / 2e-4
    assert_mean_gradient(f, 0.0, exact, precision=0.08, keys=8)


@pytest.mark.thorough
def test_chaos_that_the_noise_does_not_reach_has_no_gradient():
    def height(rho):
        def drift(state, t):
            x, y, z, _ = state
            return jnp.array([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z, 0])

        x0 = lambda key: 10 * jax.random.normal(key, (4,))
        options = {"key": KEY, "duration": 100, "dt": 0.01, "n_paths": 16}
        model = pp.Diffusion(drift, [0, 0, 0, 1])
        return pp.accumulate(model, x0, lambda x, y, t, dt: x[2] * dt, **options).mean()

    with pytest.warns(pp.AccuracyWarning, match="noise does not reach"):
        assert np.isnan(jax.grad(height)(28.0))
    assert np.isnan(jax.jit(jax.grad(height))(28.0))


# Jumps: the likelihood ratio


@pytest.mark.thorough
def test_rates_that_follow_a_protocol():
    def f(p, key):
        decay = pp.MarkovChain(lambda t: jnp.array([[0, 0], [p[0] + p[1] * t, 0]]))
        return pp.accumulate(decay, 1, TIME_IN_1, key=key, duration=1, n_paths=250).mean()

    nodes, weights = np.polynomial.legendre.leggauss(20)
    t, params = (nodes + 1) / 2, np.array([0.5, 2.0])
    integrals = np.array([t, t**2 / 2])
    exact = -integrals * np.exp(-params @ integrals) @ weights / 2
    assert_mean_gradient(f, params, exact, precision=0.03)


@pytest.mark.thorough
def test_switching_rates_that_depend_on_the_position():
    """At the rate c x², a Brownian particle has not switched with a Feynman–Kac probability."""

    def f(p, key):
        rates = lambda x, t: jnp.array([[0, p[0] * x[0] ** 2], [0, 0]])
        model = pp.SwitchingDiffusion(lambda x, m, t: 0 * x, p[1], rates)
        switched = lambda a, b, t, dt: b[1] - a[1]
        options = {"duration": 1, "dt": 0.004, "n_paths": 500}
        return 1 - pp.accumulate(model, (p[2], 0), switched, key=key, **options).mean()

    def survival(p):
        c, D, x0 = p
        omega = 2 * jnp.sqrt(c * D)
        return jnp.exp(-jnp.sqrt(c / D) / 2 * jnp.tanh(omega) * x0**2) / jnp.sqrt(jnp.cosh(omega))

    params = jnp.array([1.0, 0.5, 0.7])
    assert_mean_gradient(f, params, jax.jit(jax.grad(survival))(params), precision=0.03)


def occupation(rate, key=KEY, n_paths=200):
    chain = pp.MarkovChain(jnp.array([[0, rate], [1.0, 0]]))
    return pp.accumulate(chain, 0, TIME_IN_1, key=key, duration=2, n_paths=n_paths)


@pytest.mark.thorough
def test_a_second_derivative():
    def exact(rate):
        generator = jnp.array([[-rate, rate, 0], [1, -1, 1], [0, 0, 0]])
        return expm(2 * generator)[0, 2]

    f = lambda rate, key: occupation(rate, key, 10_000).mean()
    curvature = jax.jit(jax.hessian(exact))(1.5)
    assert_mean_gradient(f, 1.5, curvature, precision=0.03, derivative=jax.hessian)


@pytest.mark.thorough
def test_the_baseline_cancels_an_offset():
    def f(rate, offset):
        chain = pp.MarkovChain(jnp.array([[0, rate], [1.0, 0]]))
        shifted = lambda x, x_next, t, dt: (x[0] + offset) * dt
        return pp.accumulate(chain, 0, shifted, key=KEY, duration=2, n_paths=200).mean()

    slope = jax.jit(jax.grad(f))
    np.testing.assert_allclose(slope(1.5, 100.0), slope(1.5, 0.0), rtol=1e-9)


def entropy_in_a_trap(k):
    model = pp.Diffusion(lambda x, t: -k * x, 1.0)
    return pp.medium_entropy(model, 1.0, key=KEY, duration=1, dt=0.1, n_paths=20)


@pytest.mark.parametrize(
    "per_path",
    [
        entropy_in_a_trap,
        pytest.param(occupation, marks=pytest.mark.filterwarnings("ignore:This forward-mode")),
    ],
)
@pytest.mark.thorough
def test_all_transformations_agree(per_path):
    f = lambda p: per_path(p).mean() ** 2
    value, slope = jax.value_and_grad(f)(1.5)
    np.testing.assert_allclose(value, f(1.5), rtol=1e-12)
    batch = jnp.array([0.5, 1.5])
    others = [jax.jacfwd(f)(1.5), jax.jit(jax.vmap(jax.grad(f)))(batch)[1]]
    others.append(jax.grad(lambda p: jax.vmap(jax.jit(f))(p).sum())(batch)[1])
    np.testing.assert_allclose(others, slope, rtol=1e-10)


@pytest.mark.thorough
def test_float32():
    exact = jax.grad(lambda rate: occupation(rate).mean())(1.5)
    with jax.enable_x64(False):
        slope = jax.grad(lambda rate: occupation(rate).mean())(1.5)
    assert slope.dtype == np.float32
    assert float(slope) == pytest.approx(float(exact), rel=1e-3)


# What has no derivative says so


@pytest.mark.parametrize("g", [jnp.var, lambda S: jnp.exp(-S).mean(), lambda S: S[0]])
@pytest.mark.thorough
def test_only_means_over_jump_paths_have_a_gradient(g):
    assert np.isnan(jax.grad(lambda rate: g(occupation(rate)))(1.5))


@pytest.mark.thorough
def test_any_function_has_a_gradient_if_the_probability_of_the_jumps_is_fixed():
    def variance(scale):
        chain = pp.MarkovChain([[0, 1.5], [1.0, 0]])
        increment = lambda x, x_next, t, dt: scale * x[0] * dt
        return pp.accumulate(chain, 0, increment, key=KEY, duration=2, n_paths=200).var()

    value, slope = jax.value_and_grad(variance)(3.0)
    np.testing.assert_allclose(slope, 2 * value / 3.0)


def traced_gradient(f):
    """Differentiates without compiling or running."""
    return jax.eval_shape(jax.grad(f), 0.3)


def displacement(drift, x0, increment=lambda x, x_next, t, dt: x_next - x):
    options = {"key": KEY, "duration": 1, "dt": 0.1, "n_paths": 4}
    return pp.accumulate(pp.Diffusion(drift, 1.0), x0, increment, **options).mean()


@pytest.mark.parametrize(
    "draw",
    [
        lambda p, key: jnp.where(jax.random.bernoulli(key, p), 1.0, -1.0),
        lambda p, key: 1.0 * jax.random.categorical(key, jnp.array([p, 0.0])),
        lambda p, key: 1.0 * jax.random.choice(key, 2, p=jnp.array([p, 1 - p])),
        pytest.param(lambda p, key: 1.0 * jax.random.poisson(key, p), marks=pytest.mark.thorough),
        lambda p, key: jax.random.binomial(key, 5, p),
        lambda p, key: 1.0 * (p * jax.random.exponential(key)).astype(int),
    ],
)
def test_a_discrete_start_that_depends_on_the_parameter_is_refused(draw):
    with pytest.raises(TypeError, match="x0 must be a smooth function"):
        traced_gradient(lambda p: displacement(lambda x, t: -x, functools.partial(draw, p)))


@pytest.mark.thorough
def test_a_chain_has_a_gradient_in_its_rates_but_not_in_its_start():
    def f(alpha, p):
        system = pp.catalogue.two_state(alpha, 1.0, p)
        return pp.medium_entropy(system.model, system.x0, key=KEY, duration=1, n_paths=4).mean()

    jax.eval_shape(jax.grad(jax.jit(f), 0), 2.0, 0.3)
    with pytest.raises(TypeError, match="x0 must be a smooth function"):
        jax.eval_shape(jax.grad(jax.jit(f), 1), 2.0, 0.3)


@pytest.mark.parametrize(
    ("name", "f"),
    [
        ("drift", lambda p: displacement(lambda x, t: -p * jnp.sign(x), 0.0)),
        ("drift", lambda p: displacement(lambda x, t: jnp.where(t < p, -x, x), 0.0)),
        ("increment", lambda p: displacement(lambda x, t: -x, p, lambda x, y, t, dt: (x > 0) * dt)),
    ],
)
@pytest.mark.thorough
def test_a_step_that_moves_with_the_parameter_is_warned_of(name, f):
    with pytest.warns(pp.AccuracyWarning, match=f"only if {name} is continuous"):
        traced_gradient(f)


@pytest.mark.thorough
def test_steps_that_stay_put_and_kinks_pass_without_a_warning():
    def f(p):
        protocol = lambda t: jnp.interp(t, jnp.array([0.0, 1.0]), jnp.array([0.0, p])) * (t > 0.5)
        drift = lambda x, t: jnp.clip(protocol(t) - x, -1, 1) + jax.nn.relu(x) * (p > 0)
        x0 = lambda key: p * jax.random.rademacher(key, ()) + jax.random.gamma(key, p)
        return displacement(drift, x0)

    assert traced_gradient(f).shape == ()


@pytest.mark.parametrize("per_path", [entropy_in_a_trap, occupation])
@pytest.mark.thorough
def test_a_step_in_the_results_is_warned_of(per_path):
    with pytest.warns(pp.AccuracyWarning, match="No derivative flows.*pp.action"):
        traced_gradient(lambda p: (per_path(p) > 0.5).mean())
    traced_gradient(lambda p: p * (per_path(jax.lax.stop_gradient(p)) > 0.5).mean())


def test_stored_jump_paths_have_no_derivative():
    def f(rate):
        model = pp.SwitchingDiffusion(lambda x, m, t: m - x, 1.0, jnp.array([[0, rate], [1.0, 0]]))
        return pp.simulate(model, (0.0, 0), key=KEY, duration=1, dt=0.1, save_every=2).x.mean()

    with pytest.raises(TypeError, match="simulate has no derivative"):
        traced_gradient(f)
