"""A new kind of model, defined wholly here: a semi-Markov chain whose waits have gamma laws."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import gamma

import pathep as pp
from contract import Case, Contract, first_jump
from pathep._jax.pytrees import replace
from pathep._numerics.summation import KahanSum
from pathep.laws import noise
from pathep.laws.base import BothWays, minus_log
from pathep.laws.clock import Continuum
from pathep.laws.generators.base import Generator
from pathep.laws.gillespie import FromJumpToJump, Hold
from pathep.laws.stepper import Dynamics, Move, choose
from pathep.models.base import Model, States
from pathep.paths import NO_JUMP, backwards
from pathep.steps import Step


class SemiMarkov(Model):
    """State n lasts a time of law Gamma(shapes[n], 1/speed), then goes to m with odds p[n, m]."""

    p: np.ndarray
    shapes: np.ndarray
    speed: float

    def _states(self):
        return States((1,), are_counts=True)

    def _law(self, shape, dtype):
        return GammaLaw(Waits(shape, dtype, False, *map(jnp.asarray, vars(self).values())))


class Waits(Generator):
    p: jax.Array
    shapes: jax.Array
    speed: jax.Array

    state_dtype = np.dtype(int)

    def check_states(self, name, x):
        if not np.isin(x, range(len(self.p))).all():
            raise ValueError(f"{name} must be a state of the chain.")

    def at_rest(self, x, mode, t, dt):
        return Step(x, x, 0 * x, t, dt, jnp.array(NO_JUMP))


class GammaLaw(Dynamics):
    """The first hold began before the path did, so it has the density survival(τ)/⟨τ⟩.

    The mode of a step counts the jumps before it.
    """

    generator: Waits

    def action(self, step, scheme):
        a, speed, n = self.generator.shapes[step.x[0]], self.generator.speed, step.x[0]
        z, jumps = speed * step.dt, step.channel >= 0
        survival = gamma.sf(z, a)
        first = jnp.where(jumps, survival * speed / a, gamma.sf(z, a + 1) - z / a * survival)
        later = jnp.where(jumps, speed * gamma.pdf(z, a), survival)
        odds = jnp.where(jumps, self.generator.p[n, step.x_next[0]], 1)
        return minus_log(odds * jnp.where(step.mode == 0, first, later))

    def both_ways(self, step):
        """The waits cancel between a path and its reverse, except for ⟨τ⟩ at the two ends."""
        flux = self.generator.p / self.generator.shapes[:, None] + jnp.eye(len(self.generator.p))
        n, m = step.x[0], step.x_next[0]
        return BothWays(minus_log(flux[n, m]), minus_log(flux[m, n]))

    def prepare(self, path):
        return self, path

    def steps(self, path):
        x_next, channel = jnp.append(path.x[1:], path.x[-1:], 0), jnp.append(path.channel, NO_JUMP)
        step = Step(path.x, x_next, x_next - path.x, path.t[:-1], jnp.diff(path.t), channel)
        return step._replace(mode=jnp.append(0, jnp.cumsum(path.channel >= 0))), None

    def reverse(self, path):
        channel = jnp.where(path.channel >= 0, path.x[..., :-1, 0], NO_JUMP)
        return backwards(replace(path, channel=channel))

    def stepper(self, key, schedule, method):
        return GammaStepper(self, Continuum.of(schedule, float), noise.streams(key, (10,)))


class GammaStepper(FromJumpToJump):
    law: GammaLaw
    clock: Continuum
    streams: noise.Streams

    State = collections.namedtuple("State", "x t jumps paused")

    def init(self, path, x, mode):
        return self.State(x, KahanSum.of(jnp.zeros(())), jnp.uint32(0), jnp.array(False))

    def step(self, state, path, interval):
        """Gamma(a) is half a sum of 2a squared normals. The first wait is U·Gamma(a + 1)."""
        waits, n, first = self.law.generator, state.x[0], state.jumps == 0
        u, v = (noise.uniform(word, float) for word in self.streams.event_words(path, state.jumps))
        squares = self.streams.bridge_normal(path, state.jumps, np.dtype(float)) ** 2
        wait = squares.sum(where=np.arange(10) < 2 * (waits.shapes[n] + first)) / (2 * waits.speed)
        hold = Hold.of(self.clock, state.t, state.jumps, jnp.where(first, u * wait, wait), interval)
        channel = jnp.where(hold.fires, choose(waits.p[n], v), NO_JUMP)
        x = jnp.where(hold.fires, channel, state.x)
        step = Step(state.x, x, x - state.x, hold.start, hold.dt, channel)
        return self.State(x, hold.t, hold.jumps, ~hold.fires), Move(step, ~state.paused, _no_score)

    def position(self, state):
        return state.x, None

    def is_valid(self, state, mark):
        return jnp.isfinite(state.t.value)

    def explain_failure(self, state, mark):
        return "have a wait that is not finite."


def _no_score():
    raise NotImplementedError("This model has no derivative in its parameters.")


P, SHAPES = np.array([[0, 0.8, 0.2], [0.3, 0, 0.7], [0.9, 0.1, 0]]), np.array([2.0, 4.0, 3.0])
CASE = Case(SemiMarkov(P, SHAPES, 6.0), 0, first_jump)


@pytest.mark.thorough
class TestContract(Contract):
    @pytest.fixture
    def case(self):
        return CASE


def test_the_steady_rate_is_that_of_the_chain_of_jumps_over_the_mean_wait():
    visits = np.linalg.matrix_power(P, 1000)[0]
    per_jump = visits @ (P * np.log((P + np.eye(3)) / (P.T + np.eye(3)))).sum(axis=1)
    rate = CASE.run(pp.entropy_production, duration=200, burn_in=20)
    assert abs(rate.value - per_jump / (visits @ SHAPES / 6)) < 4 * rate.stderr < 0.01 * rate.value


def test_the_exact_solvers_refuse_it_by_name():
    with pytest.raises(TypeError, match="SemiMarkov"):
        pp.exact.entropy_production(CASE.model)
