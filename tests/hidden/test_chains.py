"""Chains of which only a label of each state is seen."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm, null_space

import kinds
import pathep as pp

SEEN = np.array([0, 1, 2, 2])
RECORD = pp.JumpPath([0, 2, 1, 2, 0], [0, 0.3, 0.4, 0.9, 2, 2.2])
KEY = jax.random.key(3)
thorough = pytest.mark.thorough


def motor(c=2.75):
    """The rates of a chain that shows no current at this c."""
    return np.array([[0, 1, 4, 1], [1, 0, 1, 4], [2, 8, 0, 1], [c, 0.25, 1, 0]])


def lumped(rates, seen=SEEN, **options):
    return pp.Observed(pp.MarkovChain(rates), seen, **options)


def generator(w):
    return w - np.diag(w.sum(axis=1))


def steady(w):
    return abs(null_space(generator(w).T)[:, 0])


def by_matrices(w, labels, t, seen=SEEN, start=None):
    """Return the action of a record under the rates w(t), by SciPy's integrator."""
    p = (steady(w(t[0])) if start is None else start) * (seen == labels[0])
    p = p / p.sum()
    for i, a in enumerate(labels):
        slope = lambda s, p, a=a: p @ generator(w(s)) * (seen == a)
        p = solve_ivp(slope, t[i : i + 2], p, "DOP853", rtol=1e-12, atol=1e-30).y[:, -1]
        p = p @ w(t[i + 1]) * (seen == labels[i + 1]) if i + 1 < len(labels) else p
    return -np.log(p.sum())


def by_enumeration(first, matrices, labels, seen):
    """Return the action and the posterior of some frames, from a sum over all hidden paths."""
    first = first / first[seen == labels[0]].sum()
    posterior = np.zeros((len(labels), len(seen)))
    for x in itertools.product(*(np.flatnonzero(seen == a) for a in labels)):
        steps = [P[n, m] for P, n, m in zip(matrices, x, x[1:], strict=False)]
        posterior[np.arange(len(x)), x] += first[x[0]] * np.prod(steps)
    return -np.log(posterior[0].sum()), posterior / posterior[0].sum()


def slopes(function, at, h=1e-6):
    """Return the derivative in each rate, by differences to one side, since a rate may be 0."""
    found = np.zeros(at.shape)
    for i in zip(*np.nonzero(1 - np.eye(len(at))), strict=True):
        move = np.zeros(at.shape)
        move[i] = h
        found[i] = (4 * function(at + move) - function(at + 2 * move) - 3 * function(at)) / (2 * h)
    return found


OFF_DIAGONAL = 1 - np.eye(4)


@pytest.mark.parametrize(
    ("c", "forward", "backward"), [(2.75, 5.309204624, 7.3497769), (1, 4.311886063, 6.376425765)]
)
def test_the_actions_of_a_record_are_the_reference_values(c, forward, backward):
    model = lumped(motor(c))
    assert pp.action(model, RECORD) == pytest.approx(forward, abs=1e-9)
    assert pp.action(*pp.reverse(model, RECORD)) == pytest.approx(backward, abs=1e-9)
    assert pp.log_ratio(model, RECORD) == pytest.approx(backward - forward, abs=1e-9)


def test_a_hold_that_is_cut_or_padded_scores_as_the_merged_one():
    model, t = lumped(motor()), np.array([0, 0.3, 1.7, 2.2])
    cut = pp.JumpPath([2, 2, 1, 2, 2], [0, 0.1, 0.3, 1.7, 2.2, 2.2])
    forward = by_matrices(lambda t: motor(), [2, 1, 2], t)
    backward = by_matrices(lambda t: motor(), [2, 1, 2], -t[::-1])
    assert pp.action(model, cut) == pytest.approx(forward, abs=1e-10)
    assert pp.log_ratio(model, cut) == pytest.approx(backward - forward, abs=1e-10)


def test_a_defective_block_is_exact_for_any_hold():
    """Two hidden states in a row, with equal rates k, give the waits k² τ exp(−kτ)."""
    model = lumped([[0, 1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 3], [3, 0, 0, 0.0]])
    for tau in (1e-30, 0.01, 0.77, 12.3):
        record = pp.JumpPath([1, 2, 0, 0, 0], [0, 0, tau, tau, tau, tau])
        assert pp.action(model, record) == pytest.approx(3 * tau - np.log(18 * tau), rel=1e-14)
    assert pp.log_ratio(model, record) == np.inf


@thorough
def test_float32_keeps_long_holds_and_rates_that_are_decades_apart():
    flicker = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [1e-3, 0, 0, 1e6], [0, 3e-3, 1e6, 0]])
    apart = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [500, 0, 0, 0], [0, 0.01, 0, 0]])
    with jax.enable_x64(False):
        score = jax.jit(
            jax.value_and_grad(lambda w, path: pp.action(lumped(w * OFF_DIAGONAL), path))
        )
        for tau in (700.0, 3e5):
            action, slope = score(flicker, pp.JumpPath([0, 2, 0], [0, 0, tau, tau]))
            assert action == pytest.approx(2e-3 * tau - np.log(5e-4), rel=3e-6)
            assert slope[2, 0] == pytest.approx(tau / 2 - 1e3, rel=1e-4)
        action, slope = score(apart, pp.JumpPath([0, 2, 0], [0, 0, 40, 40]))
        assert action == pytest.approx(2e4 - np.log(500), rel=1e-6)
        assert slope[2, 0] == pytest.approx(40 - 1 / 500, rel=1e-5)


@thorough
def test_a_large_block_agrees_with_scipy():
    rng = np.random.default_rng(1)
    w, seen = (
        rng.exponential(size=(12, 12)) * (1 - np.eye(12)),
        np.array([7, 3] * 3 + [7] * 5 + [40]),
    )
    labels, t = [7, 3, 40, 7, 3], np.array([0, 0.3, 0.31, 0.5, 3, 3.2])
    forward = by_matrices(lambda t: w, labels, t, seen)
    backward = by_matrices(lambda t: w, labels[::-1], -t[::-1], seen)
    model, record = lumped(np.stack([w / 3, 2 * w / 3]), seen), pp.JumpPath(labels, t)
    assert pp.action(model, record) == pytest.approx(forward, abs=1e-9)
    assert pp.log_ratio(model, record) == pytest.approx(backward - forward, abs=1e-9)


@thorough
def test_holds_under_a_protocol_agree_with_scipy():
    w = lambda k, t: motor() * (1.2 + jnp.sin(k * t)) ** np.tri(4)
    labels, t = [2, 1, 2, 0, 2], np.array([0.2, 0.3, 0.4, 0.9, 2, 2.2])
    record, rates = pp.JumpPath(labels, t), jax.jit(w)
    action = lambda k: pp.action(lumped(Partial(w, k)), record)
    forward = by_matrices(lambda t: np.asarray(rates(3.0, t)), labels, t)
    backward = by_matrices(lambda t: np.asarray(rates(3.0, -t)), labels[::-1], -t[::-1])
    assert action(3.0) == pytest.approx(forward, abs=1e-8)
    assert pp.log_ratio(lumped(Partial(w, 3.0)), record) == pytest.approx(backward - forward)
    assert jax.grad(action)(3.0) == pytest.approx((action(3.0001) - action(2.9999)) / 2e-4)


def test_frames_agree_with_a_sum_over_hidden_paths():
    seen, labels, t = np.array([5, 2, 5, 2]), [5, 5, 2, 5, 2], np.array([0, 0.1, 0.4, 0.5, 1.7])
    matrices = [expm(generator(motor()) * dt) for dt in np.diff(t)]
    action, posterior = by_enumeration(steady(motor()), matrices, labels, seen)
    backward = by_enumeration(steady(motor()), matrices[::-1], labels[::-1], seen)[0]
    model, record = lumped(motor(), seen), pp.Path(labels, t)
    assert pp.action(model, record) == pytest.approx(action, abs=1e-12)
    assert pp.log_ratio(model, record) == pytest.approx(backward - action, abs=1e-12)
    assert_allclose(model.posterior(record).probabilities, posterior, atol=1e-12)


@thorough
def test_each_stretch_of_a_masked_record_begins_anew():
    model, t = lumped(motor()), np.array([0, 0.1, 0.4, 0.5, 1.7, 1.9, 2.4])
    x = np.array([2, 0, 2, np.nan, 2, 2, 1])
    masked = pp.Path(x, t, mask=np.isfinite(x))
    for verb in (pp.action, pp.log_ratio):
        parts = [float(verb(model, pp.Path(x[i : i + 3], t[i : i + 3]))) for i in (0, 4)]
        assert verb(model, masked) == pytest.approx(sum(parts), abs=1e-12)
    assert jax.jit(pp.log_ratio)(model, masked) == pytest.approx(sum(parts), abs=1e-12)


@thorough
def test_frames_of_a_driven_discrete_chain_agree_with_a_sum_over_hidden_paths():
    seen, labels, chain = np.array([4, 1, 4]), [4, 4, 1, 4], kinds.discrete()
    p = [np.asarray(chain.probabilities(float(t))) for t in range(6)]
    model, record = pp.Observed(chain, seen), pp.Path(labels, [1, 2, 5, 6])
    action = by_enumeration(steady(p[1]), [p[1], p[2] @ p[3] @ p[4], p[5]], labels, seen)[0]
    back = by_enumeration(steady(p[5]), [p[5], p[4] @ p[3] @ p[2], p[1]], labels[::-1], seen)[0]
    assert pp.action(model, record) == pytest.approx(action, abs=1e-12)
    assert pp.action(*pp.reverse(model, record)) == pytest.approx(back, abs=1e-12)
    assert pp.log_ratio(model, record) == pytest.approx(back - action, abs=1e-12)
    # Before t = 0 this protocol is not valid, and so must not be read.
    assert np.isfinite(
        pp.entropy_production(model, 0, key=KEY, duration=3, n_paths=40, bins=1).value
    )


@thorough
def test_all_records_of_a_discrete_chain_add_up_to_one():
    model = pp.Observed(pp.DiscreteChain(expm(generator(motor()) / 5)), SEEN, start=[1, 1, 1, 3])
    x = np.array([(2, *rest) for rest in itertools.product(range(3), repeat=3)])[..., None]
    assert np.exp(-pp.action(model, pp.Path(x, [0, 1, 4, 6]))).sum() == pytest.approx(1, abs=1e-13)
    run = {"key": KEY, "duration": 9, "burn_in": 2, "n_paths": 40}
    stored = pp.log_ratio(model, pp.simulate(model, 3, **run))
    assert_allclose(pp.medium_entropy(model, 3, **run), stored, atol=1e-12)


@thorough
def test_the_posterior_of_holds_is_that_of_their_first_and_last_states():
    Q, w = generator(motor())[2:, 2:], motor()
    joint = w[0, 2:, None] * expm(Q * 0.1) * w[2:, 1]
    cut = pp.JumpPath([0, 2, 2, 1], [0, 0.3, 0.4, 0.4, 1])
    inside = np.pad([joint.sum(axis=1), joint.sum(axis=0)] / joint.sum(), ((0, 0), (2, 0)))
    expected = np.vstack([np.eye(4)[0], inside, np.eye(4)[[1, 1]]])
    assert_allclose(lumped(w).posterior(cut).probabilities, expected, atol=1e-13)


@thorough
def test_a_label_for_each_state_gives_what_the_model_gives():
    chain, seen = pp.MarkovChain(kinds.RATES), np.array([9, 0, 4])
    model, run = pp.Observed(chain, seen), {"key": KEY, "duration": 2, "n_paths": 40}
    for dt in (None, 0.25):
        own, shown = (pp.simulate(m, 0, dt=dt, **run) for m in (chain, model))
        assert (shown.x == seen[own.x]).all() and (shown.t == own.t).all()
        assert_allclose(pp.action(model, shown), pp.action(chain, own), rtol=1e-13)


@thorough
def test_an_observable_sees_the_holds_of_the_record_in_float32():
    increment = lambda x, x_next, t, dt: jnp.stack([dt**2, 1 + 0 * t, t * x_next[0]])
    with jax.enable_x64(False):
        model, run = lumped(motor()), {"key": KEY, "duration": 3, "burn_in": 500, "n_paths": 40}
        records = pp.simulate(model, 0, **run)
        streamed = pp.accumulate(model, 0, increment, **run)
        assert_allclose(streamed, pp.thermo.total(increment, records), rtol=2e-6)


@thorough
@pytest.mark.long_run
@pytest.mark.parametrize(("c", "visible"), [(2.75, 0.454234662), (1, 0.497242337)])
def test_the_visible_rate_is_the_reference_value(c, visible):
    run = {"key": KEY, "duration": 100, "burn_in": 5, "n_paths": 4000}
    rate = pp.entropy_production(lumped(motor(c)), 0, **run)
    assert abs(rate.value - visible) < 4 * rate.stderr < 0.01


@thorough
def test_a_long_record_keeps_its_digits_in_float32():
    rng, n = np.random.default_rng(0), 10**5
    x, t = rng.integers(1, 3, n).cumsum() % 3, np.append(0, rng.exponential(0.2, n).cumsum())
    exact = float(pp.action(lumped(motor()), pp.JumpPath(x, t)))
    with jax.enable_x64(False):
        assert pp.action(lumped(motor()), pp.JumpPath(x, t)) == pytest.approx(exact, rel=1e-6)


@thorough
def test_the_gradient_is_right_at_rates_that_are_zero():
    """The last state is transient, so that a rate into it would also change the start."""
    w = np.array([[0, 1, 4, 0], [1, 0, 1, 0], [2, 8, 0, 0], [0.7, 0, 0, 0]])
    record = pp.JumpPath([2, 1, 2, 0, 2], RECORD.t)
    action = lambda w: pp.action(lumped(w * OFF_DIAGONAL), record)
    assert_allclose(jax.grad(action)(w), slopes(action, w), rtol=1e-5, atol=1e-7)


def test_what_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"labels that a state has, \[0, 2, 3\]; got 1"):
        pp.action(lumped(motor(), [0, 3, 2, 2]), RECORD)
    with pytest.raises(ValueError, match="a label for each of the 4 states; got 3"):
        pp.action(lumped(motor(), [0, 1, 1]), RECORD)


@thorough
def test_a_start_that_is_not_known_is_refused():
    transient = np.array([[0, 1, 0, 0], [3, 0, 0, 0], [2, 8, 0, 1], [1, 1, 1, 0.0]])
    split = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [2, 0, 0, 0], [0, 3, 0, 0.0]])
    record, start = pp.JumpPath([2, 0, 0, 0, 0], RECORD.t), np.array([1, 1, 1, 2])
    for w in (transient, split):
        with pytest.raises(ValueError, match="start="):
            pp.action(lumped(w), record)
        expected = by_matrices(lambda t, w=w: w, [2, 0], np.array([0, 0.3, 2.2]), start=start)
        assert pp.action(lumped(w, start=start), record) == pytest.approx(expected)
    run = {"key": KEY, "duration": 2, "n_paths": 40}
    with pytest.raises(ValueError, match="start="):
        pp.medium_entropy(lumped(transient), 2, **run)
    # After the burn-in two states are left, and a record gains ± ln 3 at most.
    rate = pp.entropy_production(lumped(transient), 2, burn_in=20, **run)
    assert abs(rate.value) < 4 * rate.stderr < 1


@thorough
def test_the_gradient_of_a_mean_is_that_of_the_stored_records_and_their_weights():
    model = lambda c: lumped(jnp.asarray(motor()).at[3, 0].set(c))
    run = {"key": KEY, "duration": 2, "n_paths": 8}
    records, paths = (pp.simulate(m, 0, **run) for m in (model(1.0), model(1.0).model))
    S = lambda c: np.asarray(pp.log_ratio(model(c), records))
    A = lambda c: np.asarray(pp.action(model(c).model, paths))
    slope = lambda f: (f(1 + 1e-5) - f(1 - 1e-5)) / 2e-5
    expected = slope(S).mean() - np.cov(S(1.0), slope(A))[0, 1]
    mean = lambda c: pp.medium_entropy(model(c), 0, **run).mean()
    assert jax.grad(mean)(1.0) == pytest.approx(expected, abs=1e-8)


@pytest.mark.figure
def test_a_fit_recovers_the_hidden_rates():
    build = lambda k: lumped(jnp.asarray(motor()).at[3, 0].set(k[0]).at[2, 3].set(k[1]))
    records = pp.simulate(lumped(motor()), 0, key=KEY, duration=50, n_paths=40)
    fit = pp.optimize.fit(build, np.array([1.0, 3.0]), records)
    assert (abs(fit.params - np.array([2.75, 1])) < 4 * fit.stderr).all()
    assert (fit.stderr < 0.25).all()


@thorough
def test_a_part_of_a_chain_that_the_record_has_all_but_ruled_out_can_come_back():
    """The two parts never meet, and the first half of each record favours one by 1,000 nats."""
    w = np.kron(np.diag([10, 0.1]), 1 - np.eye(2))
    x, t = np.arange(261) % 2, np.r_[np.arange(260) * 1e-9, 1e-6, 150]
    parts = [-pp.action(pp.MarkovChain(k * (1 - np.eye(2))), pp.JumpPath(x, t)) for k in (10, 0.1)]
    found = pp.action(lumped(w, [0, 1, 0, 1], start=np.ones(4)), pp.JumpPath(x, t))
    assert_allclose(found, np.log(2) - np.logaddexp(*parts), rtol=1e-12)
    p = block_diag([[0.1, 0.9], [0.9, 0.1]], [[0.9, 0.1], [0.1, 0.9]])
    model = pp.Observed(pp.DiscreteChain(p), [0, 1, 0, 1], start=np.ones(4))
    record = pp.Path(np.r_[np.arange(500) % 2, np.ones(900, int)], 1)
    assert_allclose(pp.action(model, record), np.log(2) - 499 * np.log(0.1) - 900 * np.log(0.9))
