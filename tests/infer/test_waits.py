import numpy as np
import pytest

import pathep as pp
from pathep.infer import entropy_production

VISIBLE = 0.454234662
TURN = np.roll(np.eye(3), 1, axis=1)


def waits(path, **options):
    return entropy_production(path, method="waits", **options)


def agrees(result, rate, precision):
    return abs(result.value - rate) < 4 * result.stderr < 4 * precision


@pytest.fixture(scope="module")
def stalled(recordings):
    return recordings.lumped(*recordings.stalled(), 100_000, 0)


@pytest.fixture(scope="module")
def equilibrium(recordings):
    """Rates and labels with waits over three decades, far from exponential."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(size=(6, 6)) * (1 - np.eye(6)) * np.logspace(0, 3, 6)[:, None]
    return recordings.balanced(rates), [0, 1, 2] * 2


def test_a_stalled_chain_shows_its_rate_in_its_waits(stalled, assert_pickles):
    x, t = stalled
    result = entropy_production(pp.JumpPath(x, t))
    assert agrees(result, VISIBLE, 0.02)
    assert (result.method, result.bias) == ("waits", 0) and "waits" in result.reason
    assert result.value == waits(pp.JumpPath(x, t)).value
    assert entropy_production(pp.JumpPath(x, t), method="counts").consistent_with_zero
    shares = np.bincount(x, np.diff(t)) / t[-1] * result.local([0, 1, 2])
    np.testing.assert_allclose(shares, [0, 0, result.value], atol=0.01)
    assert_pickles(result)


def test_the_form_of_a_record_changes_nothing(stalled):
    x, t = stalled[0][:5000], stalled[1][:5001]
    value = waits(pp.JumpPath(x, t)).value
    split = np.repeat(x, 2), np.interp(np.arange(10_001) / 2, np.arange(5001), t)
    padded = np.pad(x, (0, 9), "edge")[None, :, None], np.pad(t, (0, 9), "edge")
    for same in (split, padded, (np.eye(3)[2 - x], t)):
        assert waits(pp.JumpPath(*same)).value == pytest.approx(value)
    assert waits(pp.JumpPath(x + 3 * np.arange(5000), t), period=3).value == pytest.approx(value)
    assert waits(pp.JumpPath(x, 1e-9 * t)).value == pytest.approx(1e9 * value)
    assert waits(pp.JumpPath(x[::-1], -t[::-1])).value == pytest.approx(value, rel=1e-3)


def test_a_markov_record_gives_what_its_counts_give(recordings):
    path = pp.JumpPath(*recordings.lumped(2 * TURN + TURN.T, range(3), 50_000, 0))
    counted = entropy_production(path, method="counts")
    assert agrees(waits(path), counted.value, 0.03)
    chosen = entropy_production(path)
    assert (chosen.method, chosen.value) == ("counts", counted.value)


def test_the_order_of_states_counts_where_the_waits_are_equal():
    """The walk repeats a step forwards with probability 0.8, and one backwards with 0.5."""
    rng = np.random.default_rng(0)
    runs = rng.geometric([0.2, 0.5], (10_000, 2)).ravel()
    x = np.repeat(np.tile([1, -1], 10_000), runs).cumsum()
    result = waits(pp.JumpPath(x, np.arange(len(x) + 1.0)), period=3)
    assert agrees(result, (4 - 1) / 7 * np.log(0.8 / 0.5), 0.01)


@pytest.mark.filterwarnings("ignore:.*lower bound")
@pytest.mark.parametrize("driven", [True, False])
@pytest.mark.parametrize("n_jumps", [1000, 10_000])
@pytest.mark.figure
def test_the_interval_covers_the_rate(recordings, equilibrium, driven, n_jumps):
    chain = recordings.stalled() if driven else equilibrium
    paths = (pp.JumpPath(*recordings.lumped(*chain, n_jumps, seed)) for seed in range(150))
    values, errors = np.transpose([(r.value, r.stderr) for r in map(waits, paths)])
    misses = values - driven * VISIBLE
    assert np.mean(abs(misses) < 1.96 * errors) >= 0.9
    assert abs(misses.mean()) < 4 * values.std() / np.sqrt(150)
    assert errors.mean() < 1.5 * values.std()
    assert driven or np.all(values < 3.5 * errors)


@pytest.mark.filterwarnings("ignore:.*(not stationary|lower bound)")
def test_states_that_occur_in_few_blocks_add_no_bias():
    rng = np.random.default_rng(0)
    walk = lambda: pp.JumpPath(
        rng.choice([1, -1], 20_000).cumsum(), np.r_[0, rng.exponential(size=20_000).cumsum()]
    )
    values = np.array([waits(walk()).value for _ in range(15)])
    assert abs(values.mean()) < 4 * values.std() / np.sqrt(15) < 0.005


@pytest.mark.filterwarnings("ignore:.*(not stationary|lower bound)")
def test_tracks_of_different_speeds_add_no_bias():
    """Each bin of waits then belongs to a few of the tracks."""
    rng, speeds = np.random.default_rng(0), np.logspace(0, 4, 8)[:, None]
    tracks = lambda: pp.JumpPath(
        rng.choice([1, -1], (8, 2000, 1)).cumsum(axis=1) % 3,
        rng.exponential(size=(8, 2001)).cumsum(axis=1) / speeds,
    )
    values = np.array([waits(tracks()).value for _ in range(30)])
    assert abs(values.mean()) < 4 * values.std() / np.sqrt(30)


def test_short_tracks_are_corrected_for_the_waits_that_they_cut(recordings, stalled):
    assert agrees(waits(pp.JumpPath(*recordings.windows(*stalled, 1.5))), VISIBLE, 0.025)
    with pytest.warns(pp.AccuracyWarning, match="too long for the unbroken tracks"):
        assert waits(pp.JumpPath(*recordings.windows(*stalled, 0.5))).value < VISIBLE


def test_frames_give_the_rate_of_their_own_waits():
    """Before a step forwards a wait ends with probability 0.1 per frame, and else with 0.05."""
    rng = np.random.default_rng(0)
    hops = rng.choice([1, -1], 20_000)
    x = np.repeat((hops.cumsum() - hops) % 3, rng.geometric(np.where(hops > 0, 0.1, 0.05)))
    rate = (20 - 10) * np.log(0.95 / 0.9) / 4 / (15 * 0.01)
    for mask in (None, rng.random(len(x)) > 0.01):
        result = entropy_production(pp.Path(x, 0.01, mask=mask))
        assert result.method == "waits" and result.bias_stderr > 0
        assert agrees(result, rate, 0.1)


def test_rounded_times_and_frames_fake_nothing(recordings, equilibrium):
    x, t = recordings.lumped(*equilibrium, 30_000, 0)
    dt = np.median(np.diff(t))
    for path in (pp.JumpPath(x, np.round(t / dt) * dt), pp.Path(recordings.framed(x, t, dt), dt)):
        assert agrees(waits(path), 0, 300 / t[-1])


@pytest.mark.filterwarnings("ignore:.*never seen in reverse")
def test_a_dead_time_is_found_and_fakes_nothing(recordings):
    record = recordings.lumped(*recordings.flickering(), 200_000, 0)
    path = pp.JumpPath(*recordings.with_dead_time(*record, 0.01))
    with pytest.warns(pp.AccuracyWarning, match="no wait is shorter than 0.01,"):
        assert waits(path).consistent_with_zero
    assert entropy_production(path).method == "counts"


def test_a_longer_memory_does_not_count_entropy_twice(recordings):
    rates, labels = recordings.two_lanes()
    flux = recordings.steady_state(rates)[:, None] * rates + (rates == 0)
    whole = np.sum(flux * np.log(flux / flux.T))
    with pytest.warns(pp.AccuracyWarning, match="remembers more than its last jump"):
        result = waits(pp.JumpPath(*recordings.lumped(rates, labels, 100_000, 0)))
    assert whole / 2 < result.value < whole + 2 * result.stderr < 1.3 * whole


def test_a_triple_with_no_reverse_gives_a_lower_bound():
    """The walk never steps backwards twice in a row."""
    runs = np.c_[np.random.default_rng(0).geometric(0.7, 3000), np.ones(3000, int)].ravel()
    x = np.repeat(np.tile([1, -1], 3000), runs).cumsum() % 3
    with pytest.warns(pp.AccuracyWarning, match="seldom or never seen in reverse.*lower bound"):
        result = entropy_production(pp.JumpPath(x, np.arange(len(x) + 1.0)))
    assert result.method == "waits" and not result.one_way


def test_rare_triples_leave_the_counts_as_they_are(recordings):
    path = pp.JumpPath(*recordings.lumped(50 * TURN + TURN.T, range(3), 1500, 0))
    with pytest.warns(pp.AccuracyWarning, match="too rare"):
        assert waits(path).value == entropy_production(path, method="counts").value


@pytest.mark.parametrize("x", [[0], [0, 1, 0], [0, 1] * 200 + [0]])
def test_two_states_show_nothing(x):
    with pytest.warns(pp.AccuracyWarning, match="its own reverse"):
        assert waits(pp.JumpPath(x, np.arange(len(x) + 1.0))).consistent_with_zero


def test_positions_are_refused():
    with pytest.raises(ValueError, match='"waits" needs discrete states'):
        waits(pp.Path(np.random.default_rng(0).normal(size=500), 0.1))
