"""How one path takes its next step: on a time grid, from jump to jump, or both at once.

A walker is told to go on until a mark. For the two kinds with a grid a mark is a number of steps,
and for jumps it is a time. A path is the same wherever it is made to pause.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._numerics.adaptive import time_to_reach
from pathep._numerics.summation import Sum
from pathep._tracing.programs import Program
from pathep.ensemble import noise
from pathep.ensemble.noise import Streams
from pathep.models.base import Step, minus_log
from pathep.models.flow import DiffusionLaw
from pathep.models.jumps import JumpLaw, escape_rate
from pathep.models.switching import SwitchingLaw
from pathep.paths import NO_JUMP

_LAST_EVENT = np.uint32(2**32 - 1)
_JUMPS_A_LAP = 2**18
_EXPLOSIVE_SPEED_UP = 1000


class Leg(NamedTuple):
    """The stretch between two marks."""

    since: Array
    until: Array


class Taken(NamedTuple):
    """A step, whether it counts, and the part of its −ln p that a derivative needs."""

    step: Step
    live: Any
    surprise: Callable[[], Any]


class Walker(eqx.Module):
    """The state of a path is a named tuple with at least `x` and `mode`, each kind its own."""

    law: Any
    streams: Streams

    lockstep: ClassVar[bool] = False
    """Whether all paths take the same number of steps, and so can share a clock."""

    @abc.abstractmethod
    def start(self, path: Array, x: Array, mode: Array | None) -> Any: ...

    @abc.abstractmethod
    def time_of(self, mark: Array) -> Array: ...

    @abc.abstractmethod
    def healthy(self, state: Any, mark: Array) -> Array:
        """Whether the path is still one of the model's."""

    @abc.abstractmethod
    def diagnose(self, state: Any, mark: Array) -> None:
        """Have the law name what is wrong, if it can, where an unhealthy path stopped."""


class OnGrid(Walker):
    """A walker whose Brownian increments belong to the steps of a grid."""

    dt: Array
    root_dt: Array
    level: Array
    """How many times the step has been halved, on the same Brownian path."""
    method: str = eqx.field(static=True)
    damping: Array | None = None
    """For derivatives: the rate γ at which the noise pulls a perturbed path back. See `move`."""

    def time_of(self, mark: Array) -> Array:
        return mark.astype(self.dt.dtype) * self.dt

    def normals(self, path: Array, pair: Array, axis: int = 0) -> Array:
        return self.streams.step_normals(path, pair, self.level, self.dt.dtype, axis)

    def move(
        self, law: DiffusionLaw, x: Array, t: Array, dt: Array, dW: Array
    ) -> tuple[Array, Any]:
        """The step that this noise makes, and the surprise of the damping.

        Damping shifts the noise by u dt, where the kick of u is −γ δx, and δx is the change of x
        with the parameters. That changes no value, and damps the derivative. By Girsanov's theorem
        every mean is kept if the path is weighted by exp(−u·dW − u² dt/2).
        """
        if self.damping is None:
            return law.move(x, t, dt, dW, self.method), 0.0
        fixed_x, D = lax.stop_gradient((x, law.covariance(x, t)))
        u = self.damping * D.noise_behind(fixed_x - x, jnp.zeros_like(dW))
        return law.move(x, t, dt, dW + u * dt, self.method), jnp.sum(u * (dW + u * dt / 2))

    def stable(self, law: DiffusionLaw, x: Array, t: Array) -> Array:
        """False for a path that has overflowed, or that is overshooting its way there.

        An unstable step drives a path back and forth, further each time, far beyond the noise.
        """
        kick = jnp.abs(law.covariance(x, t).root).max() * self.root_dt

        def follow(before: tuple[Array, Array], _: None) -> tuple[Any, Array]:
            x, dx = before
            new = law.drift(x + dx, t) * self.dt
            size = jnp.abs(dx).max()
            overshoots = -jnp.sum((new / size) * (dx / size)) > 1.001 * jnp.sum((dx / size) ** 2)
            return (x + dx, new), (overshoots & (size > 100 * kick)) | (size == jnp.inf)

        first = law.drift(x, t) * self.dt
        _, overshoots = lax.scan(follow, (x, first), length=3)
        unstable = overshoots.all() | law.too_stiff(x, t, self.dt)
        return jnp.isfinite(x).all() & ~unstable & (jnp.abs(first) != jnp.inf).all()


class Diffusing(OnGrid):
    class State(NamedTuple):
        x: Sum
        broke_at: Array | None
        """If D is a function, a path halts where its step is NaN, so that the cause can be seen."""
        mode: None = None

    lockstep: ClassVar[bool] = True

    def start(self, path: Array, x: Array, mode: Array | None) -> State:
        watched = isinstance(self.law.given_diffusion, Program)
        x = x.astype(self.law.dtype)
        return self.State(Sum.of(x), jnp.array(jnp.inf, x.dtype) if watched else None)

    def step(self, state: State, k: Array, pair_of_normals: Array) -> tuple[State, Taken]:
        x, t, broke_at = state.x.value, self.time_of(k), state.broke_at
        dW = self.root_dt * noise.of_step(pair_of_normals, k)
        dx, surprise = self.move(self.law, x, t, self.dt, dW)
        if broke_at is not None:
            broke_at = jnp.where(jnp.isfinite(dx).all(), broke_at, jnp.minimum(broke_at, t))
            dx = jnp.where(broke_at == jnp.inf, dx, 0)
        moved = state.x.plus(dx)
        step = Step(x, moved.value, dx, t, self.dt)
        return self.State(moved, broke_at), Taken(step, True, lambda: surprise)

    def healthy(self, state: State, mark: Array) -> Array:
        stable = self.stable(self.law, state.x.value, self.time_of(mark))
        return stable if state.broke_at is None else stable & (state.broke_at == jnp.inf)

    def diagnose(self, state: State, mark: Array) -> None:
        x, t = state.x.value, self.time_of(mark)
        t = t if state.broke_at is None else jnp.minimum(state.broke_at, t)
        self.law.diagnose(Step(x, x, jnp.zeros_like(x), t, self.dt))
        self.law.check_step(x, t, self.dt, self.method)


class Switching(OnGrid):
    """A step ends early at a switch, and a Brownian bridge gives the noise up to there."""

    class State(NamedTuple):
        x: Sum
        mode: Array
        k: Array
        into: Array
        """How far into step k of the grid the path is."""
        W: Array
        """The part of that step's Brownian increment that it has used."""
        hazard: Sum
        """The next switch comes when ∫ λ dt has used this up. NaN once the path has failed."""
        switches: Array

    def start(self, path: Array, x: Array, mode: Any) -> State:
        law: SwitchingLaw = self.law
        zero = jnp.zeros((), np.uint32)
        hazard = noise.exponential(self.streams.event_words(path, zero)[0], law.dtype)
        return self.State(
            x=Sum.of(x.astype(law.dtype)),
            mode=mode.astype(int),
            k=jnp.zeros((), np.int32),
            into=jnp.zeros((), law.dtype),
            W=jnp.zeros(law.flow.noise_shape, law.dtype),
            hazard=Sum.of(jnp.where(law.is_mode(mode), hazard, jnp.nan)),
            switches=zero,
        )

    def step(self, state: State, path: Array, leg: Leg) -> tuple[State, Taken]:
        law: SwitchingLaw = self.law
        x, mode, t = state.x.value, state.mode, self.now(state)
        left = self.dt - state.into
        escape = law.rates(x, mode, t + left / 2).sum()
        wait = lax.stop_gradient(state.hazard.value / escape)
        fires = wait < left
        dt = jnp.where(fires, jnp.maximum(wait, 0), left)

        event = state.switches + 1
        W_left = self.root_dt * noise.of_step(self.normals(path, state.k >> 1), state.k) - state.W
        bridge = jnp.sqrt(dt * (1 - dt / left)) * self.streams.bridge_normal(path, event, law.dtype)
        dW = jnp.where(fires, dt / left * W_left + bridge, W_left)
        dx, surprise = self.move(law.in_mode(mode), x, t, dt, dW)
        moved = state.x.plus(dx)

        words = self.streams.event_words(path, event)
        rates = law.rates(moved.value, mode, t + dt)
        switches = fires & (rates.sum() > 0)
        new_mode = jnp.where(switches, choose(rates, words[1]).astype(mode.dtype), mode)
        chance = jnp.where(switches, rates[new_mode], 1) / jnp.where(switches, rates.sum(), 1)
        surprise += escape * dt + minus_log(jnp.where(fires, escape, 1) * chance)

        fresh = Sum.of(noise.exponential(words[0], law.dtype))
        after = self.State(
            x=moved,
            mode=new_mode,
            k=jnp.where(fires, state.k, state.k + 1),
            into=jnp.where(fires, state.into + dt, 0),
            W=jnp.where(fires, state.W + dW, 0),
            hazard=either(fires, fresh, state.hazard.plus(-lax.stop_gradient(escape) * dt)),
            switches=jnp.where(fires, event, state.switches),
        )
        due = ~self.arrived(state, leg)
        sound = jnp.isfinite(dx).all() & ~jnp.isnan(escape) & (event < _LAST_EVENT)
        failed = state._replace(hazard=Sum.of(jnp.full_like(escape, jnp.nan)))
        state = either(due, either(sound, after, failed), state)
        step = Step(x, moved.value, dx, t, dt, mode=mode, mode_next=new_mode)
        return state, Taken(step, due & sound, lambda: surprise)

    def resume(self, state: State) -> State:
        return state

    def arrived(self, state: State, leg: Leg) -> Array:
        return (state.k >= leg.until) | jnp.isnan(state.hazard.value)

    def now(self, state: State) -> Array:
        return self.time_of(state.k) + state.into

    def healthy(self, state: State, mark: Array) -> Array:
        stable = self.stable(self.law.in_mode(state.mode), state.x.value, self.now(state))
        return stable & ~jnp.isnan(state.hazard.value)

    def diagnose(self, state: State, mark: Array) -> None:
        x = state.x.value
        self.law.check_modes("x0's mode", np.asarray(state.mode))
        self.law.diagnose(Step(x, x, jnp.zeros_like(x), self.now(state), self.dt, mode=state.mode))


class Jumping(Walker):
    """Gillespie's direct method. Rates that follow a protocol are integrated over the wait."""

    end: Array
    """When the run ends, and with it the search for the next jump."""

    class State(NamedTuple):
        x: Sum
        t: Sum
        """The time of the last jump."""
        jumps: Array
        wait: Array
        """From that jump to the next: inf if there is none, NaN if a rate is invalid."""
        channel: Array
        paused: Array
        lap: Array
        """The time since the number of jumps was last a multiple of `_JUMPS_A_LAP`."""
        last_lap: Array
        mode: None = None

    def time_of(self, mark: Array) -> Array:
        return mark

    def start(self, path: Array, x: Array, mode: Array | None) -> State:
        law: JumpLaw = self.law
        state, t, jumps = (
            x.astype(law.state_dtype),
            jnp.zeros((), law.dtype),
            jnp.zeros((), np.uint32),
        )
        wait, channel = self._next_jump(path, state, t, jumps, True)
        wait = jnp.where(law.is_state(x).all(), wait, jnp.nan)
        return self.State(Sum.of(state), Sum.of(t), jumps, wait, channel, jnp.array(False), t, t)

    def _next_jump(
        self, path: Array, x: Array, t: Array, jumps: Array, needed: Any
    ) -> tuple[Array, Array]:
        law: JumpLaw = lax.stop_gradient(self.law)
        words = self.streams.event_words(path, jumps)
        hazard = noise.exponential(words[0], law.dtype)
        if law.time_dependent:
            assert law.longest_panel is not None
            span = jnp.where(needed, self.end - t, 0)
            wait = time_to_reach(
                lambda t: escape_rate(law, x, t), hazard, t, span, law.longest_panel
            )
            # A jump that is found on the edge of a sudden change belongs to the side with a rate.
            rates = law.rates(x, t + wait)
            nudge = 64 * jnp.finfo(law.dtype).eps * (t + wait)
            early, late = (escape_rate(law, x, t + wait + s * nudge) > 0 for s in (-1, 1))
            wait += jnp.where(rates.sum() == 0, jnp.where(late, nudge, -nudge * early), 0)
            wait = jnp.where(jnp.isinf(nudge), jnp.inf, wait)
            rates = law.rates(x, t + wait)
        else:
            rates = law.rates(x, t)
            wait = hazard / jnp.abs(rates.sum())  # The sum may be −0.
        return jnp.where(jumps < _LAST_EVENT, wait, jnp.nan), choose(rates, words[1])

    def step(self, state: State, path: Array, leg: Leg) -> tuple[State, Taken]:
        law: JumpLaw = self.law
        x, left = state.x.value, state.t.short_of(leg.until)
        fires = state.wait < left
        x_next = jnp.where(fires, law.after(x, state.channel), x)
        t = state.t.plus(jnp.where(fires, state.wait, 0))
        jumps = state.jumps + fires.astype(np.uint32)
        wait, channel = self._next_jump(path, x_next, t.value, jumps, fires)
        if law.time_dependent:
            wait, channel = either(fires, (wait, channel), (state.wait, state.channel))
        lap = state.lap + jnp.where(fires, state.wait, 0)
        lapped = fires & (jumps % _JUMPS_A_LAP == 0)
        explodes = lapped & self._explodes(jumps, t.value, lap, state.last_lap)
        wait = jnp.where(jnp.isnan(state.wait) | explodes, jnp.nan, wait)
        laps = jnp.where(lapped, 0, lap), jnp.where(lapped, lap, state.last_lap)
        after = self.State(Sum.of(x_next), t, jumps, wait, channel, ~fires, *laps)

        hold = jnp.where(fires, state.wait, left) - jnp.maximum(state.t.short_of(leg.since), 0)
        start = jnp.maximum(state.t.value, leg.since)
        step = Step(x, x_next, x_next - x, start, hold, jnp.where(fires, state.channel, NO_JUMP))
        return after, Taken(step, ~state.paused, lambda: law.action(step, "ito"))

    def _explodes(self, jumps: Array, t: Array, lap: Array, last_lap: Array) -> Array:
        """Whether a path gains speed, far above its mean pace and too fast to reach the end.

        The first laps are not judged, since they may hold a quiet time before a burst.
        """
        laps = (jumps // _JUMPS_A_LAP).astype(np.int32).astype(t.dtype)
        gaining = (laps > 3) & (lap < 0.95 * last_lap) & (lap * laps * _EXPLOSIVE_SPEED_UP < t)
        return gaining & (lap * (2**32 // _JUMPS_A_LAP) < self.end - t)

    def resume(self, state: State) -> State:
        return state._replace(paused=jnp.zeros_like(state.paused))

    def arrived(self, state: State, leg: Leg) -> Array:
        return state.paused

    def now(self, state: State) -> Array:
        return state.t.value

    def healthy(self, state: State, mark: Array) -> Array:
        return ~jnp.isnan(state.wait)

    def diagnose(self, state: State, mark: Array) -> None:
        x, t = state.x.value, state.t.value
        self.law.diagnose(Step(x, x, 0 * x, t, self.end - t, jnp.array(NO_JUMP)))


def choose(rates: Array, word: Array) -> Array:
    """A channel, with probability in proportion to its rate, and never one of rate zero."""
    running = jnp.cumsum(rates)
    before = running - rates
    open_below = (rates > 0) & (before <= noise.uniform(word, rates.dtype) * running[-1])
    return jnp.where(open_below, np.arange(len(rates), dtype=np.int32), 0).max()


def either(flag: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)
